package tuplestore

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

var errBranchEnded = fmt.Errorf("%w: it accepts no more work", xa.ErrTxDone)

// branch is a transaction's part in a store. All but its first three fields are under the store's mutex.
type branch struct {
	store *Store
	tx    xa.Transaction // nil for a call outside any
	owner lock.Owner

	state      branchState
	acts       []act
	savepoints []int // the length of acts at each depth
	taken      int
	takenBytes int64
	absent     []tuple.Pattern // of its absence locks
	waiters    []*waiter
	// held is what others wait on, so that deadlock detection sees them. It lasts until the branch next
	// lets go of anything.
	held *lock.Lock
	id   string // of a transaction in doubt
}

type branchState uint8

const (
	working branchState = iota
	preparing
	prepared // also once it has ended in doubt
	finished
)

// act is one thing that a branch has done, and holds until it ends.
type act struct {
	kind         actKind
	entry        *entry
	absence      watch[*branch]
	registration *registration
}

type actKind uint8

const (
	wrote actKind = iota
	read
	took
	foundAbsent
	registered
)

func newBranch(s *Store, tx xa.Transaction) *branch {
	b := &branch{store: s, tx: tx}
	if tx != nil && reflect.TypeOf(tx).Kind() == reflect.Pointer {
		b.owner.Party = tx
	}
	return b
}

func (b *branch) checkLocked() error {
	switch {
	case b.store.closed:
		return tuple.ErrClosed
	case b.state != working:
		return errBranchEnded
	}
	return nil
}

// acquireLocked reads or takes an entry that allows it. A read outside a transaction needs no lock.
func (b *branch) acquireLocked(e *entry, take bool) {
	if !take && (b.tx == nil || e.writer == b || slices.Contains(e.readers, b)) {
		return
	}
	if !e.isLocked() {
		b.store.locked++
	}
	if take {
		e.taker = b
		b.taken++
		b.takenBytes += int64(len(e.data))
		b.acts = append(b.acts, act{kind: took, entry: e})
	} else {
		e.readers = append(e.readers, b)
		b.acts = append(b.acts, act{kind: read, entry: e})
	}
}

// lockAbsenceLocked keeps others from committing a match until the branch ends.
func (b *branch) lockAbsenceLocked(patterns []tuple.Pattern) {
	var fresh []tuple.Pattern
	for _, pattern := range patterns {
		// Only against the latest few: a loop repeats those, and a twin costs nothing but memory.
		recent := b.absent[max(0, len(b.absent)-2*len(patterns)-8):]
		if !slices.ContainsFunc(recent, func(held tuple.Pattern) bool { return slices.Equal(held, pattern) }) {
			fresh = append(fresh, pattern)
		}
	}
	if b.tx != nil && len(fresh) > 0 {
		b.absent = append(b.absent, fresh...)
		b.acts = append(b.acts, act{kind: foundAbsent, absence: b.store.absences.add(b, fresh)})
	}
}

// Prepare is participant.Branch's. The branch's locks are its guards, so it waits only for absence locks.
func (b *branch) Prepare(ctx context.Context) (writes participant.Writes, err error) {
	if err := b.stop(ctx); err != nil {
		return writes, fmt.Errorf("space %q: %w", b.store.Name(), err)
	}
	s := b.store
	var added []tuple.Entry
	s.mu.Lock()
	for _, a := range b.acts {
		switch e := a.entry; {
		case a.kind == wrote && e.taker == nil:
			if writes.Changed = true; s.Area != nil {
				added = append(added, e.export())
				added[len(added)-1].Terms = e.terms()
			}
		case a.kind == took && e.writer == nil:
			if writes.Changed = true; s.Area != nil {
				writes.Set.Delete(key(kindEntry, e.ID))
			}
		}
	}
	s.mu.Unlock()
	for _, e := range added {
		writes.Set.Set(key(kindEntry, e.ID), encodeEntry(e))
	}
	return writes, logstore.CheckSize(logstore.AreaSet{Area: s.Name(), Set: writes.Set})
}

// stop ends the branch's work, and waits until no other branch relies on the absence of what it wrote. No new
// one can come to: a query waits for a match that is being written.
func (b *branch) stop(ctx context.Context) error {
	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := b.checkLocked(); err != nil {
		return err
	}
	b.state = preparing
	b.failWaitersLocked()

	var patience <-chan time.Time
	for _, a := range b.acts {
		for a.kind == wrote && a.entry.taker == nil {
			holder := s.absenceAgainstLocked(b, a.entry)
			if holder == nil {
				break
			}
			if patience == nil {
				patience = time.After(s.limits.LockWait)
			}
			s.stalled++
			err := b.sleepLocked(ctx, holder, nil, patience)
			if s.stalled--; err != nil {
				return fmt.Errorf("another transaction has found that no such %q exists: %w", a.entry.typeName, err)
			}
		}
	}
	b.state = prepared
	return nil
}

func (s *Store) absenceAgainstLocked(b *branch, e *entry) *branch {
	for holder := range s.absences.matching(e) {
		if holder != b {
			return holder
		}
	}
	return nil
}

func (b *branch) failWaitersLocked() {
	for len(b.waiters) > 0 {
		b.store.answerLocked(b.waiters[0], errBranchEnded)
	}
}

// Finish is participant.Branch's. Listeners run in the background, so it leaves nothing to notify.
func (b *branch) Finish(outcome participant.Outcome) func(context.Context) {
	s := b.store
	if outcome == participant.Unknown && b.tx != nil {
		b.id = b.tx.ID() // nobody reads it until the branch is among the doubts
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b.failWaitersLocked()
	if outcome == participant.Unknown {
		s.doubtLocked(b)
	} else {
		b.finishLocked(outcome == participant.Committed)
	}
	if s.Area != nil {
		if err := s.Area.Store().Err(); err != nil {
			s.failWaitersLocked(err)
		}
	}
	return nil
}

func (b *branch) finishLocked(committed bool) {
	acts := b.acts
	b.state, b.acts = finished, nil
	b.releaseLocked(acts, func(act) bool { return committed })
}

// Savepoint is participant.Branch's.
func (b *branch) Savepoint(depth int) {
	b.atSavepoint(depth-1, func() { b.savepoints = append(b.savepoints[:depth-1], len(b.acts)) })
}

// RollbackTo is participant.Branch's.
func (b *branch) RollbackTo(depth int) {
	b.atSavepoint(depth, func() {
		mark := b.savepoints[depth-1]
		undone := slices.Clone(b.acts[mark:])
		b.savepoints, b.acts = b.savepoints[:depth], slices.Delete(b.acts, mark, len(b.acts))
		b.releaseLocked(undone, func(act) bool { return false })
	})
}

// Release is participant.Branch's.
func (b *branch) Release(depth int) {
	b.atSavepoint(depth, func() { b.savepoints = b.savepoints[:depth-1] })
}

// atSavepoint runs change if the branch is still working, and has that many savepoints.
func (b *branch) atSavepoint(depth int, change func()) {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	if b.state == working && depth <= len(b.savepoints) {
		change()
	}
}
