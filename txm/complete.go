package txm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/xa"
)

// ErrOwnedByRun reports a manual Commit or Rollback of a transaction that Run began.
var ErrOwnedByRun = errors.New("txm: Run ends this transaction; return an error from the function, or call SetRollbackOnly")

// The second phase is repeated with a pause that doubles between these.
const (
	firstCompletionPause = 5 * time.Millisecond
	lastCompletionPause  = 500 * time.Millisecond
)

// Commit commits the transaction. Nil means that it has, for good. If a database went down after the
// decision, its rows follow when it is back, and the transaction's cache keys are guarded until then.
//
// Otherwise the error matches one of these:
//   - [xa.ErrRolledBack]: nothing took effect. It matches [xa.ErrConflict] too if a retry is worthwhile.
//   - [xa.ErrOutcomeUnknown]: all of it may have taken effect. Recovery settles it either way.
//   - [xa.ErrHeuristic]: someone ended a prepared branch otherwise. It is an [*xa.HeuristicError].
//
// A second call fails with [xa.ErrTxDone]. Until the decision, the end of ctx rolls back.
func (t *Transaction) Commit(ctx context.Context) error {
	if err := t.checkNotOwned(); err != nil {
		return err
	}
	return t.commit(ctx)
}

// Rollback rolls the transaction back, even if ctx has ended. On a transaction that has ended it does
// nothing and returns an error that matches [xa.ErrTxDone], so it is always safe to defer.
func (t *Transaction) Rollback(ctx context.Context) error {
	if err := t.checkNotOwned(); err != nil {
		return err
	}
	return t.rollbackByOwner(ctx)
}

func (t *Transaction) checkNotOwned() error {
	if !t.owned {
		return nil
	}
	return joinErrors(t.Err(), ErrOwnedByRun)
}

// claimLocked lets only the first Commit or Rollback proceed.
func (t *Transaction) claimLocked() error {
	if !t.claimed {
		t.claimed = true
		return nil
	}
	if err := t.errLocked(); err != nil {
		return err
	}
	return fmt.Errorf("%w: it is being committed", xa.ErrTxDone)
}

func (t *Transaction) rollbackByOwner(ctx context.Context) error {
	t.checkInterrupted()
	t.mu.Lock()
	if err := t.claimLocked(); err != nil {
		t.mu.Unlock()
		return err
	}
	if t.interrupted != nil {
		t.mu.Unlock()
		return t.awaitInterruption()
	}
	t.setStatus(StatusRollingBack)
	t.closeDoneLocked()
	t.mu.Unlock()
	return t.rollBack(ctx)
}

func (t *Transaction) commit(ctx context.Context) error {
	ctx = t.bind(ctx)
	ended := cancelled(ctx)
	t.checkInterrupted()
	t.mu.Lock()
	if err := t.claimLocked(); err != nil {
		t.mu.Unlock()
		return err
	}
	t.trace().Committing()
	if ended != nil {
		t.markRollbackLocked(ended, 0)
	}
	for t.loadStatus() == StatusActive {
		before := t.nextBeforeLocked()
		if before == nil {
			break
		}
		t.mu.Unlock()
		t.runBefore(ctx, before)
		t.mu.Lock()
	}
	t.announceLocked(ctx)
	if t.doom == nil && t.extras != nil && t.extras.changingSavepoints {
		t.doom = errors.New("another goroutine was in the middle of a savepoint operation")
	}

	switch doom := t.doom; {
	case t.interrupted != nil:
		t.mu.Unlock()
		return t.awaitInterruption()
	case doom != nil:
		t.setStatus(StatusRollingBack)
		t.closeDoneLocked()
		t.mu.Unlock()
		return cmp.Or(t.rollBack(ctx), participant.RolledBackBy(doom))
	}
	t.setStatus(StatusPreparing)
	if len(t.remotes) == 0 && len(t.locals) <= 1 {
		t.mu.Unlock()
		return t.commitAlone(ctx)
	}
	voting, stopVoting := context.WithCancelCause(ctx)
	defer stopVoting(nil)
	t.stopVoting = stopVoting
	t.mu.Unlock()
	return t.commitAll(voting)
}

// decide is the transition after which only the protocol itself can still roll the transaction back.
func (t *Transaction) decide(ctx context.Context) error {
	ended := cancelled(ctx)
	t.checkInterrupted()
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := cmp.Or(t.interrupted, t.doom, ended); err != nil {
		return err
	}
	t.setStatus(StatusCommitting)
	return nil
}

