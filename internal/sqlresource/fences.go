package sqlresource

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/xa"
)

const (
	// maxFences is how many fences may be outstanding before branches are refused a connection. Each stands
	// for a session on the server, so this is far above any max_connections.
	maxFences = 10_000

	// A try at a fence takes up to fenceTimeout, and the pause after it doubles up to lastFencePause.
	fenceTimeout    = 10 * time.Second
	firstFencePause = 20 * time.Millisecond
	lastFencePause  = time.Second

	// primaryMemory is well above the time between two of the monitor's pings.
	primaryMemory = time.Minute
)

// FenceLater ends, in the background, any session that holds the branch's fence lock.
func (r *Resource) FenceLater(xid xa.Xid) { r.fences.add(xid) }

// tryFence fences a session that broke at the given time. One that was on a standby holds no row locks, and a
// standby refuses a fence for good. So a resource that has met nothing else for a while has nothing to do.
func (r *Resource) tryFence(ctx context.Context, xid xa.Xid, broke time.Time) error {
	monitor, began := r.Config.Monitor, time.Now()
	err := r.dialect.Fence(ctx, xid)
	switch {
	case err == nil, monitor.OnlyStandbysSince(broke.Add(-primaryMemory)):
		return nil
	case monitor.OnlyStandbysSince(began):
		// The server may be a standby for good, and a service that only reads there is still ready.
		return health.NeedsOperator(err)
	}
	return err
}

// fences ends the sessions whose connections broke, and which the server may believe to be alive. Such a
// session keeps its row locks for good, so each fence is retried until it is done or the resource closes.
type fences struct {
	try      func(ctx context.Context, xid xa.Xid, since time.Time) error
	limit    int64
	running  context.Context
	stop     context.CancelFunc
	routines sync.WaitGroup
	count    atomic.Int64 // len(outstanding)

	mu          sync.Mutex
	outstanding map[xa.Xid]*fence
}

type fence struct {
	since time.Time
	tried chan struct{} // closed after the first try
	done  chan struct{} // closed after the last
	err   error         // of the latest try; guarded by the mutex
}

func (f *fences) init(try func(context.Context, xa.Xid, time.Time) error) {
	f.try, f.limit, f.outstanding = try, maxFences, map[xa.Xid]*fence{}
	f.running, f.stop = context.WithCancel(context.Background())
}

// add starts the branch's fence, unless that is outstanding. It returns nil after close.
func (f *fences) add(xid xa.Xid) *fence {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.outstanding[xid] == nil && f.running.Err() == nil {
		added := &fence{since: time.Now(), tried: make(chan struct{}), done: make(chan struct{})}
		f.outstanding[xid] = added
		f.count.Add(1)
		f.routines.Go(func() { f.run(xid, added) })
	}
	return f.outstanding[xid]
}

// run has a goroutine of its own, so that a session that will not end holds up no other fence.
func (f *fences) run(xid xa.Xid, one *fence) {
	tried := sync.OnceFunc(func() { close(one.tried) })
	defer tried()
	defer close(one.done)
	for pause := firstFencePause; ; pause = min(2*pause, lastFencePause) {
		ctx, cancel := context.WithTimeout(f.running, fenceTimeout)
		err := f.try(ctx, xid, one.since)
		cancel()

		f.mu.Lock()
		finished := err == nil || f.running.Err() != nil
		if one.err = err; finished {
			delete(f.outstanding, xid)
			f.count.Add(-1)
		}
		f.mu.Unlock()
		if finished {
			return
		}
		tried()
		_ = sleep.For(f.running, pause) // after close, the next try fails at once
	}
}

// awaitTry returns once the fence is done or has failed once, or ctx has ended. The fence may be nil.
func (one *fence) awaitTry(ctx context.Context) {
	if one == nil {
		return
	}
	select {
	case <-one.tried:
	case <-ctx.Done():
	}
}

// await returns nil once the branch has no fence outstanding.
func (f *fences) await(ctx context.Context, xid xa.Xid) error {
	f.mu.Lock()
	one := f.outstanding[xid]
	f.mu.Unlock()
	if one == nil {
		return nil
	}
	select {
	case <-one.done:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("wait for the transaction's broken session to end: %w", ctx.Err())
	}
}

// admit refuses a new session while the backlog is full. No fence is ever dropped to make room.
func (f *fences) admit() error {
	if f.count.Load() >= f.limit {
		return fmt.Errorf("%d broken sessions have yet to be ended, which is the limit; recovery's report says why", f.limit)
	}
	return nil
}

// state is the error of the oldest fence that has failed or is taking long.
func (f *fences) state() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var oldest *fence
	for _, one := range f.outstanding {
		if (one.err != nil || time.Since(one.since) >= cleanupTimeout) && (oldest == nil || one.since.Before(oldest.since)) {
			oldest = one
		}
	}
	if oldest == nil {
		return nil
	}
	const text = "the sessions of %d broken connections may still hold locks"
	if oldest.err == nil {
		return fmt.Errorf(text, len(f.outstanding))
	}
	return fmt.Errorf(text+": %w", len(f.outstanding), oldest.err)
}

// close gives each fence a moment for its first try. What is left falls to the next run's recovery.
func (f *fences) close(ctx context.Context) {
	f.mu.Lock()
	left := slices.Collect(maps.Values(f.outstanding))
	f.mu.Unlock()
	for _, one := range left {
		bounded, cancel := context.WithDeadline(ctx, one.since.Add(cleanupTimeout))
		one.awaitTry(bounded)
		cancel()
	}
	f.mu.Lock()
	f.stop()
	f.mu.Unlock()
	f.routines.Wait()
}
