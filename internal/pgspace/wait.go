package pgspace

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/tuple"
)

// Whoever waits for the server asks again after a pause that doubles between these.
const (
	firstPause = 2 * time.Millisecond
	lastPause  = 100 * time.Millisecond
)

// maxHandOuts is how many freed entries are matched against the waiters. The poller sees to the rest.
const maxHandOuts = 64

// verdict is the result of one attempt.
type verdict struct {
	done    bool
	locked  bool   // another transaction is in the way
	blocker uint64 // the oldest match that is locked, if it is known
	// alert says that the waiter holds something or is in a hurry. It makes its own attempts, and may be in a
	// deadlock. Any other is idle: it holds nothing, and sleeps until it is woken.
	alert bool
}

// waiter is a call that may have to wait.
type waiter struct {
	branch    *branch
	search    *search // nil for a commit
	bounded   bool    // LockWait bounds its whole wait, and not that for each holder
	blockedBy func(other *branch) bool
	wake      chan struct{}

	// These are written under the store's mutex, by the waiter's goroutine.
	verdict
	holder  *branch // whom it is waiting for in this process, if it is alert
	trying  bool
	waiting bool

	pause   time.Duration
	expires time.Time // zero unless it waits for a lock
}

func (w *waiter) signal() bool {
	select {
	case w.wake <- struct{}{}:
		return true
	default:
		return false
	}
}

var errLookAgain = errors.New("the wait is over, or is for another holder")

// await repeats try until it is done or fails.
func (s *Store) await(ctx context.Context, w *waiter, try func() (verdict, error)) error {
	w.wake, w.pause = make(chan struct{}, 1), firstPause
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiters = append(s.waiters, w) // first, so that it misses no commit
	defer func() {
		s.waiters = slices.DeleteFunc(s.waiters, func(other *waiter) bool { return other == w })
		if len(w.wake) > 0 && w.waiting { // that entry is now for someone else
			s.kick()
		}
	}()

	err := w.attemptLocked(try)
	for err == nil && !w.done {
		w.waiting = true
		holder := w.holder
		// The attempts are made within the wait, so that it stays in the graph of waits meanwhile.
		wait := func(released <-chan struct{}) error {
			for again := true; again; {
				var freed bool
				if freed, err = w.sleep(ctx, released); err != nil {
					break
				}
				s.mu.Lock()
				err = w.attemptLocked(try)
				s.mu.Unlock()
				again = err == nil && !w.done && !freed && w.holder == holder
			}
			return errLookAgain
		}
		if holder == nil {
			s.mu.Unlock()
			_ = wait(nil) // it sets err
			s.mu.Lock()
		} else if errors.Is(holder.waitLocked(w.branch, wait), lock.ErrDeadlock) {
			return tuple.ErrDeadlock
		}
		w.followLocked(w.verdict) // the holder may have ended since the attempt
	}
	return err
}

// waitLocked runs wait, without the mutex, as a wait of the other branch for this one.
func (b *branch) waitLocked(other *branch, wait func(released <-chan struct{}) error) error {
	if b.held == nil {
		b.held = new(lock.Lock)
		b.held.Try(&b.owner, lock.Write)
	}
	return b.held.Acquire(&b.store.mu, &lock.Owner{Party: other.owner.Party}, lock.Read, wait)
}

func (w *waiter) attemptLocked(try func() (verdict, error)) error {
	s := w.branch.store
	w.trying = true
	s.mu.Unlock()
	v, err := try()
	s.mu.Lock()
	w.trying = false
	if w.followLocked(v); err == nil && !v.done && !w.expires.IsZero() && time.Now().After(w.expires) {
		return tuple.ErrPatience
	}
	return err
}

// followLocked notes whom the waiter now waits for, and until when.
func (w *waiter) followLocked(v verdict) {
	s := w.branch.store
	holder := w.holder
	if _, holds := s.holders[holder]; !v.alert || v.done || !holds || !w.blockedBy(holder) {
		holder = nil
	}
	for other := range s.holders {
		if holder != nil || !v.alert || v.done {
			break
		}
		if other != w.branch && w.blockedBy(other) {
			holder = other
		}
	}
	changed := holder != w.holder || v.blocker != w.blocker
	switch {
	case !v.alert || !w.bounded && !v.locked && holder == nil:
		w.expires = time.Time{}
	case w.expires.IsZero() || changed && !w.bounded:
		w.expires = time.Now().Add(s.limits.LockWait)
	}
	w.verdict, w.holder = v, holder
}

// sleep returns when another attempt is due, and reports whether the holder has released something.
func (w *waiter) sleep(ctx context.Context, released <-chan struct{}) (freed bool, err error) {
	var due <-chan time.Time
	if w.alert {
		due, w.pause = time.After(w.pause), min(2*w.pause, lastPause)
	}
	var txDone <-chan struct{}
	if w.branch.tx != nil {
		txDone = w.branch.tx.Done()
	}
	select {
	case <-released:
		w.pause = firstPause
		return true, nil
	case <-w.wake:
	case <-due:
	case <-ctx.Done():
		return false, tuple.Ended(ctx)
	case <-w.branch.store.life.Done():
		return false, tuple.ErrClosed
	case <-txDone:
		return false, w.branch.tx.Err()
	}
	return false, nil
}

// wakeLocked wakes, for each entry that has become free, every reader that it matches and the oldest taker.
func (s *Store) wakeLocked(freed []tuple.Entry) {
	if len(freed) > maxHandOuts || len(freed) > 0 && len(s.registrations) > 0 {
		s.kick()
	}
	for _, e := range freed[:min(len(freed), maxHandOuts)] {
		taken := false
		for _, w := range s.waiters {
			if q := w.search; q != nil && (!q.Take || !taken) && q.wants(e) && s.rouseLocked(w) {
				taken = taken || q.Take && !w.trying // an attempt in progress may return with another entry
			}
		}
	}
}

func (s *Store) rouseLocked(w *waiter) bool {
	roused := w.signal()
	if roused && w.waiting {
		s.wakeups++
	}
	return roused
}
