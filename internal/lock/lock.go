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
type Lock struct {
	holders holders
	queue   []*request
}

type request struct {
	hold
	granted  chan struct{}
	blockers []any // parties, as they were when the wait began
}

// Idle reports whether nobody holds the lock or waits for it.
func (l *Lock) Idle() bool { return len(l.holders.list) == 0 && len(l.queue) == 0 }

// Written reports whether somebody holds the lock in Write mode.
func (l *Lock) Written() bool { return len(l.holders.list) == 1 && l.holders.list[0].mode&Write != 0 }

// Try adds mode to what owner holds, if that needs no wait.
func (l *Lock) Try(owner *Owner, mode Mode) bool {
	want := hold{owner, mode}
	if l.holders.block(want) {
		return false
	}
	if len(l.queue) > 0 && !l.holders.has(owner) && slices.ContainsFunc(l.queue, func(r *request) bool { return r.blocks(want) }) {
		return false
	}
	l.holders.add(want)
	return true
}

// Acquire adds mode to what owner holds. The caller has locked mu, which is unlocked while wait runs.
// It fails with ErrDeadlock or with the error of wait, which returns nil once granted is closed.
func (l *Lock) Acquire(mu *sync.Mutex, owner *Owner, mode Mode, wait func(granted <-chan struct{}) error) error {
	if l.Try(owner, mode) {
		return nil
	}
	r := &request{hold: hold{owner, mode}, granted: make(chan struct{})}
	place := len(l.queue)
	if l.holders.has(owner) {
		place = 0
	}
	r.blockers = l.blockers(r.hold, l.queue[:place])
	if err := waits.add(r); err != nil {
		return err
	}
	l.queue = slices.Insert(l.queue, place, r)
	mu.Unlock()
	err := wait(r.granted)
	mu.Lock()
	place = slices.Index(l.queue, r)
	if place < 0 {
		return nil // granted, if only just
	}
	l.queue = slices.Delete(l.queue, place, place+1)
	waits.remove(r)
	l.advance()
	return err
}

// Release gives up whatever owner holds, if anything.
func (l *Lock) Release(owner *Owner) {
	if l.holders.remove(owner) {
		l.advance()
	}
}

// advance grants each request that neither a holder nor an earlier request excludes.
func (l *Lock) advance() {
	var ahead Mode
	l.queue = slices.DeleteFunc(l.queue, func(r *request) bool {
		if ahead.excludes(r.mode) && !l.holders.has(r.owner) || l.holders.block(r.hold) {
			ahead |= r.mode
			return false
		}
		l.holders.add(r.hold)
		waits.remove(r)
		close(r.granted)
		return true
	})
}

// blockers returns the parties that want must wait for.
func (l *Lock) blockers(want hold, ahead []*request) (parties []any) {
	for _, h := range l.holders.list {
		if h.blocks(want) {
			parties = append(parties, h.owner.party())
		}
	}
	for _, r := range slices.Backward(ahead) {
		if r.blocks(want) {
			parties = append(parties, r.owner.party())
			if r.mode&Write != 0 {
				break // it waits for all before it, so the graph stays linear in a hot key's queue
			}
		}
	}
	return parties
}
