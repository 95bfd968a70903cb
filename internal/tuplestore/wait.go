package tuplestore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

var (
	errInDoubt = fmt.Errorf("%w: a transaction that may affect the answer did not settle within Config.LockWait; "+
		"see what recovery reports", xa.ErrInDoubt)
	errWoken = errors.New("woken")
)

// waiter is a search that has no answer yet.
type waiter struct {
	search
	watch, alertWatch watch[*waiter]
	wake              chan struct{}
	holder            *branch // whom it is waiting for, if it is alert
	answered          bool
	err               error
}

// awaitLocked waits for the search's answer. One that has been given wins over a cancellation, so no
// entry is lost in between.
func (s *Store) awaitLocked(ctx context.Context, q search) ([]tuple.Entry, error) {
	w := &waiter{search: q, wake: make(chan struct{}, 1)}
	b := q.branch
	s.waiters[w] = struct{}{}
	b.waiters = append(b.waiters, w)
	w.watch = s.queueFor(w).add(w, q.Patterns)

	// An idle worker holds nothing, so it is in no deadlock, and may wait behind a slow one for ever.
	alert := q.IfExists || len(b.acts) > 0 || b.worksElsewhereLocked()
	if alert && !w.answered {
		w.alertWatch = s.alert.add(w, q.Patterns)
	}
	var patience <-chan time.Time
	for !w.answered {
		if alert {
			if s.tryLocked(&w.search) {
				s.answerLocked(w, nil)
				break
			}
			patience = w.follow(s.holderLocked(&w.search), patience)
		}
		err := b.sleepLocked(ctx, w.holder, w.wake, patience)
		s.wakeups++
		if errors.Is(err, tuple.ErrPatience) && w.holder.state == prepared {
			err = errInDoubt
		}
		if err != nil && !w.answered {
			s.answerLocked(w, err)
		}
	}
	return w.found, w.err
}

// follow notes whom the waiter now waits for, and returns the bound on that wait. An IfExists has one in all.
func (w *waiter) follow(holder *branch, patience <-chan time.Time) <-chan time.Time {
	same := holder == w.holder || w.IfExists && patience != nil
	w.holder = holder
	switch {
	case holder == nil:
		return nil
	case same:
		return patience
	}
	return time.After(w.branch.store.limits.LockWait)
}

// worksElsewhereLocked reports whether the transaction is known to use other resources. It lets go of the
// mutex to ask.
func (b *branch) worksElsewhereLocked() bool {
	tx, ok := b.tx.(participant.BranchCounter)
	if !ok {
		return false
	}
	b.store.mu.Unlock()
	defer b.store.mu.Lock()
	return tx.Branches() > 1
}

// sleepLocked lets go of the mutex until wake is signalled or holder, unless nil, releases something.
func (b *branch) sleepLocked(ctx context.Context, holder *branch, wake <-chan struct{}, patience <-chan time.Time) error {
	s := b.store
	sleep := func(released <-chan struct{}) error {
		var txDone <-chan struct{}
		if b.tx != nil {
			txDone = b.tx.Done()
		}
		select {
		case <-released:
			return nil
		case <-wake:
			return errWoken
		case <-patience:
			return tuple.ErrPatience
		case <-ctx.Done():
			return tuple.Ended(ctx)
		case <-s.life.Done():
			return tuple.ErrClosed
		case <-txDone:
			return b.tx.Err()
		}
	}
	var err error
	if holder == nil {
		s.mu.Unlock()
		err = sleep(nil)
		s.mu.Lock()
	} else {
		if holder.held == nil {
			holder.held = new(lock.Lock)
			holder.held.Try(&holder.owner, lock.Write)
		}
		err = holder.held.Acquire(&s.mu, &lock.Owner{Party: b.party()}, lock.Read, sleep)
	}
	switch {
	case errors.Is(err, errWoken):
		return nil
	case errors.Is(err, lock.ErrDeadlock):
		return tuple.ErrDeadlock
	}
	return err
}

func (b *branch) party() any {
	if b.owner.Party != nil {
		return b.owner.Party
	}
	return &b.owner
}

func (s *Store) queueFor(w *waiter) *watchers[*waiter] {
	if w.Take {
		return &s.takers
	}
	return &s.readers
}

func (s *Store) answerLocked(w *waiter, err error) {
	w.answered, w.err = true, err
	delete(s.waiters, w)
	s.queueFor(w).remove(w.watch)
	s.alert.remove(w.alertWatch)
	w.branch.waiters = slices.DeleteFunc(w.branch.waiters, func(other *waiter) bool { return other == w })
	w.signal()
}

func (w *waiter) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (s *Store) failWaitersLocked(err error) {
	for w := range s.waiters {
		s.answerLocked(w, err)
	}
}

// offerLocked answers the waiters that a change to e lets go on: every reader, and the longest waiting taker.
func (s *Store) offerLocked(e *entry) {
	if e.access().allows(nil, false) {
		for w := range s.readers.matching(e) {
			s.retryLocked(w)
		}
	}
	if e.access().allows(nil, true) {
		for w := range s.takers.matching(e) {
			if s.retryLocked(w); e.taker != nil {
				break
			}
		}
	}
	// These include the waiters of a branch that holds e, unless they began to wait before it did.
	for w := range s.alert.matching(e) {
		if s.retryLocked(w); !w.answered && s.holderLocked(&w.search) != w.holder {
			w.signal()
		}
	}
	if a := e.access(); a.taker == nil {
		for _, holder := range [...]*branch{a.writer, a.reader} {
			if holder != nil {
				for _, w := range slices.Clone(holder.waiters) {
					s.retryLocked(w)
				}
			}
		}
	}
}

func (s *Store) retryLocked(w *waiter) {
	if s.tryLocked(&w.search) {
		s.answerLocked(w, nil)
	}
}
