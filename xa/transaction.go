package xa

import (
	"context"
	"database/sql"
	"time"
)

// Transaction is a transaction as a resource sees it. Its methods are safe for concurrent use.
type Transaction interface {
	// ID returns the global id that the transaction's branches share.
	ID() string

	// Enlist starts a branch on r unless it has one, and returns that branch. It fails as Err does.
	Enlist(ctx context.Context, r Resource) (Xid, error)

	// Err returns nil while the transaction accepts work. Afterwards its error matches [ErrTxDone], and
	// says whether the transaction committed, rolled back, timed out or was cancelled.
	Err() error

	// Done is closed when the transaction times out, is cancelled or ends. A resource bounds each of
	// its waits by this as well as by the caller's context.
	Done() <-chan struct{}

	// Deadline returns the time at which the transaction times out.
	Deadline() time.Time

	// SQLOptions returns the isolation level and access mode that database branches begin with.
	SQLOptions() sql.TxOptions

	// SetRollbackOnly dooms the transaction. Commit rolls it back, and reports the first cause given.
	SetRollbackOnly(cause error)

	// Savepoint marks the present state of every branch, those that start later included.
	Savepoint(ctx context.Context) (Savepoint, error)
}

// Savepoint is a point within a transaction to which all its resources can return together. Once it,
// or one made before it, is released, or an earlier one is rolled back to, its methods match [ErrTxDone].
type Savepoint interface {
	// Rollback undoes all work since the savepoint, which stays open. If some resource cannot, the
	// transaction becomes rollback-only.
	Rollback(ctx context.Context) error
	// Release closes the savepoint and keeps the work.
	Release(ctx context.Context) error
}

type contextKey struct{}

// NewContext returns a context that carries tx, or with nil one that carries no transaction. It is for
// transaction managers, and for resources that start work outside the caller's transaction.
func NewContext(ctx context.Context, tx Transaction) context.Context {
	return context.WithValue(ctx, contextKey{}, tx)
}

// FromContext returns the transaction that ctx carries, or nil. It may have ended: a resource then
// reports [Transaction.Err], and must not carry on as if there were no transaction.
func FromContext(ctx context.Context) Transaction {
	tx, _ := ctx.Value(contextKey{}).(Transaction)
	return tx
}

// Enlist joins r to the transaction in ctx, once, and returns its branch. Without a transaction it
// returns [ErrNoTransaction].
func Enlist(ctx context.Context, r Resource) (Xid, error) {
	tx := FromContext(ctx)
	if tx == nil {
		return Xid{}, ErrNoTransaction
	}
	return tx.Enlist(ctx, r)
}
