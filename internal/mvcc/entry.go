package mvcc

import (
	"slices"
	"sort"
	"sync/atomic"

	"github.com/xacache/xacache/internal/eviction"
	"github.com/xacache/xacache/internal/lock"
)

// entry is a key in memory. It changes under its shard's mutex, and a hit reads it without.
type entry[K comparable, V any] struct {
	key K
	eviction.Node
	head    atomic.Pointer[version[V]] // nil only while a new entry is pinned
	control atomic.Pointer[control[V]]
}

// control is what an entry needs only for a while. Shards recycle it, so without the mutex only guard may
// be read, and may by then be another key's.
type control[V any] struct {
	guard   atomic.Pointer[Branch] // holds the lock, and will change the key if it commits
	lock    lock.Lock
	pins    int       // callers that use the entry while the mutex is released
	past    []past[V] // oldest first
	retired bool      // listed for reclaiming
}

// past is a version that some snapshot may need.
type past[V any] struct {
	*version[V]
	until Stamp
}

func (e *entry[K, V]) guard() *Branch {
	if c := e.control.Load(); c != nil {
		return c.guard.Load()
	}
	return nil
}

func (e *entry[K, V]) pinnedLocked() bool {
	c := e.control.Load()
	return c != nil && (c.pins > 0 || !c.lock.Idle())
}

// pastAtLocked returns the replaced version that a snapshot sees, or nil if the key had no value then.
func (e *entry[K, V]) pastAtLocked(snapshot Stamp) *version[V] {
	c := e.control.Load()
	if c == nil {
		return nil
	}
	i := sort.Search(len(c.past), func(i int) bool { return c.past[i].until > snapshot })
	if i == len(c.past) || c.past[i].stamp > snapshot {
		return nil
	}
	return c.past[i].version
}

// prune drops the versions that ended before every live snapshot.
func (c *control[V]) prune(h *history) {
	oldest := Stamp(h.oldestSnapshot.Load())
	switch needed := slices.IndexFunc(c.past, func(p past[V]) bool { return p.until > oldest }); {
	case needed < 0:
		c.past = nil
	case needed > 0:
		clear(c.past[:needed])
		c.past = c.past[needed:]
	}
}
