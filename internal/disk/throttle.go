package disk

import (
	"sync"
	"sync/atomic"
)

// maxSublevels is how deep level 0 may get before writers wait for compaction. It is pebble's default.
const maxSublevels = 12

// throttle holds writers back while compaction lags. Pebble's own stall ends only when a compaction
// succeeds, which one that cannot read its input never does. This one also ends when the store stops.
type throttle struct {
	clear atomic.Bool // level 0 was shallow enough, and has not changed since

	mu      sync.Mutex
	changed chan struct{} // closed by the next flush or compaction; nil if no one has asked
}

// reshaped notes the end of a flush or compaction. Pebble calls it with its own mutex held.
func (t *throttle) reshaped() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clear.Store(false)
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

func (t *throttle) nextChange() chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.changed == nil {
		t.changed = make(chan struct{})
	}
	return t.changed
}

// clearUntil lets writers through until changed is closed, which it may be already.
func (t *throttle) clearUntil(changed chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clear.Store(t.changed == changed)
}

// awaitRoom returns nil once level 0 can take more writes, or the reason that the store stopped.
func (db *DB) awaitRoom() error {
	for !db.throttle.clear.Load() {
		changed := db.throttle.nextChange()
		if db.pebble.Metrics().Levels[0].Sublevels < maxSublevels {
			db.throttle.clearUntil(changed)
			return nil
		}
		select {
		case <-changed:
		case <-db.state.stopping:
			return db.Err()
		}
	}
	return nil
}
