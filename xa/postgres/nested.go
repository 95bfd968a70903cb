package postgres

import (
	"context"
	"errors"
	"reflect"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/xa"
)

// Begin starts a plain pgx transaction if the context carries no transaction. That never joins one, so
// a call on it with a transaction's context is a misuse; see [Config.RefuseMisuse].
//
// Otherwise it sets a savepoint of the whole transaction: the result's Rollback also undoes what the
// caches and other resources did since, and its Commit keeps the work for the transaction's own commit.
// Its methods run in that transaction whatever context they are given. Its Conn method returns nil,
// because a timeout may take the connection away at any moment.
func (db *DB) Begin(ctx context.Context) (pgx.Tx, error) {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return db.watch(db.plainPool(ctx).Begin(ctx))
	}
	savepoint, err := tx.Savepoint(ctx)
	if err != nil {
		return nil, err
	}
	return &nested{db: db, tx: tx, savepoint: savepoint}, nil
}

// nested is a savepoint in the shape of a pgx transaction.
type nested struct {
	db        *DB
	tx        xa.Transaction
	savepoint xa.Savepoint
	closed    atomic.Bool
}

// bind returns a context that carries the transaction, or one that refuses the call.
func (n *nested) bind(ctx context.Context) context.Context {
	if n.closed.Load() {
		return xa.NewContext(ctx, refusingTx{n.tx, pgx.ErrTxClosed})
	}
	if err := n.db.checkContext(ctx, n.tx); err != nil {
		return xa.NewContext(ctx, refusingTx{n.tx, err})
	}
	return participant.ThroughHandle(xa.NewContext(ctx, n.tx), n.savepoint)
}

// refusingTx refuses all work.
type refusingTx struct {
	xa.Transaction
	reason error
}

func (t refusingTx) Enlist(context.Context, xa.Resource) (xa.Xid, error) { return xa.Xid{}, t.reason }
func (t refusingTx) Savepoint(context.Context) (xa.Savepoint, error)     { return nil, t.reason }

func (n *nested) Begin(ctx context.Context) (pgx.Tx, error) { return n.db.Begin(n.bind(ctx)) }

func (n *nested) Commit(ctx context.Context) error {
	if n.closed.Swap(true) {
		return pgx.ErrTxClosed
	}
	err := n.savepoint.Release(ctx)
	if err != nil {
		n.tx.SetRollbackOnly(err) // the caller takes its work to be lost, so it must not commit later
	}
	return err
}

func (n *nested) Rollback(ctx context.Context) error {
	if n.closed.Swap(true) {
		return pgx.ErrTxClosed
	}
	if err := n.savepoint.Rollback(ctx); err != nil {
		if !errors.Is(err, xa.ErrTxDone) {
			n.tx.SetRollbackOnly(err) // the caller takes its work to be undone, and it is still there
		}
		return err
	}
	return n.savepoint.Release(ctx)
}

func (n *nested) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return n.db.Exec(n.bind(ctx), sql, args...)
}

func (n *nested) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return n.db.Query(n.bind(ctx), sql, args...)
}

func (n *nested) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return n.db.QueryRow(n.bind(ctx), sql, args...)
}

func (n *nested) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	return n.db.SendBatch(n.bind(ctx), batch)
}

func (n *nested) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	return n.db.CopyFrom(n.bind(ctx), table, columns, source)
}

func (n *nested) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	ctx = n.bind(ctx)
	b, _, err := n.db.enter(ctx, xa.FromContext(ctx), sqltext.Classify(sql), false)
	if err != nil {
		return nil, err
	}
	description, err := pgxOf(b).Prepare(ctx, name, sql)
	return description, b.Leave(err)
}

func (n *nested) LargeObjects() pgx.LargeObjects { return largeObjectsOn(n) }

// largeObjectsOn sets the one field of pgx's type, the transaction that it queries, since pgx offers other
// implementations of its Tx no way to.
func largeObjectsOn(tx pgx.Tx) pgx.LargeObjects {
	var objects pgx.LargeObjects
	for field, value := range reflect.ValueOf(&objects).Elem().Fields() {
		if field.Type == reflect.TypeFor[pgx.Tx]() {
			reflect.NewAt(field.Type, value.Addr().UnsafePointer()).Elem().Set(reflect.ValueOf(tx))
		}
	}
	return objects
}

func (n *nested) Conn() *pgx.Conn { return nil }
