package txm

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Transaction is one transaction. Most programs never need it, since the context stands for it. It is
// safe for concurrent use, and its pointer can serve as a map key.
type Transaction struct {
	manager  *Manager
	parent   context.Context // given to Begin; its end rolls back
	node     txid.Node
	serial   uint64
	began    participant.Stamp
	options  sql.TxOptions
	owned    bool         // by Run
	deadline atomic.Int64 // since the registry's epoch
	status   atomic.Uint32
	// savepointEpoch is participant.SavepointChecker's. It changes under mu.
	savepointEpoch atomic.Uint32
	traced         atomic.Pointer[telemetry.Trace] // nil while nobody listens

	older, newer *Transaction // under the registry's mutex

	// No method of a resource, and no code of the application, runs under mu.
	mu          sync.Mutex
	claimed     bool  // its owner has called Commit or Rollback
	over        bool  // its branches have the outcome, or recovery has them
	interrupted error // the timeout, cancellation or Close that came before the decision
	doom        error // the first cause given to SetRollbackOnly
	locals      []settle.LocalBranch
	firstLocal  [1]settle.LocalBranch // spares the usual transaction an allocation
	remotes     []*remote
	enlistments atomic.Uint64 // the calls of Enlist for a remote, also those whose Start failed
	done        chan struct{} // made on demand
	unwatch     func() bool   // parent
	stopVoting  context.CancelCauseFunc
	extras      *extras
}

// extras is the state that most transactions never have.
type extras struct {
	interruptDone chan struct{} // closed when the rollback of an interruption, and its callbacks, are done

	savepoints         []*savepoint
	savepointsMade     int           // numbers them, from 1
	doomSince          int           // a rollback to the savepoint with this number, or an earlier one, lifts the doom
	savepointTurn      chan struct{} // its token orders savepoint operations, and new remote branches
	changingSavepoints bool          // only some branches have followed the last change
	undoing, undone    rollback      // the latest to have begun, and to have ended

	synchronizations [2]synchronizations // ordinary, interposed
	scoped           []*scopedValue
}

func (t *Transaction) extrasLocked() *extras {
	if t.extras == nil {
		t.extras = &extras{}
	}
	return t.extras
}

// FromContext returns the transaction that ctx carries, or nil. It may have ended.
func FromContext(ctx context.Context) *Transaction {
	view, _ := xa.FromContext(ctx).(*resourceView)
	return (*Transaction)(view)
}

// ID returns the transaction's global id, which no other transaction has.
func (t *Transaction) ID() string { return t.id().String() }

func (t *Transaction) id() txid.ID {
	return txid.ID{Node: t.node, Run: t.manager.node.Run.Number, Serial: t.serial}
}

// Status returns where the transaction stands. A nil transaction has [StatusNoTransaction].
func (t *Transaction) Status() Status {
	if t == nil {
		return StatusNoTransaction
	}
	t.checkInterrupted()
	return t.loadStatus()
}

func (t *Transaction) loadStatus() Status      { return Status(t.status.Load()) }
func (t *Transaction) setStatus(status Status) { t.status.Store(uint32(status)) }

// Deadline returns the time at which the transaction times out.
func (t *Transaction) Deadline() time.Time {
	return t.manager.live.epoch.Add(time.Duration(t.deadline.Load()))
}

