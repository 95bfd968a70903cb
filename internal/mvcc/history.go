package mvcc

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

const (
	endOfTime = Stamp(math.MaxUint64)

	// History is reclaimed after reclaimDelay, or at once when a shard has gathered reclaimBatch entries.
	reclaimDelay = 100 * time.Millisecond
	reclaimBatch = 256
)

// The clock starts above zero, which stands for no stamp.
var _ = participant.Tick()

// history knows how far back the live branches and loads can look.
type history struct {
	// horizon is no later than the start of any of them, and may be out of date.
	horizon atomic.Uint64
	// Every live snapshot lies between these.
	oldestSnapshot, newestSnapshot atomic.Uint64

	reclaimedFor [2]Stamp // the horizon and the oldest snapshot of the last pass

	mu        sync.Mutex
	starts    tickets
	snapshots tickets // in the order of their stamps
}

// ticket is a place in a list of stamps.
type ticket struct {
	stamp      Stamp
	listed     bool
	prev, next *ticket
}

type tickets struct{ first, last *ticket }

func (l *tickets) add(t *ticket, stamp Stamp) {
	t.stamp, t.listed, t.prev = stamp, true, l.last
	if l.last == nil {
		l.first = t
	} else {
		l.last.next = t
	}
	l.last = t
}

func (l *tickets) remove(t *ticket) {
	if !t.listed {
		return
	}
	if t.prev == nil {
		l.first = t.next
	} else {
		t.prev.next = t.next
	}
	if t.next == nil {
		l.last = t.prev
	} else {
		t.next.prev = t.prev
	}
	t.listed, t.prev, t.next = false, nil, nil
}

// begin keeps the touches since began, or since now if that is earlier, until end.
func (h *history) begin(start *ticket, began Stamp) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.starts.add(start, min(began, participant.Now()))
}

// snapshot keeps the present versions until end.
func (h *history) snapshot(t *ticket) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// Widened before the clock is read, so that a writer who misses this has a stamp within the snapshot.
	h.newestSnapshot.Store(uint64(endOfTime))
	if h.snapshots.first == nil {
		h.oldestSnapshot.Store(0)
	}
	h.snapshots.add(t, participant.Now())
	h.boundSnapshotsLocked()
}

// end takes back the tickets. The second may be nil.
func (h *history) end(start, snapshot *ticket) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.starts.remove(start)
	if snapshot != nil && snapshot.listed {
		h.snapshots.remove(snapshot)
		h.boundSnapshotsLocked()
	}
}

func (h *history) boundSnapshotsLocked() {
	if h.snapshots.first == nil {
		h.oldestSnapshot.Store(uint64(endOfTime))
		return
	}
	h.oldestSnapshot.Store(uint64(h.snapshots.first.stamp))
	h.newestSnapshot.Store(uint64(h.snapshots.last.stamp))
}

// needs reports whether a live snapshot may lie in [from, until).
func (h *history) needs(from, until Stamp) bool {
	return Stamp(h.oldestSnapshot.Load()) < until && Stamp(h.newestSnapshot.Load()) >= from
}

func (h *history) passed(stamp Stamp) bool { return uint64(stamp) <= h.horizon.Load() }

// advance moves the horizon up to limit, or as near as the tickets allow.
func (h *history) advance(limit Stamp) Stamp {
	limit = h.oldest(limit)
	h.horizon.Store(uint64(limit))
	return limit
}

// oldest returns the earliest of limit and the live starts.
func (h *history) oldest(limit Stamp) Stamp {
	h.mu.Lock()
	defer h.mu.Unlock()
	for t := h.starts.first; t != nil; t = t.next {
		limit = min(limit, t.stamp)
	}
	return limit
}

func (e *Engine) reclaimHistory() {
	h := &e.history
	now := participant.Now()
	bounds := [2]Stamp{h.advance(e.Local.Oldest()), Stamp(h.oldestSnapshot.Load())}
	leftover := true
	if heldBack := bounds[0] < now && bounds == h.reclaimedFor; !heldBack {
		h.reclaimedFor = bounds
		leftover = e.tags.reclaim(h)
		for _, t := range e.allTables() {
			leftover = t.reclaim() || leftover
		}
	}
	if leftover {
		e.reclaim.soon(reclaimDelay)
	}
}
