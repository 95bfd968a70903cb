package participant

import (
	"context"

	"github.com/xacache/xacache/xa"
)

// SavepointChecker is a transaction that is told whose work lies under its savepoints, so that it can refuse
// to commit after one goroutine's rollback to a savepoint has undone another's work.
type SavepointChecker interface {
	// SavepointEpoch is zero before the first savepoint, and grows with each rollback to one.
	SavepointEpoch() uint32
	// NoteWork records work of the calling goroutine that began in that epoch. Writes is false for a
	// statement that looks like a read, and may yet write through a function.
	NoteWork(ctx context.Context, epoch uint32, writes bool)
}

// Write is a write in progress on a local resource.
type Write struct {
	ctx   context.Context
	tx    SavepointChecker
	epoch uint32
}

// BeginWrite precedes a write in tx, which may be nil or of any kind. End must follow if the write took effect.
func BeginWrite(ctx context.Context, tx interface{ Err() error }) Write {
	checker, ok := tx.(SavepointChecker)
	if !ok {
		return Write{}
	}
	return Write{ctx, checker, checker.SavepointEpoch()}
}

// End reports the write. The caller must hold none of its resource's locks.
func (w Write) End() {
	if w.tx != nil {
		w.tx.NoteWork(w.ctx, w.epoch, true)
	}
}

// NoteStatement reports a statement that is about to run under a savepoint. The caller has the branch's turn,
// so no rollback can come between the two.
func NoteStatement(ctx context.Context, tx xa.Transaction, writes bool) {
	if checker, ok := tx.(SavepointChecker); ok {
		checker.NoteWork(ctx, checker.SavepointEpoch(), writes)
	}
}

type handleKey struct{}

// ThroughHandle marks a call on the sql.Tx or pgx.Tx that stands for savepoint. Such a call is meant to be
// undone with that savepoint, whichever goroutine makes it.
func ThroughHandle(ctx context.Context, savepoint xa.Savepoint) context.Context {
	return context.WithValue(ctx, handleKey{}, savepoint)
}

// HandleOf returns the savepoint that ThroughHandle put in ctx, or nil.
func HandleOf(ctx context.Context) xa.Savepoint {
	savepoint, _ := ctx.Value(handleKey{}).(xa.Savepoint)
	return savepoint
}
