package txm

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// maxSynchronizations limits the synchronizations of one kind, and so also ends a chain of callbacks that
// each register another.
const maxSynchronizations = 1_000_000

// Synchronization is a pair of callbacks around the completion of a transaction. Either may be nil.
//
// Each kind runs in the order of registration. Ordinary Before callbacks run ahead of interposed ones, and
// ordinary After callbacks behind them.
//
// A rollback to a savepoint undoes the registrations made since: their Before is skipped, and their After
// is given [StatusRolledBack] whatever becomes of the transaction.
type Synchronization struct {
	// Before runs when a commit starts, inside the transaction. It may write, enlist and register. If it
	// fails or panics, the transaction rolls back. It does not run for a transaction that is doomed.
	Before func(ctx context.Context) error

	// After runs once the caches show the outcome, which is [StatusCommitted], [StatusRolledBack] or
	// [StatusUnknown]. That is before Commit or Rollback returns, unless recovery has to finish the
	// transaction; if the manager closes first, the outcome is StatusUnknown. Its context carries no
	// transaction and is never cancelled. A panic is logged, and changes nothing.
	After func(ctx context.Context, outcome Status)

	// Interposed is for libraries, such as one that flushes what ordinary callbacks have changed.
	Interposed bool
}

// synchronizations are those of one kind.
type synchronizations struct {
	list []registration
	next int // the first whose Before has not run
}

type registration struct {
	Synchronization
	undone bool
}

const (
	ordinary = iota
	interposed
)

func (s *synchronizations) undoFrom(first int) {
	for i := first; i < len(s.list); i++ {
		s.list[i].undone = true
	}
}

// Register adds a synchronization. It fails once the transaction accepts no more work.
func (t *Transaction) Register(s Synchronization) error {
	return t.registerFor(context.Background(), s)
}

// registerFor counts the registration as a write of the caller, since a rollback to a savepoint can lose it.
func (t *Transaction) registerFor(ctx context.Context, s Synchronization) error {
	defer participant.BeginWrite(ctx, (*resourceView)(t)).End()
	return t.register(s)
}

func (t *Transaction) register(s Synchronization) error {
	t.checkInterrupted()
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.errLocked(); err != nil {
		return err
	}
	kind := &t.extrasLocked().synchronizations[ordinary]
	if s.Interposed {
		kind = &t.extras.synchronizations[interposed]
	}
	if len(kind.list) >= maxSynchronizations {
		return fmt.Errorf("txm: the transaction has %d synchronizations, which is the limit; register one that does the work of many", maxSynchronizations)
	}
	kind.list = append(kind.list, registration{Synchronization: s})
	return nil
}

// AfterCommit has fn run if the transaction in ctx commits, as a [Synchronization]'s After.
func AfterCommit(ctx context.Context, fn func(ctx context.Context)) error {
	return registerAfter(ctx, StatusCommitted, fn)
}

// AfterRollback has fn run if the transaction in ctx rolls back, as a [Synchronization]'s After.
func AfterRollback(ctx context.Context, fn func(ctx context.Context)) error {
	return registerAfter(ctx, StatusRolledBack, fn)
}

func registerAfter(ctx context.Context, wanted Status, fn func(context.Context)) error {
	t := FromContext(ctx)
	if t == nil {
		return xa.ErrNoTransaction
	}
	return t.registerFor(ctx, Synchronization{After: func(ctx context.Context, outcome Status) {
		if outcome == wanted {
			fn(ctx)
		}
	}})
}

// nextBeforeLocked returns the next Before callback to run, or nil.
func (t *Transaction) nextBeforeLocked() func(context.Context) error {
	if t.extras == nil {
		return nil
	}
	for i := range t.extras.synchronizations {
		for kind := &t.extras.synchronizations[i]; kind.next < len(kind.list); {
			s := kind.list[kind.next]
			kind.next++
			if s.Before != nil && !s.undone {
				return s.Before
			}
		}
	}
	return nil
}

// runBefore runs one callback. If it panics, the transaction rolls back and the panic continues.
func (t *Transaction) runBefore(ctx context.Context, before func(context.Context) error) {
	returned := false
	defer func() {
		if !returned {
			t.interrupt(errPanicked)
			_ = t.awaitInterruption() // the panic says more
		}
	}()
	err := before(ctx)
	returned = true
	if err != nil {
		t.SetRollbackOnly(fmt.Errorf("a before-completion callback failed: %w", err))
	}
}

// afterCompletion runs the local resources' listeners, then the After callbacks, and then closes the
// scoped values.
func (t *Transaction) afterCompletion(outcome Status, notices []func(context.Context)) {
	t.mu.Lock()
	x := t.extras
	t.mu.Unlock()
	if x == nil && len(notices) == 0 {
		return
	}
	ctx := xa.NewContext(context.WithoutCancel(t.parent), nil)
	for _, notify := range notices {
		t.contain(func() { notify(ctx) })
	}
	if x == nil {
		return
	}
	// Nothing is registered once the transaction accepts no more work, so the lists need no lock.
	for _, kind := range [...]int{interposed, ordinary} {
		for _, s := range x.synchronizations[kind].list {
			if s.After != nil && s.undone {
				t.contain(func() { s.After(ctx, StatusRolledBack) })
			} else if s.After != nil {
				t.contain(func() { s.After(ctx, outcome) })
			}
		}
	}
	t.closeScoped(outcome)
}

// contain runs a callback that must not change the outcome.
func (t *Transaction) contain(callback func()) {
	defer func() {
		if value := recover(); value != nil {
			t.manager.node.Logger.Error("xacache: an after-completion callback panicked",
				"transaction", t.ID(), "panic", value, "stack", string(debug.Stack()))
		}
	}()
	callback()
}