// Err returns nil while the transaction accepts work. Afterwards the error matches [xa.ErrTxDone], and
// says how the transaction ended.
func (t *Transaction) Err() error {
	if t.Status().acceptsWork() {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.errLocked()
}

func (t *Transaction) errLocked() error {
	switch status := t.loadStatus(); {
	case status.acceptsWork():
		return nil
	case t.interrupted != nil && status != StatusUnknown:
		return fmt.Errorf("%w: %w", xa.ErrTxDone, participant.RolledBackBy(t.interrupted))
	case status == StatusRollingBack, status == StatusRolledBack:
		return fmt.Errorf("%w: %w", xa.ErrTxDone, xa.ErrRolledBack)
	default:
		return fmt.Errorf("%w: its status is %q", xa.ErrTxDone, status)
	}
}

var errMarked = errors.New("it was marked rollback-only")

// SetRollbackOnly dooms the transaction: Commit rolls it back, and reports the first cause given. The
// cause may be nil. Once the decision to commit is made, this has no effect.
func (t *Transaction) SetRollbackOnly(cause error) { t.markRollback(cause, 0) }

// markRollback dooms the transaction for work that began when since savepoints had been made. A rollback
// to one of those lifts the doom, because it undoes all that work.
func (t *Transaction) markRollback(cause error, since int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.markRollbackLocked(cause, since)
}

func (t *Transaction) markRollbackLocked(cause error, since int) {
	status := t.loadStatus()
	if !status.undecided() {
		return
	}
	if x := t.extras; x != nil && (t.doom == nil || since < x.doomSince) {
		x.doomSince = since
	}
	if t.doom == nil {
		t.doom = errMarked
		if cause != nil {
			t.doom = fmt.Errorf("%w: %w", errMarked, cause)
		}
	}
	if status == StatusActive {
		t.setStatus(StatusMarkedRollback)
	}
}

// checkInterrupted does not wait for the timer or the context's watcher, so that no work slips in after
// the caller has seen the deadline pass or has cancelled.
func (t *Transaction) checkInterrupted() {
	switch {
	case !t.loadStatus().undecided():
	case t.parent.Err() != nil:
		t.interrupt(cancelled(t.parent))
	case t.manager.live.now() >= time.Duration(t.deadline.Load()):
		t.interrupt(errTimedOut)
	}
}

var errTimedOut = fmt.Errorf("%w; if it needs longer, raise txm.Options.Timeout or the resource's own", xa.ErrTimeout)

// cancelled returns nil, or an error that matches both the context's error and its cause.
func cancelled(ctx context.Context) error {
	err := ctx.Err()
	if err == nil {
		return nil
	}
	cause := context.Cause(ctx)
	if errors.Is(cause, err) {
		return cause
	}
	return fmt.Errorf("%w: %w", err, cause)
}

// interrupt rolls the transaction back, unless the decision has been made. It never blocks, since a
// resource may call it with its locks held.
func (t *Transaction) interrupt(cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.interruptLocked(cause)
}

// dismiss is interrupt for Close, which lets a commit in flight finish.
func (t *Transaction) dismiss() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.claimed {
		t.interruptLocked(ErrClosed)
	}
}

func (t *Transaction) interruptLocked(cause error) {
	switch status := t.loadStatus(); {
	case t.interrupted != nil:
		return
	case status.acceptsWork():
		t.setStatus(StatusRollingBack)
		done := make(chan struct{})
		t.extrasLocked().interruptDone = done
		go func() {
			defer close(done)
			_ = t.rollBack(t.parent) // the status shows it
		}()
	case status.undecided():
		if t.stopVoting != nil {
			t.stopVoting(cause) // the committing goroutine rolls back
		}
	default:
		return
	}
	t.interrupted = cause
	t.closeDoneLocked()
}

var closedChannel = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (t *Transaction) closeDoneLocked() {
	if t.done != nil && t.done != closedChannel {
		close(t.done)
	}
	t.done = closedChannel
}

// resourceView is a Transaction as a resource sees it.
type resourceView Transaction

var _ participant.Transaction = (*resourceView)(nil)

func (v *resourceView) tx() *Transaction            { return (*Transaction)(v) }
func (v *resourceView) ID() string                  { return v.tx().ID() }
func (v *resourceView) Err() error                  { return v.tx().Err() }
func (v *resourceView) Deadline() time.Time         { return v.tx().Deadline() }
func (v *resourceView) SQLOptions() sql.TxOptions   { return v.options }
func (v *resourceView) SetRollbackOnly(cause error) { v.tx().SetRollbackOnly(cause) }

func (v *resourceView) Enlist(ctx context.Context, r xa.Resource) (xa.Xid, error) {
	return v.tx().Enlist(ctx, r)
}

func (v *resourceView) Savepoint(ctx context.Context) (xa.Savepoint, error) {
	return v.tx().Savepoint(ctx)
}

func (v *resourceView) Join(local *participant.Local) (participant.Branch, error) {
	return v.tx().join(local)
}

// Branches returns how many resources have joined, so that one can tell whether a wait might hold others' locks.
func (v *resourceView) Branches() int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.locals) + len(v.remotes)
}

// WhenFinished implements participant.Finisher.
func (v *resourceView) WhenFinished(fn func()) error {
	return v.tx().register(Synchronization{After: func(context.Context, Status) { fn() }, Interposed: true})
}

func (v *resourceView) Done() <-chan struct{} {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.done == nil {
		v.done = make(chan struct{})
	}
	return v.done
}

// bind returns a context that carries the transaction.
func (t *Transaction) bind(ctx context.Context) context.Context {
	if FromContext(ctx) == t {
		return ctx
	}
	return xa.NewContext(t.trace().Bind(ctx), (*resourceView)(t))
}
