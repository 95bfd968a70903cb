package cachespec

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/xacache/xacache/xa"
)

// gate is closed to the misses of a key while one of them makes the result. They then look in the cache
// again, and never take the result from its maker, so all that they can get is what was fit to store.
//
// A maker runs on its caller's goroutine and cannot be stopped. If it takes too long, one waiter becomes the
// maker in its place, and the others go on waiting for whichever of the two finishes first.
type gate struct {
	opened chan struct{}

	mu sync.Mutex
	// maker is the latest one.
	maker *maker
	// ending is set once, before the gate opens.
	ending ending
}

// maker is one attempt to make the result that a gate waits for.
type maker struct {
	gate  *gate
	tx    xa.Transaction
	began time.Time
}

// ending is how a maker finished, which tells the waiters what to do next.
type ending uint8

const (
	stillMaking ending = iota
	// finished means that the result is stored, or that the next attempt may be.
	finished
	// futile means that the next result is unlikely to be stored either, so each waiter makes its own.
	futile
	// abandoned means that the maker was cancelled or timed out, which says nothing about the result.
	abandoned
)

var errStalled = fmt.Errorf("cachespec: every attempt to make this result has stalled; if it needs longer, raise cache.ManagerConfig.LoadTimeout: %w",
	context.DeadlineExceeded)

// newMaker returns the first maker of a new gate.
func newMaker(ctx context.Context) *maker {
	g := &gate{opened: make(chan struct{})}
	g.maker = &maker{g, xa.FromContext(ctx), time.Now()}
	return g.maker
}

func (g *gate) latest() *maker {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.maker
}

// await waits until the gate opens, or until the caller is to replace a maker that has run for the given
// time. Only then does it return a maker.
func (g *gate) await(ctx context.Context, replaceAfter time.Duration, deadline time.Time) (*maker, error) {
	for time.Now().Before(deadline) {
		current := g.latest()
		select {
		case <-g.opened:
			return nil, nil
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(min(time.Until(current.began.Add(replaceAfter)), time.Until(deadline))):
		}
		if time.Since(current.began) < replaceAfter {
			continue
		}
		if own := g.replace(ctx, current); own != nil {
			return own, nil
		}
	}
	return nil, errStalled
}

// replace returns nil if the gate has opened, or another waiter was first.
func (g *gate) replace(ctx context.Context, old *maker) *maker {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.maker != old || g.ending != stillMaking {
		return nil
	}
	g.maker = &maker{g, xa.FromContext(ctx), time.Now()}
	return g.maker
}

// end opens the fill's gate, unless that has been done, or the fill was abandoned after it was replaced.
func (f *fill) end(how ending) {
	g := f.maker.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ending != stillMaking || how == abandoned && g.maker != f.maker {
		return
	}
	if f.isGated() {
		f.into.gates.Delete(f.key)
	}
	g.ending = how
	close(g.opened)
}

func (f *fill) isGated() bool {
	current, _ := f.into.gates.Load(f.key)
	return current == f.maker.gate
}
