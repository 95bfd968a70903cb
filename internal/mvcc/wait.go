package mvcc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/xa"
)

// errImpatient ends a wait that has reached its bound.
var errImpatient = errors.New("gave up waiting")

// waiter is who waits, and for how long. The zero value does not wait at all.
type waiter struct {
	ctx      context.Context
	engine   *Engine
	branch   *Branch // may be nil
	patience time.Duration
	stats    *counters // may be nil
}

func (w waiter) await(ready <-chan struct{}) error {
	if w.patience == 0 {
		return errImpatient
	}
	if w.stats != nil {
		w.stats.add(guardWaits, 1)
	}
	var ended <-chan struct{}
	if w.branch != nil && w.branch.tx != nil {
		ended = w.branch.tx.Done()
	}
	timer := time.NewTimer(w.patience)
	defer timer.Stop()
	select {
	case <-ready:
		return nil
	case <-timer.C:
		return fmt.Errorf("%w after %v", errImpatient, w.patience)
	case <-w.ctx.Done():
		return context.Cause(w.ctx)
	case <-w.engine.ctx.Done():
		return w.engine.Err()
	case <-ended:
		return w.branch.endedErr()
	}
}

// acquire takes a lock whose mutex is held. A cycle through a database's lock cannot be seen, so running
// out of patience is a conflict just as a deadlock is.
func (w waiter) acquire(mu *sync.Mutex, l *lock.Lock, owner *lock.Owner, mode lock.Mode) error {
	if l.Try(owner, mode) {
		return nil
	}
	if w.patience == 0 {
		return errImpatient
	}
	err := l.Acquire(mu, owner, mode, w.await)
	switch {
	case errors.Is(err, lock.ErrDeadlock):
		return fmt.Errorf("%w: %w", xa.ErrConflict, err)
	case errors.Is(err, errImpatient):
		return fmt.Errorf("%w: %w (ManagerConfig.LockWait)", xa.ErrConflict, err)
	}
	return err
}

// awaitOutcome waits until a prepared branch has finished.
func (w waiter) awaitOutcome(guard *Branch) error {
	err := w.await(guard.finished())
	if errors.Is(err, errImpatient) {
		return fmt.Errorf("%w: a prepared transaction has yet to finish: %w (ManagerConfig.GuardWait)", xa.ErrInDoubt, err)
	}
	return err
}

// awaitRecovery waits until blocked, which asks the area, has no objection.
func (w waiter) awaitRecovery(blocked func() (<-chan struct{}, error)) error {
	for {
		ready, err := blocked()
		switch {
		case errors.Is(err, logstore.ErrLostCommits):
			return fmt.Errorf("%w: %w; to discard them, set ManagerConfig.DropLostEntries or run txctl accept-loss", xa.ErrInDoubt, err)
		case err != nil || ready == nil:
			return err
		}
		if err := w.await(ready); errors.Is(err, errImpatient) {
			return fmt.Errorf("%w: an earlier run's transactions are not settled; "+
				"open the transaction manager and bring its databases up: %w", xa.ErrInDoubt, err)
		} else if err != nil {
			return err
		}
	}
}

func (w waiter) awaitKey(area *logstore.Area, key []byte) error {
	return w.awaitRecovery(func() (<-chan struct{}, error) { return area.Blocked(key) })
}

func (w waiter) awaitRange(area *logstore.Area, lower, upper []byte) error {
	return w.awaitRecovery(func() (<-chan struct{}, error) { return area.BlockedRange(lower, upper) })
}
