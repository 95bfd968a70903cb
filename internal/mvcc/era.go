package mvcc

import (
	"iter"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/eviction"
	"github.com/xacache/xacache/internal/shelf"
)

const (
	shardCount    = 32
	spareControls = 8 // kept by each shard
)

// era is a table's content from one clearing to the next.
type era[K comparable, V any] struct {
	guard atomic.Pointer[Branch] // is clearing it, or has
	table *Table[K, V]

	born, touched Stamp                     // of the clearing that began it, as on a version
	previous      atomic.Pointer[era[K, V]] // while a snapshot may need it
	// barred counts the branches whose hold on the whole table shuts out writes that take no lock.
	barred atomic.Int32

	bay       atomic.Pointer[shelf.Bay] // nil until the disk may be asked which it is
	diskBytes atomic.Int64
	measured  atomic.Bool // diskBytes includes what earlier runs stored

	policy *eviction.Policy[*entry[K, V]] // nil if memory is unbounded
	over   atomic.Bool                    // the policy has entries to evict

	indexes  [shardCount]index[K, V] // apart from the shards, whose mutexes would disturb the readers
	shards   [shardCount]shard[K, V]
	policyMu sync.Mutex
}

// shard is the state of the keys whose hashes fall to it.
type shard[K comparable, V any] struct {
	mu      sync.Mutex
	floor   Stamp // the latest touch that has been forgotten
	changed Stamp // the latest change
	values  int
	weight  int64
	tagged  map[string]map[*entry[K, V]]struct{}
	timers  timers[K, V]
	retired []*entry[K, V] // have history, and nothing else may come to reclaim it
	spare   []*control[V]
	_       [8]byte // to two cache lines
}

func (t *Table[K, V]) newEra() *era[K, V] {
	r := &era[K, V]{table: t}
	if t.Limits != (eviction.Limits{}) {
		r.policy = eviction.New[*entry[K, V]](t.Limits)
	}
	return r
}

func (r *era[K, V]) lockShard(hash uint64) *shard[K, V] {
	s := &r.shards[hash%shardCount]
	s.mu.Lock()
	return s
}

// lockedShards yields each shard with its mutex held.
func (r *era[K, V]) lockedShards() iter.Seq[*shard[K, V]] {
	return func(yield func(*shard[K, V]) bool) {
		for i, more := uint64(0), true; i < shardCount && more; i++ {
			s := r.lockShard(i)
			more = yield(s)
			s.mu.Unlock()
		}
	}
}

// lastChange returns once all that was being done under a shard's mutex is done, so it is also a barrier.
func (r *era[K, V]) lastChange() (changed Stamp) {
	for s := range r.lockedShards() {
		changed = max(changed, s.changed)
	}
	return max(changed, r.born)
}

// eachEntry calls visit for every entry, with its shard's mutex held.
func (r *era[K, V]) eachEntry(visit func(*shard[K, V], *entry[K, V])) {
	for key := range r.allKeys() {
		s := r.lockShard(r.table.hash(key))
		if e := r.lookup(key); e != nil {
			visit(s, e)
		}
		s.mu.Unlock()
	}
}

// entryLocked returns the key's entry, which it makes if need be. The caller must settle it.
func (r *era[K, V]) entryLocked(key K) *entry[K, V] {
	e := r.lookup(key)
	if e == nil {
		e = &entry[K, V]{key: key}
		r.indexOf(key).addLocked(e, r.table.hash)
	}
	return e
}

func (s *shard[K, V]) controlLocked(e *entry[K, V]) *control[V] {
	c := e.control.Load()
	if c != nil {
		return c
	}
	if last := len(s.spare) - 1; last >= 0 {
		c, s.spare = s.spare[last], s.spare[:last]
	} else {
		c = new(control[V])
	}
	e.control.Store(c)
	return c
}

// keyTouchedLocked returns when the key of e, which may be nil, was last touched by itself.
func (s *shard[K, V]) keyTouchedLocked(e *entry[K, V]) Stamp {
	if e != nil {
		if head := e.head.Load(); head != nil {
			return head.touched
		}
	}
	return s.floor
}

// touchedLocked is keyTouchedLocked, counting what touches all keys.
func (r *era[K, V]) touchedLocked(s *shard[K, V], e *entry[K, V]) Stamp {
	return max(s.keyTouchedLocked(e), r.touched, Stamp(r.table.engine.defeated.Load()))
}

// needed reports whether a live snapshot may read v, if it is replaced at until.
func (r *era[K, V]) needed(v *version[V], until Stamp) bool {
	return r.table.rules.ReadsSnapshot && v.resident() && v.stamp < until && r.table.engine.history.needs(v.stamp, until)
}

// replaceLocked makes next the head of e. The caller must settle e.
func (r *era[K, V]) replaceLocked(s *shard[K, V], e *entry[K, V], next *version[V]) {
	old := e.head.Load()
	if old != nil {
		s.unindexLocked(e, old)
		if r.needed(old, next.stamp) {
			c := s.controlLocked(e)
			c.prune(&r.table.engine.history)
			c.past = append(c.past, past[V]{old, next.stamp})
		}
	}
	e.head.Store(next)
	s.indexLocked(e, next)
	if next.timed() {
		r.table.expiry.by(roundUp(next.deadline.Load()))
	}
	if r.policy == nil || old == nil || !old.resident() || !r.policy.Tracks(e) {
		return
	}
	if next.resident() && next.weight == old.weight && next.priority == old.priority {
		e.Touch()
	} else {
		r.trackLocked(e, next)
	}
}

