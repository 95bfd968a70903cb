package mvcc

import (
	"container/heap"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

// trackLocked tells the eviction policy of an entry's head.
func (r *era[K, V]) trackLocked(e *entry[K, V], head *version[V]) {
	hash := r.table.hash(e.key)
	r.policyMu.Lock()
	defer r.policyMu.Unlock()
	if !head.resident() {
		r.policy.Remove(e)
		return
	}
	r.policy.Add(e, hash, max(head.weight, 1), head.priority)
	if r.policy.Over() {
		r.over.Store(true)
	}
}

// evict brings memory within its limits. The caller holds no mutex.
func (r *era[K, V]) evict() {
	if !r.over.Load() {
		return
	}
	var few [4]*entry[K, V]
	victims := few[:0]
	r.policyMu.Lock()
	r.over.Store(false)
	r.policy.Evict(func(e *entry[K, V]) bool {
		victims = append(victims, e)
		return true
	})
	r.policyMu.Unlock()

	for _, e := range victims {
		if !r.drop(e, false) {
			r.table.saveDeadlinesOf(e.key)
			r.drop(e, true)
		}
	}
}

// drop takes a victim's value out of memory. It returns false if the disk should first learn its deadline.
// A pinned victim is spared, and tracked again when it is settled.
func (r *era[K, V]) drop(e *entry[K, V], force bool) bool {
	s := r.lockShard(r.table.hash(e.key))
	defer s.mu.Unlock()
	head := e.head.Load()
	switch {
	case !head.resident() || e.pinnedLocked() || !force && r.policy.Tracks(e):
		return true
	case head.stored.Bytes == 0:
		r.loseLocked(s, e, Evicted)
	case head.extended() && !force:
		return false
	default:
		r.table.stats.add(evictions, 1)
		r.replaceLocked(s, e, &version[V]{traits: unreadTraits, stamp: head.stamp, touched: head.touched})
	}
	r.settleLocked(s, e)
	return true
}

// loseLocked takes away a value, which is not a change to its key. Snapshots that have it keep it.
// The caller must settle e.
func (r *era[K, V]) loseLocked(s *shard[K, V], e *entry[K, V], cause EventKind) {
	t, head := r.table, e.head.Load()
	ghost := &version[V]{traits: absentTraits, stamp: head.stamp, touched: head.touched}
	if r.needed(head, endOfTime) {
		ghost.stamp = participant.Tick()
		if len(head.tags) > 0 {
			ghost.traits = &traits{kind: absent, tags: head.tags}
		}
	}
	r.replaceLocked(s, e, ghost)
	if head.kind != present || r != t.era.Load() {
		return
	}
	switch {
	case !t.live(head):
		cause = Expired
		t.stats.add(expirations, 1)
	case head.stored.Bytes > 0:
		t.stats.add(diskEvictions, 1)
	default:
		t.stats.add(evictions, 1)
	}
	t.post(cause, e.key, head, head)
}

// expiryTick is how late expired entries may be removed, so that they go in batches.
const expiryTick = int64(250 * time.Millisecond)

func roundUp(deadline int64) int64 { return (deadline + expiryTick - 1) / expiryTick * expiryTick }

// expire removes the expired values that are only in memory.
func (t *Table[K, V]) expire() {
	r, now := t.era.Load(), t.engine.now()
	for s := range r.lockedShards() {
		for len(s.timers) > 0 && s.timers[0].at <= now {
			first := &s.timers[0]
			if deadline := first.traits.deadline.Load(); deadline > now {
				first.at = deadline
				heap.Fix(&s.timers, 0)
			} else {
				e := first.entry
				r.loseLocked(s, e, Expired)
				r.settleLocked(s, e)
			}
		}
		if len(s.timers) > 0 {
			t.expiry.by(roundUp(s.timers[0].at))
		}
	}
	t.Events.Kick()
}

// timers is a heap of deadlines. A read moves a deadline without a lock, so each is checked when it is due.
type timers[K comparable, V any] []timer[K, V]

type timer[K comparable, V any] struct {
	at     int64
	entry  *entry[K, V]
	traits *traits
}

// add and remove stand in for heap.Push and heap.Remove, which would box the timer.
func (h *timers[K, V]) add(e *entry[K, V], t *traits) {
	t.timer = len(*h)
	*h = append(*h, timer[K, V]{t.deadline.Load(), e, t})
	heap.Fix(h, t.timer)
}

func (h *timers[K, V]) remove(t *traits) {
	place, last := t.timer, len(*h)-1
	h.Swap(place, last)
	(*h)[last], *h = timer[K, V]{}, (*h)[:last]
	if last == 0 && cap(*h) > reclaimBatch {
		*h = nil
	} else if place < last {
		heap.Fix(h, place)
	}
}

func (h *timers[K, V]) Len() int           { return len(*h) }
func (h *timers[K, V]) Less(i, j int) bool { return (*h)[i].at < (*h)[j].at }
func (h *timers[K, V]) Push(any)           { panic("use add") }
func (h *timers[K, V]) Pop() any           { panic("use remove") }

func (h *timers[K, V]) Swap(i, j int) {
	all := *h
	all[i], all[j] = all[j], all[i]
	all[i].traits.timer, all[j].traits.timer = i, j
}
