package mvcc

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// claim is what a preparing branch wants of one key.
type claim[K comparable, V any] struct {
	key   K
	hash  uint64
	want  want
	since Stamp // if not zero, a change to the key after this is a conflict
	next  draft[V]
	seq   uint64
	// buffered is when the write was made.
	buffered Stamp

	entry *entry[K, V] // set once it is locked
	old   *version[V]
}

type want uint8

const (
	wantUnchanged want = iota
	wantWritten
	wantUntagged // removed, if it still has a tag that the branch invalidates
)

// sortClaims puts keys in the order of locking. Equal hashes may deadlock, which is detected.
func sortClaims[K comparable, V any](claims []claim[K, V]) {
	slices.SortFunc(claims, func(a, b claim[K, V]) int { return cmp.Compare(a.hash, b.hash) })
}

var errChanged = fmt.Errorf("%w, which changed what this one relied on; run it again, or lock its keys first", xa.ErrConflict)

// validateLocked fails if the key has changed after since, unless that is zero.
func (r *era[K, V]) validateLocked(e *entry[K, V], since Stamp) error {
	changed := r.born
	if head := e.head.Load(); head != nil {
		changed = max(changed, head.changed())
	}
	return r.validate(changed, since)
}

func (r *era[K, V]) validate(changed, since Stamp) error {
	if since != 0 && max(changed, Stamp(r.table.engine.defeated.Load())) > since {
		return errChanged
	}
	return nil
}

// prepare locks and validates the part, and adds its durable changes to set.
func (p *part[K, V]) prepare(w waiter, validateReads bool, set *logstore.WriteSet) error {
	t, b := p.table, p.branch
	w.stats = t.stats
	mode := p.gateMode(validateReads)
	if mode == 0 {
		return nil
	}
	if err := t.gate.acquire(w, &b.owner, mode); err != nil {
		return err
	}
	p.era = t.era.Load()
	if t.closed.Load() {
		if len(p.writes.notes) == 0 && !t.engine.closed.Load() {
			return nil // it has no entries left to invalidate or to change
		}
		return ErrClosed
	}
	var snapshot Stamp
	if t.rules.ValidatesWrites && b.hasSnapshot {
		snapshot = b.snapshot.stamp
	}
	if mode&(lock.Read|lock.Write) != 0 {
		p.bars = true
		p.era.barred.Add(1)
		if err := p.era.validate(p.era.lastChange(), snapshot); err != nil {
			return err
		}
	}
	if !t.Durable {
		set = &p.overflow
	}
	for _, call := range p.calls {
		if call.intent != nil {
			set.Delete(call.intent)
		}
	}
	if err := p.listClaims(w, snapshot, validateReads, set); err != nil {
		return err
	}
	for i := range p.claims {
		if err := p.lockClaim(w, &p.claims[i]); err != nil {
			return err
		}
	}
	if len(p.clearings) > 0 {
		if err := p.prepareClearing(w, set); err != nil {
			return err
		}
	}
	return p.prepareValues(w, set)
}

func (p *part[K, V]) gateMode(validateReads bool) (mode lock.Mode) {
	if len(p.writes.notes) > 0 || p.invalidates {
		mode |= lock.WritePart
	}
	if len(p.clearings) > 0 {
		mode |= lock.Write
	}
	if validateReads && len(p.reads.notes) > 0 {
		mode |= lock.ReadPart
	}
	if validateReads && p.scanned {
		mode |= lock.Read
	}
	return mode
}

func (p *part[K, V]) listClaims(w waiter, snapshot Stamp, validateReads bool, set *logstore.WriteSet) error {
	t := p.table
	p.claims = slices.Grow(p.claims, len(p.writes.notes))
	for n := range p.writes.latest() {
		if found := n.item.found; found != nil && t.invalidatedSince(n.key, found.tags, n.item.basis) {
			return errChanged
		}
		c := claim[K, V]{key: n.key, hash: t.hash(n.key), want: wantWritten, since: cmp.Or(snapshot, n.item.basis, p.lockStamp(n.key)), seq: n.seq}
		if p.stands(n.item.draft, n.seq) {
			c.next, c.buffered = n.item.draft, n.item.buffered
		}
		p.claims = append(p.claims, c)
	}
	var tagged map[K]struct{}
	if p.invalidates && len(p.clearings) == 0 {
		var err error
		if tagged, err = p.taggedKeys(w, set); err != nil {
			return err
		}
	}
	p.claims = slices.Grow(p.claims, len(tagged))
	for key := range tagged {
		if p.writes.find(key) != nil {
			continue
		}
		c := claim[K, V]{key: key, hash: t.hash(key), want: wantUntagged, seq: p.branch.progress.seq}
		if p.reads.find(key) != nil {
			c.since = snapshot
		}
		p.claims = append(p.claims, c)
	}
	if validateReads && !p.bars {
		for n := range p.reads.latest() {
			if _, claimed := tagged[n.key]; !claimed && p.writes.find(n.key) == nil {
				p.claims = append(p.claims, claim[K, V]{key: n.key, hash: t.hash(n.key), since: snapshot})
			}
		}
	}
	sortClaims(p.claims)
	return nil
}

