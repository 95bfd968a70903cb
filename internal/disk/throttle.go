package disk

import "sync/atomic"

// maxSublevels is how deep level 0 may get before writers wait for compaction. It is pebble's default.
const maxSublevels = 12

// throttle holds writers back while compaction lags. Pebble's own stall ends only when a compaction
// succeeds, which one that cannot read its input never does. This one also ends when the store stops.
type throttle struct {
	room     atomic.Int32  // flushes until level 0 must be measured again: each adds at most a sublevel
	turn     chan struct{} // held by the writer that measures; the others queue for it
	progress chan struct{} // signalled by the end of a compaction
}

func newThrottle() *throttle {
	return &throttle{turn: make(chan struct{}, 1), progress: make(chan struct{}, 1)}
}

// awaitRoom returns nil once level 0 can take more writes, or the reason that the store stopped.
func (db *DB) awaitRoom() error {
	t := db.throttle
	if t.room.Load() > 0 {
		return nil
	}
	t.turn <- struct{}{}
	defer func() { <-t.turn }()
	for t.room.Load() <= 0 {
		if room := maxSublevels - db.pebble.Metrics().Levels[0].Sublevels; room > 0 {
			t.room.Store(room)
			break
		}
		select {
		case <-t.progress:
		case <-db.state.stopping:
			return db.Err()
		}
	}
	return nil
}
