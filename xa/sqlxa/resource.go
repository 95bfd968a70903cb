package sqlxa

import (
	"context"

	"github.com/xacache/xacache/xa"
)

var _ interface {
	xa.Resource
	xa.Savepointer
} = (*DB)(nil)

// Name implements [xa.Resource]. That interface's methods are for transaction managers.
func (db *DB) Name() string { return db.rules.Name() }

// Start implements [xa.Resource]. The branch takes a connection at its first statement.
func (db *DB) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	return db.rules.Start(ctx, xid, flags)
}

// End implements [xa.Resource].
func (db *DB) End(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	return db.rules.End(ctx, xid, flags)
}

// Prepare implements [xa.Resource] with XA PREPARE or PREPARE TRANSACTION. A branch that changed nothing
// commits, and votes read-only.
func (db *DB) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	return db.rules.Prepare(ctx, xid)
}

// Commit implements [xa.Resource].
func (db *DB) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	return db.rules.Commit(ctx, xid, onePhase)
}

// Rollback implements [xa.Resource]. It interrupts a statement that is still running.
func (db *DB) Rollback(ctx context.Context, xid xa.Xid) error { return db.rules.Rollback(ctx, xid) }

// Recover implements [xa.Resource]. MySQL lists the prepared branches of the whole server, and PostgreSQL
// those of this database.
func (db *DB) Recover(ctx context.Context) ([]xa.Xid, error) { return db.rules.Recover(ctx) }

// Forget implements [xa.Resource]. The servers remember no finished branch, so every xid is unknown.
func (db *DB) Forget(ctx context.Context, xid xa.Xid) error { return db.rules.Forget(ctx, xid) }

// Savepoint implements [xa.Savepointer]. Applications use BeginTx on [DB.SQL].
func (db *DB) Savepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return db.rules.Savepoint(ctx, xid, depth)
}

// RollbackToSavepoint implements [xa.Savepointer].
func (db *DB) RollbackToSavepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return db.rules.RollbackToSavepoint(ctx, xid, depth)
}

// ReleaseSavepoint implements [xa.Savepointer].
func (db *DB) ReleaseSavepoint(ctx context.Context, xid xa.Xid, depth int) error {
	return db.rules.ReleaseSavepoint(ctx, xid, depth)
}
