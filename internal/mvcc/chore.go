package mvcc

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// chore is background work that runs when asked, one run at a time. An idle one has no goroutine or timer.
type chore struct {
	engine *Engine
	work   func()
	due    atomic.Int64 // of the next run; math.MaxInt64 if none

	mu      sync.Mutex
	timer   *time.Timer
	stopped bool
	running chan struct{} // closed when the run ends; nil between runs
}

func (c *chore) init(engine *Engine, work func()) {
	c.engine, c.work = engine, work
	c.due.Store(math.MaxInt64)
}

// by has a run start at the given time, or earlier.
func (c *chore) by(deadline int64) {
	if c.due.Load() <= deadline {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if deadline < c.due.Load() {
		c.due.Store(deadline)
		c.armLocked()
	}
}

// soon has a run start after delay, unless one is planned already.
func (c *chore) soon(delay time.Duration) {
	if c.due.Load() == math.MaxInt64 {
		c.by(c.engine.now() + int64(delay))
	}
}

// notBefore has the next run start after delay, even if an earlier one is planned.
func (c *chore) notBefore(delay time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.due.Store(c.engine.now() + int64(delay))
	c.armLocked()
}

func (c *chore) armLocked() {
	due := c.due.Load()
	if c.stopped || c.running != nil || due == math.MaxInt64 {
		return
	}
	if delay := time.Duration(due - c.engine.now()); c.timer == nil {
		c.timer = time.AfterFunc(delay, c.run)
	} else {
		c.timer.Reset(delay)
	}
}

func (c *chore) run() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stopped || c.running != nil {
		return
	}
	c.running = make(chan struct{})
	c.due.Store(math.MaxInt64)
	c.mu.Unlock()
	c.work()
	c.mu.Lock()
	close(c.running)
	c.running = nil
	c.armLocked()
}

// stop waits for the run in progress, and prevents any other.
func (c *chore) stop() {
	c.mu.Lock()
	c.stopped = true
	if c.timer != nil {
		c.timer.Stop()
	}
	running := c.running
	c.mu.Unlock()
	if running != nil {
		<-running
	}
}