// invalidatedSince judges a value by its tags, since an invalidation does not touch the key of one that has been
// evicted or has expired. The veil comes first: it lifts after the touch.
func (t *Table[K, V]) invalidatedSince(key K, tags []string, since Stamp) bool {
	return len(tags) > 0 && (t.changedRemotely(key, tags) || t.engine.tags.touchedSince(tags, since, false))
}

// taggedKeys returns the keys that may have a tag that the branch invalidates. No other key can gain one.
func (p *part[K, V]) taggedKeys(w waiter, set *logstore.WriteSet) (map[K]struct{}, error) {
	keys := map[K]struct{}{}
	for n := range p.branch.invalidated.latest() {
		if p.shelf != nil {
			if err := p.era.untagOnDisk(w, n.key, keys, set); err != nil {
				return nil, err
			}
		}
		for s := range p.era.lockedShards() {
			for e := range s.tagged[n.key] {
				keys[e.key] = struct{}{}
			}
		}
	}
	return keys, nil
}

func (p *part[K, V]) lockClaim(w waiter, c *claim[K, V]) error {
	t, r, b := p.table, p.era, p.branch
	mode := lock.Write
	if c.want == wantUnchanged {
		mode = lock.Read
	}
	s := r.lockShard(c.hash)
	defer s.mu.Unlock()
	e, err := r.lockKeyLocked(w, &b.owner, s, c.key, mode)
	if err != nil {
		return err
	}
	c.entry = e
	if err := r.validateLocked(e, c.since); err != nil || c.want == wantUnchanged {
		return err
	}
	if t.shelf != nil && len(p.clearings) == 0 {
		if err := r.faultLocked(w, s, e); err != nil {
			return err
		}
	}
	c.old = e.head.Load()
	if c.want == wantUntagged && (c.old == nil || !b.invalidatesAfter(c.old.tags, 0)) {
		c.want = wantUnchanged
		return nil
	}
	// The value may be a row that was only read, and has changed since. The loader will know.
	overtaken := t.Loads && c.next.version != nil && (r.touchedLocked(s, e) > b.began || t.engine.Local.Unsettled() ||
		t.engine.tags.touchedSince(c.next.tags(), b.began, false))
	// Another transaction's writer may have changed the store after this one's did, and then rolled back.
	overtaken = overtaken || c.next.version != nil && t.suspects.get(c.key).last > c.buffered
	if replica := t.engine.replica.Load(); replica != nil && !b.remote {
		remotely, err := p.judgeRemotely(replica, c)
		if err != nil {
			return err
		}
		overtaken = overtaken || remotely
	}
	if overtaken {
		c.next = draft[V]{}
		t.stats.add(overtakenPuts, 1)
	}
	e.control.Load().guard.Store(b)
	return nil
}

// sweep is what an announced clearing removes.
type sweep[K comparable, V any] struct {
	count  uint64
	events []Event[K, V]
}

func (p *part[K, V]) prepareClearing(w waiter, set *logstore.WriteSet) error {
	t := p.table
	p.fresh = t.newEra()
	if t.shelf != nil {
		if err := p.era.succeedOnDisk(w, p.fresh, set); err != nil {
			return err
		}
	}
	p.era.guard.Store(p.branch)
	if !p.clearings[0].announced {
		return nil
	}
	keys, err := p.era.keys(w)
	if err != nil {
		return err
	}
	for _, key := range keys {
		seen, err := p.era.read(w, key, view{})
		if err != nil {
			return err
		}
		if old, found := seen.value(); found {
			p.swept.count++
			if t.Events.Wants(Removed) {
				p.swept.events = append(p.swept.events, Event[K, V]{Kind: Removed, Key: key, Value: old, Old: old})
			}
		}
		p.era.evict()
	}
	return nil
}

// prepareValues starts the clocks of the new values, and works out what changes on disk.
func (p *part[K, V]) prepareValues(w waiter, set *logstore.WriteSet) error {
	t := p.table
	for i := range p.claims {
		c := &p.claims[i]
		if c.next.version != nil {
			t.startClocks(c.next.version)
		}
		if c.want == wantUnchanged || t.shelf == nil {
			continue
		}
		target, old := p.era, c.old
		if p.fresh != nil {
			target, old = p.fresh, nil
		}
		if err := target.store(w, set, c.key, old, c.next, participant.Now()); err != nil {
			return err
		}
	}
	if len(*set) > disk.MaxBatchBytes*3/4 {
		return fmt.Errorf("%w: the transaction changes %d bytes on disk; split it", ErrLimit, len(*set))
	}
	return nil
}