func (s *shard[K, V]) indexLocked(e *entry[K, V], v *version[V]) {
	if v.kind == present {
		s.values++
		s.weight += int64(v.weight)
	}
	if v.timed() {
		s.timers.add(e, v.traits)
	}
	for _, tag := range v.tags {
		if s.tagged == nil {
			s.tagged = map[string]map[*entry[K, V]]struct{}{}
		}
		if s.tagged[tag] == nil {
			s.tagged[tag] = map[*entry[K, V]]struct{}{}
		}
		s.tagged[tag][e] = struct{}{}
	}
}

func (s *shard[K, V]) unindexLocked(e *entry[K, V], v *version[V]) {
	if v.kind == present {
		s.values--
		s.weight -= int64(v.weight)
	}
	if v.timed() {
		s.timers.remove(v.traits)
	}
	for _, tag := range v.tags {
		if delete(s.tagged[tag], e); len(s.tagged[tag]) == 0 {
			delete(s.tagged, tag)
		}
	}
}

// settleLocked follows every use of an entry. Unless the entry is still pinned, it puts a value under the
// memory limit, and frees or lists for reclaiming whatever else there is.
func (r *era[K, V]) settleLocked(s *shard[K, V], e *entry[K, V]) {
	if e.pinnedLocked() {
		return
	}
	h := &r.table.engine.history
	head, c := e.head.Load(), e.control.Load()
	resident := head != nil && head.resident()
	if resident && r.policy != nil && !r.policy.Tracks(e) {
		r.trackLocked(e, head)
	}
	if c != nil {
		if c.prune(h); c.retired {
			return
		}
	}
	remembers := !resident && head != nil && (!h.passed(head.touched) || head.kind == unread && !h.passed(head.stamp))
	if remembers || c != nil && len(c.past) > 0 {
		r.retireLocked(s, e)
		return
	}
	if c != nil {
		e.control.Store(nil)
		if len(s.spare) < spareControls {
			s.spare = append(s.spare, c)
		}
	}
	if !resident {
		if head != nil {
			s.floor = max(s.floor, head.touched)
			s.unindexLocked(e, head)
		}
		r.indexOf(e.key).deleteLocked(e.key, r.table.hash)
	}
}

func (r *era[K, V]) retireLocked(s *shard[K, V], e *entry[K, V]) {
	s.controlLocked(e).retired = true
	s.retired = append(s.retired, e)
	engine := r.table.engine
	if len(s.retired)%reclaimBatch == 0 {
		engine.reclaim.by(0)
	} else {
		engine.reclaim.soon(reclaimDelay)
	}
}

func (r *era[K, V]) reclaim() (leftover bool) {
	for s := range r.lockedShards() {
		retired := s.retired
		s.retired = nil
		for _, e := range retired {
			e.control.Load().retired = false
			r.settleLocked(s, e)
		}
		leftover = leftover || len(s.retired) > 0
	}
	return leftover
}

// reclaim frees the history that the horizon has passed, and the eras that no snapshot can reach.
func (t *Table[K, V]) reclaim() (leftover bool) {
	oldestSnapshot := &t.engine.history.oldestSnapshot
	for r := t.era.Load(); r != nil; r = r.previous.Load() {
		leftover = r.reclaim() || leftover
		switch {
		case r.previous.Load() == nil:
		case t.rules.ReadsSnapshot && Stamp(oldestSnapshot.Load()) < r.born:
			leftover = true
		default:
			r.previous.Store(nil)
			t.purgeSoon()
		}
	}
	return leftover
}

// forget drops the loaded values, or everything, also from the versions that snapshots hold.
func (t *Table[K, V]) forget(everything bool) {
	for r := t.era.Load(); r != nil; r = r.previous.Load() {
		r.lastChange()
		r.eachEntry(func(s *shard[K, V], e *entry[K, V]) { r.forgetLocked(s, e, everything) })
	}
}

func (r *era[K, V]) forgetLocked(s *shard[K, V], e *entry[K, V], everything bool) {
	if c := e.control.Load(); c != nil {
		for i, p := range c.past {
			if everything || p.loaded {
				c.past[i].version = &version[V]{traits: absentTraits, stamp: p.stamp}
			}
		}
	}
	head := e.head.Load()
	if head == nil || !head.resident() || !everything && !head.loaded {
		return
	}
	ghost := &version[V]{traits: absentTraits, stamp: head.stamp, touched: head.touched}
	switch {
	case head.stored.Bytes == 0:
	case !r.table.Durable:
		ghost.traits = &traits{kind: absent, tags: head.tags, stored: head.stored}
	case e.pinnedLocked() && !everything:
		return // the disk has the same, and may be about to change
	default:
		ghost.traits = unreadTraits
	}
	r.replaceLocked(s, e, ghost)
	r.settleLocked(s, e)
}
