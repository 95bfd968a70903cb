package mvcc

import (
	"context"

	"github.com/xacache/xacache/internal/participant"
)

// Use says what a read counts as.
type Use uint8

// The uses.
const (
	Counted   Use = 1 << iota // a hit or a miss
	Accessed                  // restarts the access clock
	Announced                 // a read event

	FullRead = Counted | Accessed | Announced
)

// Hit returns a pointer to the value that Get would return outside a transaction, or nil if it would take
// more than a look to tell. It takes no lock.
func (t *Table[K, V]) Hit(key K) *V {
	if !t.mayHit() || t.suspects.hidden.Load() > 0 {
		return nil
	}
	r := t.era.Load()
	e := r.lookup(key)
	if e == nil || e.guard() != nil || r.guard.Load() != nil || t.Events.Wants(Read) || t.hasDirtyWrites() {
		return nil
	}
	v := e.head.Load()
	if v == nil || !v.plain && !t.hitTimed(v) {
		return nil
	}
	e.Touch()
	t.stats.add(hits, 1)
	return &v.value
}

func (t *Table[K, V]) hitTimed(v *version[V]) bool {
	if v.kind != present {
		return false
	}
	now := t.engine.now()
	if refreshAt := v.refreshAt.Load(); v.expiredAt(now) || refreshAt != 0 && refreshAt <= now {
		return false
	}
	v.access(now)
	return true
}

// view is the moment that a read sees.
type view struct {
	stamp      Stamp // branches that were prepared by then are waited for
	isSnapshot bool  // and later ones are hidden
	at         int64 // a snapshot's time
}

func latest() view { return view{stamp: participant.Now()} }

// viewLocked returns what a read by b sees.
func (t *Table[K, V]) viewLocked(b *Branch) view {
	if t.rules.ReadsSnapshot && b.hasSnapshot {
		return view{stamp: b.snapshot.stamp, isSnapshot: true, at: b.snapshotAt}
	}
	return latest()
}

// sighting is the result of a read.
type sighting[K comparable, V any] struct {
	version *version[V]  // a live value or the loader's "not found"; otherwise nil
	entry   *entry[K, V] // set if the version is a committed one
	stored  *version[V]  // the key's head, if the disk has it too
	touched Stamp        // of the committed key
	// basis is a stamp that any later change to the key exceeds. It is zero if the read depends on none.
	basis  Stamp
	ownSeq uint64 // the step of the reader's own write to the key, if it has one
}

func (s *sighting[K, V]) found() bool { return s.version != nil && s.version.kind == present }

func (s *sighting[K, V]) value() (value V, found bool) {
	if !s.found() {
		return value, false
	}
	return s.version.value, true
}

// eraAt returns the era that a read sees, after waiting for the outcome of a clearing.
func (t *Table[K, V]) eraAt(w waiter, at view) (*era[K, V], error) {
	r := t.era.Load()
	if guard := r.guard.Load(); guard != nil && guard.preparedBy(at.stamp) {
		if err := w.awaitOutcome(guard); err != nil {
			return nil, err
		}
	}
	for r = t.era.Load(); at.isSnapshot && r.born > at.stamp; {
		if r = r.previous.Load(); r == nil {
			return nil, w.branch.endedErr() // which let the era go
		}
	}
	return r, nil
}

// committed reads a key's committed state.
func (t *Table[K, V]) committed(w waiter, key K, at view) (seen sighting[K, V], err error) {
	veil := t.engine.readVeil()
	if at.isSnapshot {
		veil = w.branch.veil
	}
	// Asked first too: the value may be dropped, and the suspicion forgotten, just after it has been read.
	suspected := t.suspects.touched(key, at.stamp)
	for {
		r, err := t.eraAt(w, at)
		if err != nil {
			return seen, err
		}
		seen, err = r.read(w, key, at)
		if r.over.Load() {
			r.evict()
			t.Events.Kick()
		}
		// A retired era's disk is kept for snapshots only.
		if err != nil || at.isSnapshot || r == t.era.Load() {
			if t.closed.Load() {
				err = ErrClosed
			}
			suspected = max(suspected, t.suspects.touched(key, at.stamp))
			seen.touched = max(seen.touched, suspected)
			if suspected == endOfTime || t.veiled(veil, key, seen.version.tagsOrNil()) {
				seen.version, seen.entry, seen.touched = nil, nil, endOfTime
			}
			return seen, err
		}
	}
}

func (r *era[K, V]) read(w waiter, key K, at view) (seen sighting[K, V], err error) {
	t := r.table
	s := r.lockShard(t.hash(key))
	defer s.mu.Unlock()
	e := r.lookup(key)
	if e != nil {
		// One wait is enough, since whoever guards the key next is prepared too late to matter.
		if guard := e.guard(); guard != nil && guard.preparedBy(at.stamp) {
			s.mu.Unlock()
			err = w.awaitOutcome(guard)
			s.mu.Lock()
			if err != nil {
				return seen, err
			}
			e = r.lookup(key)
		}
	}
	if t.shelf != nil && (e == nil || isUnread(e.head.Load())) {
		e = r.entryLocked(key)
		defer r.settleLocked(s, e)
		if err := r.faultLocked(w, s, e); err != nil {
			return seen, err
		}
	} else if e != nil {
		seen.entry = e // coming back from the disk is not yet a sign of popularity
	}
	seen.touched = r.touchedLocked(s, e)
	seen.basis = max(seen.touched, at.stamp)
	if e != nil {
		seen.version = r.visibleLocked(e, at)
		if head := e.head.Load(); head != nil && head.stored.Bytes > 0 {
			seen.stored = head
		}
	}
	return seen, nil
}