// abort starts the rollback of a commit that failed, and returns the commit's error.
func (t *Transaction) abort(cause error) error {
	t.trace().Failed(cause)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.setStatus(StatusRollingBack)
	t.closeDoneLocked()
	if t.interrupted != nil && !errors.Is(cause, t.interrupted) {
		cause = joinErrors(t.interrupted, cause)
	}
	return participant.RolledBackBy(cause)
}

// newCommit takes the branches from a transaction that accepts no more work.
func (t *Transaction) newCommit() *commit {
	c := &commit{tx: t, node: t.manager.node}
	c.ID, c.Since, c.Locals, c.Trace, c.Origin = t.id(), time.Now(), t.locals, t.trace(), t.trace().Origin()
	c.remotes, c.Branches, c.Sets = c.firstRemote[:0], c.firstBranch[:0], c.firstSet[:0]
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, b := range t.remotes {
		if b.started {
			c.remotes, c.Branches = append(c.remotes, b), append(c.Branches, &b.Branch)
		}
	}
	return c
}

// rollBack undoes a transaction that never began to commit. It fails only if a resource says that it has
// committed work by itself.
func (t *Transaction) rollBack(ctx context.Context) error {
	c := t.newCommit()
	c.Outcome = participant.RolledBack
	_, err := t.complete(t.bind(ctx), &c.Job, c.remotes)
	return err
}

// complete carries out the job's outcome for as long as a caller can be kept waiting, and leaves the rest
// to recovery. With StatusUnknown it returns the error that says why.
func (t *Transaction) complete(ctx context.Context, job *settle.Job, remotes []*remote) (Status, error) {
	node := t.manager.node
	if !job.Confirmed() || job.Holder != "" || job.Last != nil && job.Outcome == participant.Unknown {
		ctx = node.Bound(ctx)
	}
	if job.Outcome == participant.RolledBack {
		for _, b := range remotes {
			_ = b.end(ctx, xa.Fail) // the rollback follows whatever this says
		}
	}
	unfinished := node.Advance(ctx, job)
	hopeless := job.Outcome == participant.Unknown && job.Last == nil
	for pause := firstCompletionPause; unfinished != nil && !job.Concluded && !hopeless && sleep.For(ctx, pause) == nil; {
		if err := node.Advance(ctx, job); err == nil || ctx.Err() == nil {
			unfinished = err // the last error before the deadline says more than the deadline
		}
		pause = min(2*pause, lastCompletionPause)
	}

	err := node.Damage(job)
	status, concluded, notices := statusOf(job.Result(), err), job.Concluded, job.Notices
	if job.Untraceable {
		err = participant.UnknownBecause(settle.ErrUntraceable)
	} else if job.Outcome == participant.Unknown {
		err = participant.UnknownBecause(unfinished)
	}
	t.setStatus(status)
	if unfinished != nil {
		t.passToRecovery(job) // before leaving, so that recovery never takes its branches for abandoned
	}
	t.leave()
	defer t.manager.live.busy.Done()
	t.endTrace(status, err)
	if concluded {
		t.afterCompletion(status, notices)
	}
	return status, err
}

// discard makes one attempt to roll back a branch whose answer can change nothing.
func (m *Manager) discard(ctx context.Context, r xa.Resource, xid xa.Xid) {
	ctx = m.node.Bound(ctx)
	_ = settle.Safely(func() error { return r.Rollback(ctx, xid) })
}

func (t *Transaction) passToRecovery(job *settle.Job) {
	if !job.Concluded {
		job.Afterwards = func(outcome participant.Outcome, damage error, notices []func(context.Context)) {
			status := statusOf(outcome, damage)
			if outcome != participant.Unknown {
				t.setStatus(status)
			}
			t.afterCompletion(status, notices)
		}
	}
	if job.Last != nil {
		job.Ledger.Park(job)
	}
	t.manager.node.Defer(job)
}

func statusOf(outcome participant.Outcome, damage error) Status {
	switch {
	case damage != nil || outcome == participant.Unknown:
		return StatusUnknown
	case outcome == participant.Committed:
		return StatusCommitted
	}
	return StatusRolledBack
}

// leave ends the transaction's life, once it has its last status.
func (t *Transaction) leave() {
	t.manager.live.remove(t)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.over = true
	t.closeDoneLocked()
	if t.unwatch != nil {
		t.unwatch()
	}
}

// awaitInterruption waits for the rollback that an interruption started, so that the owner finds the locks
// free and the callbacks done, and returns the transaction's error. The wait is bounded because the caller
// may be one of those callbacks.
func (t *Transaction) awaitInterruption() error {
	select {
	case <-t.extras.interruptDone:
	case <-time.After(2 * t.manager.node.Timeout):
	}
	return t.Err()
}
