// Package lock has fair locks that transactions hold, with deadlock detection.
//
// A lock covers either one thing, or a whole that has parts, as a cache has keys. Whoever locks a part
// first says so on the whole, with ReadPart or WritePart.
package lock

import (
	"slices"
	"sync"
)

// Mode is a set of ways to hold a lock.
type Mode uint8

// The modes.
const (
	ReadPart  Mode = 1 << iota // excludes Write
	WritePart                  // excludes Read and Write
	Read                       // excludes WritePart and Write
	Write                      // excludes everything
)

func (m Mode) excludes(other Mode) bool {
	if m == 0 || other == 0 {
		return false
	}
	return (m|other)&Write != 0 || m&Read != 0 && other&WritePart != 0 || m&WritePart != 0 && other&Read != 0
}

// Owner holds locks. It must not be copied once it has.
type Owner struct {
	// Party is a pointer that is the same for all the owners in one transaction. Nil means a party of one.
	Party any
}

func (o *Owner) party() any {
	if o.Party != nil {
		return o.Party
	}
	return o
}

// Lock is granted in the order of asking, except that a holder that asks for more goes first.
// Its zero value is free. The caller provides the mutex that protects it.
//
// While it has waiters it changes only under the mutex of the wait-for graph too, so that a search for a
// cycle can read it.
type Lock struct {
	holders holders
	queue   *queue // nil while nobody waits
}

// Idle reports whether nobody holds the lock or waits for it.
func (l *Lock) Idle() bool { return len(l.holders.list) == 0 && l.queue == nil }

// Written reports whether somebody holds the lock in Write mode.
func (l *Lock) Written() bool { return len(l.holders.list) == 1 && l.holders.list[0].mode&Write != 0 }

// Try adds mode to what owner holds, if that needs no wait.
func (l *Lock) Try(owner *Owner, mode Mode) bool {
	want := hold{owner, mode}
	if l.holders.block(want) {
		return false
	}
	if l.queue == nil {
		l.holders.add(want)
		return true
	}
	if !l.holders.has(owner) && l.queue.blocks(want, l.queue.arrivals+1) {
		return false
	}
	waits.mu.Lock()
	defer waits.mu.Unlock()
	l.addHolderLocked(want)
	l.advanceLocked() // the owner may have a request in the queue, which now goes first
	return true
}

// Acquire adds mode to what owner holds. The caller has locked mu, which is unlocked while wait runs.
// It fails with ErrDeadlock or with the error of wait, which returns nil once granted is closed.
func (l *Lock) Acquire(mu *sync.Mutex, owner *Owner, mode Mode, wait func(granted <-chan struct{}) error) error {
	if l.Try(owner, mode) {
		return nil
	}
	r, err := l.enqueue(hold{owner, mode})
	if err != nil {
		return err
	}
	mu.Unlock()
	err = wait(r.granted)
	mu.Lock()
	if r.line == nil {
		return nil // granted, if only just
	}
	waits.mu.Lock()
	defer waits.mu.Unlock()
	r.withdrawLocked()
	l.advanceLocked()
	return err
}

// Release gives up whatever owner holds, if anything.
func (l *Lock) Release(owner *Owner) {
	if l.queue == nil {
		l.holders.remove(owner)
		return
	}
	waits.mu.Lock()
	defer waits.mu.Unlock()
	if l.holders.remove(owner) {
		waits.removeHoldingLocked(holding{l, owner})
		l.advanceLocked()
	}
}

// enqueue adds a request, unless its wait would close a cycle.
func (l *Lock) enqueue(want hold) (*request, error) {
	r := &request{hold: want, lock: l, granted: make(chan struct{})}
	waits.mu.Lock()
	defer waits.mu.Unlock()
	if l.queue == nil {
		l.queue = new(queue)
		for _, h := range l.holders.list {
			waits.addHoldingLocked(holding{l, h.owner})
		}
	}
	l.queue.add(r, l.holders.has(want.owner))
	r.party = waits.partyLocked(want.owner)
	r.party.requests = append(r.party.requests, r)
	if waits.inCycleLocked(r.party) {
		r.withdrawLocked()
		l.advanceLocked()
		return nil, ErrDeadlock
	}
	return r, nil
}

// withdrawLocked takes a request out of its queue and out of the graph.
func (r *request) withdrawLocked() {
	r.line.remove(r)
	r.party.requests = slices.DeleteFunc(r.party.requests, func(other *request) bool { return other == r })
	waits.dropIfIdleLocked(r.party)
}

// addHolderLocked grants a hold on a lock that has a queue, and makes the owner's other requests upgrades.
func (l *Lock) addHolderLocked(want hold) {
	l.holders.add(want)
	for _, r := range waits.addHoldingLocked(holding{l, want.owner}).requests {
		if r.lock == l && r.owner == want.owner && !r.isUpgrade() {
			r.line.remove(r)
			l.queue.add(r, true)
		}
	}
}

// advanceLocked grants each request that neither a holder nor an earlier request excludes, and discards
// the queue if that empties it.
func (l *Lock) advanceLocked() {
	for r := l.queue.grantable(&l.holders); r != nil; r = l.queue.grantable(&l.holders) {
		r.withdrawLocked()
		l.addHolderLocked(r.hold)
		close(r.granted)
	}
	if l.queue.empty() {
		l.queue = nil
		for _, h := range l.holders.list {
			waits.removeHoldingLocked(holding{l, h.owner})
		}
	}
}