func (r *era[K, V]) visibleLocked(e *entry[K, V], at view) *version[V] {
	v := e.head.Load()
	if v != nil && at.isSnapshot && v.stamp > at.stamp {
		v = e.pastAtLocked(at.stamp)
	}
	switch {
	case v == nil || v.plain:
		return v
	case !at.isSnapshot:
		at.at = r.table.engine.now()
	}
	if !v.resident() || v.expiredAt(at.at) {
		return nil
	}
	return v
}

func isUnread[V any](v *version[V]) bool { return v == nil || v.kind == unread }

// look reads a key as b sees it. With dirty, it may see other branches' writes.
func (t *Table[K, V]) look(ctx context.Context, b *Branch, key K, dirty bool) (seen sighting[K, V], err error) {
	if err := t.Err(); err != nil {
		return seen, err
	}
	w := t.reader(ctx, b)
	if b == nil {
		seen, err = t.shared(w, key, latest(), dirty)
	} else {
		seen, err = t.lookInside(w, key, dirty)
	}
	if err != nil {
		return seen, t.fail(err)
	}
	return seen, nil
}

func (t *Table[K, V]) lookInside(w waiter, key K, dirty bool) (seen sighting[K, V], err error) {
	b := w.branch
	if err := b.lockForWork(true); err != nil {
		return seen, err
	}
	own, at := t.ownStateLocked(b, key), t.viewLocked(b)
	b.mu.Unlock()

	if own.hasLoad && at.isSnapshot {
		return sighting[K, V]{version: own.load.version, ownSeq: own.seq}, nil
	}
	if own.hasLoad || !own.decides {
		if seen, err = t.shared(w, key, at, dirty); err != nil {
			return seen, err
		}
	}
	if t.Sharing.Shares() && !own.decides && !seen.found() && t.engine.Replicated() {
		t.noteMiss(b, key)
	}
	seen.ownSeq = own.seq
	if own.decides {
		seen.basis = 0
	}
	switch {
	case own.hasLoad && seen.touched <= own.load.since && !t.veiled(t.engine.readVeil(), key, own.load.tags()) &&
		!t.engine.tags.touchedSince(own.load.tags(), own.load.since, true):
		seen.version, seen.entry = own.load.version, nil
	case own.decides:
		seen.version, seen.entry = own.version, nil
	case own.invalidates && seen.version != nil:
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.invalidatesAfter(seen.version.tags, 0) {
			seen.version = nil
		}
	}
	return seen, nil
}

// shared reads what is not the reader's own.
func (t *Table[K, V]) shared(w waiter, key K, at view, dirty bool) (sighting[K, V], error) {
	if dirty && t.hasDirtyWrites() {
		return t.uncommitted(w, key, at)
	}
	return t.committed(w, key, at)
}

// use records a read. The caller flushes the event.
func (t *Table[K, V]) use(key K, seen *sighting[K, V], use Use) {
	if seen.entry != nil && seen.version != nil && use&Accessed != 0 {
		seen.entry.Touch()
	}
	if !seen.found() {
		if use&Counted != 0 {
			t.stats.add(misses, 1)
		}
		return
	}
	if use&Counted != 0 {
		t.stats.add(hits, 1)
	}
	if v := seen.version; use&Accessed != 0 && v.afterAccess != 0 {
		v.access(t.engine.now())
		if v == seen.stored {
			t.accessIfEvicted(key, v)
		}
	}
	if use&Announced != 0 {
		t.post(Read, key, seen.version, nil)
	}
}

func (t *Table[K, V]) flushReads(ctx context.Context) {
	if t.Events.Wants(Read) {
		t.Events.Flush(ctx)
	}
}

// Read returns a key's value, without loading it.
func (t *Table[K, V]) Read(ctx context.Context, b *Branch, key K, use Use) (value V, found bool, err error) {
	seen, err := t.look(ctx, b, key, true)
	if err != nil {
		return value, false, err
	}
	t.use(key, &seen, use)
	t.flushReads(ctx)
	value, found = seen.value()
	return value, found, nil
}

// together returns the branch in which to read several keys, and what to call afterwards. Outside a
// transaction, a table that reads snapshots needs one for that.
func (t *Table[K, V]) together(b *Branch) (reader *Branch, done func()) {
	if b != nil || !t.rules.ReadsSnapshot {
		return b, func() {}
	}
	b = t.engine.newBranch(nil, endOfTime)
	b.takeSnapshotLocked()
	return b, func() { b.Finish(participant.RolledBack) }
}
