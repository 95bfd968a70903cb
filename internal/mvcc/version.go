package mvcc

import (
	"math"
	"sync/atomic"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/shelf"
)

// version is one state of a key. Its value and stamps do not change once it is an entry's head.
type version[V any] struct {
	value V
	*traits
	stamp   Stamp // snapshots see it from here on
	touched Stamp // when the key's last change was published; a load or an eviction inherits it
}

// changed returns the stamp of the key's last change, or one a little later.
func (v *version[V]) changed() Stamp { return min(v.stamp, v.touched) }

func (v *version[V]) tagsOrNil() []string {
	if v == nil {
		return nil
	}
	return v.tags
}

type kind uint8

const (
	present  kind = iota
	notFound      // the loader's answer
	absent
	unread // the disk knows
)

// traits are all that most versions do not need. Those share the values below, which never change.
// Times are in Unix nanoseconds, and zero is never.
type traits struct {
	kind       kind
	plain      bool // present, with no deadline to check
	loaded     bool // copied from a database, not written
	memoryOnly bool
	priority   uint8
	sharing    change.Sharing
	weight     uint32
	// tags stay on a version that lost its value while a snapshot needs it, so that an invalidation finds it.
	tags    []string
	written uint64 // the step that wrote it, for dirty readers

	afterWrite, afterAccess int64
	limit                   int64 // reads do not move the deadline past this
	deadline, refreshAt     atomic.Int64

	// These change under the shard's mutex.
	stored shelf.Stub // its record on disk
	timer  int        // its place among the shard's timers, if it is timed
}

var (
	writtenTraits = &traits{kind: present, plain: true}
	loadedTraits  = &traits{kind: present, plain: true, loaded: true}
	absentTraits  = &traits{kind: absent}
	unreadTraits  = &traits{kind: unread}
)

// resident reports whether the version takes a place in the memory limit.
func (t *traits) resident() bool { return t.kind <= notFound }

// timed reports whether a shard's timers expire the version. The disk has an index of its own.
func (t *traits) timed() bool { return t.deadline.Load() != 0 && t.stored.Bytes == 0 }

// extended reports whether reads have moved the deadline past the one on disk.
func (t *traits) extended() bool { return t.stored.Bytes > 0 && t.deadline.Load() != t.stored.Deadline }

func (t *traits) expiredAt(now int64) bool {
	deadline := t.deadline.Load()
	return deadline != 0 && deadline <= now
}

// startClocks is called once, before the version is published.
func (t *traits) startClocks(now, refreshAfter int64) {
	t.limit = after(now, t.afterWrite)
	t.deadline.Store(earlier(t.limit, after(now, t.afterAccess)))
	if t.kind == present {
		t.refreshAt.Store(after(now, refreshAfter))
	}
}

// access restarts the access clock, unless it has run out.
func (t *traits) access(now int64) {
	if t.afterAccess == 0 || t.deadline.Load() == 0 { // a pending value's clocks have not started
		return
	}
	next := earlier(t.limit, after(now, t.afterAccess))
	for old := t.deadline.Load(); now < old && old < next && !t.deadline.CompareAndSwap(old, next); {
		old = t.deadline.Load()
	}
}

// after returns the end of a period, which is never if the period is zero or outlasts the clock.
func after(now, period int64) int64 {
	if period == 0 || period > math.MaxInt64/2-now {
		return 0
	}
	return now + period
}

func earlier(a, b int64) int64 {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}
