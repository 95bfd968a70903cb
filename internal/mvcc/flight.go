package mvcc

import (
	"context"
	"slices"

	"github.com/xacache/xacache/internal/participant"
)

// Misses outside a transaction share their loads. The table's flightsMu protects all of this.
//
//  1. A key has at most one load running and one waiting. The second starts when the first ends.
//  2. A caller joins the running load only if no commit can have overtaken it. It may always join the waiting
//     one, which will read the database later than the caller began.
//  3. A waiting load has no goroutine, and is dropped with its last caller. All its keys wait for the same
//     running load, so one slow key does not hold up another that it was not loaded with.

// flight is one key's place in a shared load. The table has the running one.
type flight[K comparable, V any] struct {
	load *sharedLoad[K, V]
	key  K
	// inDoubt says that a caller gave up waiting for the key's outcome. Recovery may settle that without a
	// touch, so the answer is not kept, and is good only for those who asked before the load started.
	inDoubt bool
	next    *flight[K, V] // waits for this one
	answer  answer[V]
}

// loadShared adds the keys' answers to values.
func (t *Table[K, V]) loadShared(ctx context.Context, keys []K, loader *Loader[K, V], inDoubt bool, values map[K]V) error {
	if err := t.lockToLoad(ctx); err != nil {
		return err
	}
	flights := t.joinFlightsLocked(ctx, keys, loader, inDoubt, values)
	t.flightsMu.Unlock()
	defer t.leaveFlights(flights)

	for _, f := range flights {
		select {
		case <-f.load.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if f.load.err != nil {
			return f.load.err
		}
		if f.answer.found {
			values[f.key] = f.answer.value
		}
	}
	return nil
}

// joinFlightsLocked returns a flight for each key, except those whose answer it can add to values.
func (t *Table[K, V]) joinFlightsLocked(ctx context.Context, keys []K, loader *Loader[K, V], inDoubt bool, values map[K]V) []*flight[K, V] {
	flights := make([]*flight[K, V], 0, len(keys))
	own := map[*sharedLoad[K, V]]*sharedLoad[K, V]{} // by the load that each waits for, or nil
	addAfter := func(previous *sharedLoad[K, V], key K) *flight[K, V] {
		if own[previous] == nil {
			own[previous] = newSharedLoad(ctx, loader)
		}
		return own[previous].add(key)
	}
	for _, key := range keys {
		v, touched := t.peek(key)
		if v != nil { // a load has just ended
			if v.kind == present {
				values[key] = v.value
			}
			continue
		}
		f := t.flights[key]
		switch {
		case f == nil:
			f = addAfter(nil, key)
			t.flights[key] = f
		case inDoubt || f.inDoubt || f.load.abandoned || t.overtaken(f.load, touched):
			if f.next == nil {
				f.next = addAfter(f.load, key)
			}
			f = f.next
		}
		f.inDoubt = f.inDoubt || inDoubt
		f.load.waiters++
		t.countDetachedLocked(f.load, false)
		flights = append(flights, f)
	}
	if l := own[nil]; l != nil {
		t.startLocked(l)
	}
	return flights
}

func (t *Table[K, V]) leaveFlights(flights []*flight[K, V]) {
	t.flightsMu.Lock()
	defer t.flightsMu.Unlock()
	for _, f := range flights {
		l := f.load
		if l.waiters--; l.waiters > 0 {
			continue
		}
		switch l.state {
		case loadWaiting:
			for _, unwanted := range l.flights {
				t.flights[unwanted.key].next = nil
			}
		case loadRunning:
			t.detachLocked(l)
		case loadAnswered, loadEnded:
		}
	}
}

// peek returns a key's touch, and its version if that was loaded and is good. A guarded key is being touched.
func (t *Table[K, V]) peek(key K) (loaded *version[V], touched Stamp) {
	suspected := t.suspects.touched(key, participant.Now())
	veil, r := t.engine.readVeil(), t.era.Load()
	s := r.lockShard(t.hash(key))
	defer s.mu.Unlock()
	e := r.lookup(key)
	if suspected == endOfTime || r.guard.Load() != nil || e != nil && e.guard() != nil {
		return nil, endOfTime
	}
	if veil != nil && t.veiled(veil, key, t.tagsInMemory(key)) {
		return nil, endOfTime
	}
	if e != nil && !t.hasDirtyWrites() {
		if v := r.visibleLocked(e, view{}); v != nil && v.loaded {
			loaded = v
		}
	}
	return loaded, max(r.touchedLocked(s, e), suspected)
}

// overtaken reports whether a commit may have changed what a load is reading. Its tags are not known until
// it ends, so any invalidation counts. If that was of another tag the answer is kept, and the waiting load
// finds it and calls no loader.
func (t *Table[K, V]) overtaken(l *sharedLoad[K, V], touched Stamp) bool {
	veil := t.engine.readVeil()
	return touched > l.start.stamp || t.engine.Local.Unsettled() ||
		(t.Tags != nil || l.loader.SetsTags) && (veil != nil && veil.hasTags || t.engine.tags.anyTouchedSince(l.start.stamp))
}

// endLocked frees a load's keys, and starts the loads that waited for them. It may be called again.
func (t *Table[K, V]) endLocked(l *sharedLoad[K, V]) {
	if l.state == loadEnded {
		return
	}
	l.state = loadEnded
	t.countDetachedLocked(l, false)
	t.engine.history.end(&l.start, nil)
	var successors []*sharedLoad[K, V]
	for _, f := range l.flights {
		if f.next == nil {
			delete(t.flights, f.key)
			continue
		}
		t.flights[f.key] = f.next
		if next := f.next.load; next.flights[0] == f.next {
			successors = append(successors, next)
		}
	}
	for _, next := range successors {
		next.flights = slices.DeleteFunc(next.flights, t.answerFromTableLocked)
		t.startLocked(next)
	}
}

// answerFromTableLocked ends a flight whose key has come by a loaded value, and reports whether it did.
func (t *Table[K, V]) answerFromTableLocked(f *flight[K, V]) bool {
	v, _ := t.peek(f.key)
	if v != nil {
		f.answer = answer[V]{value: v.value, found: v.kind == present}
		delete(t.flights, f.key)
	}
	return v != nil
}

// refreshIfDue reloads a value in the background. If that fails, it is due again after another period. If the
// table has too many detached loads, it stays due.
func (t *Table[K, V]) refreshIfDue(ctx context.Context, key K, v *version[V], loader *Loader[K, V]) {
	due, now := v.refreshAt.Load(), t.engine.now()
	if due == 0 || due > now {
		return
	}
	t.flightsMu.Lock()
	defer t.flightsMu.Unlock()
	if max(t.unawaited.detached, t.unawaited.abandoned) >= t.engine.MaxDetachedLoads ||
		!v.refreshAt.CompareAndSwap(due, after(now, int64(t.RefreshAfterWrite))) || t.flights[key] != nil {
		return
	}
	l := newSharedLoad(ctx, loader)
	l.refresh, t.flights[key] = true, l.add(key)
	t.countDetachedLocked(l, true)
	t.startLocked(l)
}
