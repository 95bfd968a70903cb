// Package coarse bounds the time from above, for less than it costs to read a clock.
//
// A clock's reading waits for every earlier instruction, so a run of cache hits can no longer overlap their trips
// to memory. The processor's cycle counter can be read without that. Unlike a flag that a timer sets, it also runs
// while the process is stopped.
package coarse

import (
	"sync/atomic"
	"time"
)

const (
	// slack is how far a bound may be ahead of the clock.
	slack = time.Millisecond
	// windowTicks pass within slack on any counter of 100 MHz or more, so none needs calibrating.
	windowTicks = 100_000
)

// Bound remembers a recent reading of one clock. Its zero value is ready.
type Bound struct {
	readAt atomic.Uint64 // the counter, just before a reading that limit is at least slack ahead of
	limit  atomic.Int64
}

// Before reports whether a clock, in nanoseconds, has yet to reach deadline. The answer is exact.
func (b *Bound) Before(deadline int64, clock func() int64) bool {
	if !hasCounter {
		return clock() < deadline
	}
	// Unsigned, so a counter that went back is far outside the window.
	now := ticks()
	if now-b.readAt.Load() < windowTicks && b.limit.Load() < deadline {
		return true
	}
	reading := clock()
	limit := reading + int64(slack)
	for old := b.limit.Load(); old < limit && !b.limit.CompareAndSwap(old, limit); {
		old = b.limit.Load()
	}
	b.readAt.Store(now)
	return reading < deadline
}
