package participant

import (
	"context"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/xa"
)

// Engine is the part of a local resource that differs from kind to kind.
type Engine interface {
	// Begin returns a new branch, without blocking or calling tx. The transaction began at that stamp.
	Begin(tx xa.Transaction, began Stamp) (Branch, error)

	// DropFills forgets every value in memory that was copied from a database rather than written, and
	// defeats the loads and transactions in flight as a change to every key would.
	DropFills()

	// DropAll does the same for every cached value in memory, because a database has lost commits.
	DropAll()
}

// Branch is a local resource's part of one transaction. Its methods may be called while the application
// is still working on it from other goroutines.
type Branch interface {
	// Prepare stops further work, guards what the branch wrote, validates it, and does no writing of its
	// own. Its waits end with ctx and with the transaction's Done. An error is a no vote. Finish follows
	// either way, also if nothing was written.
	Prepare(ctx context.Context) (Writes, error)

	// Finish publishes or discards the branch's work, and releases its guards and locks. It is called
	// once, never during Prepare, and without Prepare only for RolledBack. It runs no application code
	// and does not wait for other branches.
	//
	// The caller has already dealt with Writes.Set. On Unknown the disk holds the truth, or will before
	// the area is usable again: a cache forgets in memory every key that the branch would have changed.
	//
	// What Finish returns, unless nil, is called once all the transaction's branches have finished. That
	// is the place for listeners. The context carries no transaction.
	Finish(outcome Outcome) (notify func(context.Context))

	// Savepoint, RollbackTo and Release are as in xa.Savepointer.
	Savepoint(depth int)
	RollbackTo(depth int)
	Release(depth int)
}

// Writes is what a prepared branch will do if it commits.
type Writes struct {
	// Changed says that the branch must commit atomically with the others. Reads, locks and loaded
	// values do not count.
	Changed bool
	// Set is the durable part, for the resource's area. It implies Changed.
	Set logstore.WriteSet
	// News is for the resource's replicas, or nil. It implies Changed.
	News News
}

// Transaction is our own manager's transaction, which holds local branches directly.
type Transaction interface {
	xa.Transaction
	// Join is Enlist for a local resource.
	Join(local *Local) (Branch, error)
}

// Finisher is a transaction that can tell when the caches show its outcome, its loads included. Done is
// closed a little earlier than that.
type Finisher interface {
	// WhenFinished has fn called then. It fails once the transaction accepts no more work.
	WhenFinished(fn func()) error
}

// BranchCounter is a transaction that can tell a branch that it is alone. A serializable branch that is,
// and wrote nothing, need not validate its reads, and so never conflicts.
type BranchCounter interface {
	// Branches returns how many resources have joined. From Prepare on, no other can.
	Branches() int
}
