package participant

import (
	"context"
	"sync/atomic"

	"github.com/xacache/xacache/xa"
)

// EnlistCounter is a transaction that can tell whether some code has worked through it.
type EnlistCounter interface {
	// Enlistments returns how often a resource that is not local has asked for its branch. A database's
	// handle does so for each statement.
	Enlistments() uint64
}

type witnessKey struct{}

type witness struct {
	tx     xa.Transaction
	stored atomic.Bool
}

// WatchStores returns a context, and a flag that is set once NoteStore is called with it in the same transaction.
func WatchStores(ctx context.Context) (context.Context, *atomic.Bool) {
	w := &witness{tx: xa.FromContext(ctx)}
	return context.WithValue(ctx, witnessKey{}, w), &w.stored
}

// NoteStore reports a write to a local resource that can stand as a writer's store: a space or a durable cache.
func NoteStore(ctx context.Context) {
	if w, ok := ctx.Value(witnessKey{}).(*witness); ok && w.tx == xa.FromContext(ctx) {
		w.stored.Store(true)
	}
}
