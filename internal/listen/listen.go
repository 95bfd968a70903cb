// Package listen delivers events to listeners: once, in the order posted, and one at a time for each.
//
// Posting only queues, so it can be done under the lock that orders the events. Once its locks are released
// the poster calls Flush, which is where a listener runs, or holds its posters back.
package listen

import (
	"cmp"
	"context"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Kind is a set of kinds of event.
type Kind uint32

// Config describes a listener.
type Config[E any] struct {
	Kinds  Kind
	Handle func(context.Context, E)
	// Synchronous makes Flush wait until the queue is empty. Otherwise it waits until there is room.
	Synchronous bool
	// Room is how many events may be queued. It is exceeded by those whose posters have yet to flush,
	// unless the listener drops events or has made a Flush run out of patience.
	Room         int
	DropWhenFull bool
}

// Hub is a set of listeners. Set its exported fields before use.
type Hub[E any] struct {
	Logger   *slog.Logger
	Patience time.Duration                         // bounds each wait for a listener
	Detach   func(context.Context) context.Context // makes a listener's context from a poster's
	OnDrop   func()

	wanted    atomic.Uint32
	listeners atomic.Pointer[[]*listener[E]]
	mu        sync.Mutex // for changes to both
}

// Wants reports whether any listener is registered for one of the kinds.
func (h *Hub[E]) Wants(kinds Kind) bool { return Kind(h.wanted.Load())&kinds != 0 }

// Add registers a listener. After remove it gets no more events than the one that it may be handling.
func (h *Hub[E]) Add(config Config[E]) (remove func()) {
	l := &listener[E]{Config: config, hub: h}
	h.change(func(all []*listener[E]) []*listener[E] { return append(all, l) })
	return func() {
		h.change(func(all []*listener[E]) []*listener[E] {
			return slices.DeleteFunc(all, func(other *listener[E]) bool { return other == l })
		})
		l.stop()
	}
}

func (h *Hub[E]) change(edit func([]*listener[E]) []*listener[E]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	all := edit(slices.Clone(h.all()))
	var wanted Kind
	for _, l := range all {
		wanted |= l.Kinds
	}
	h.listeners.Store(&all)
	h.wanted.Store(uint32(wanted))
}

func (h *Hub[E]) all() []*listener[E] {
	if all := h.listeners.Load(); all != nil {
		return *all
	}
	return nil
}

// Post queues an event. It neither waits nor runs a listener.
func (h *Hub[E]) Post(kind Kind, event E) { h.post(kind, event, false) }

// Offer is Post for a poster that cannot be held back. A listener whose queue is full misses the event.
func (h *Hub[E]) Offer(kind Kind, event E) { h.post(kind, event, true) }

func (h *Hub[E]) post(kind Kind, event E, dropWhenFull bool) {
	for _, l := range h.all() {
		if l.Kinds&kind != 0 {
			l.post(event, dropWhenFull)
		}
	}
}

// Flush has the events posted so far delivered.
func (h *Hub[E]) Flush(ctx context.Context) {
	for _, l := range h.all() {
		l.flush(ctx)
	}
}

// Kick has them delivered in the background.
func (h *Hub[E]) Kick() {
	for _, l := range h.all() {
		l.mu.Lock()
		l.kickLocked()
		l.mu.Unlock()
	}
}

// Close is CloseBy with the hub's patience.
func (h *Hub[E]) Close() { h.CloseBy(time.Now().Add(h.Patience)) }

// CloseBy lets the listeners work through their queues until the deadline, and removes them. The events that
// are left count as dropped.
func (h *Hub[E]) CloseBy(deadline time.Time) {
	h.Kick()
	for _, l := range h.all() {
		l.drain(deadline)
		l.stop()
	}
	h.change(func([]*listener[E]) []*listener[E] { return nil })
}

// insideKey marks a listener's context. A call made with it must not wait for a listener.
type insideKey struct{}

type listener[E any] struct {
	Config[E]
	hub *Hub[E]

	mu         sync.Mutex
	queue      []E
	posted     int64     // handled <= posted
	handled    int64     // the queue and the event in hand make up the difference
	owed       int64     // how far a poster that is delivering must go
	delivering bool      // some goroutine has the turn
	stalled    bool      // a wait ran out, and the listener has not caught up since
	stopped    bool      // removed from the hub
	waiters    []waiter  // in the order of their goals
	handledAt  time.Time // of the last event for which anyone waited
}

func (l *listener[E]) post(event E, dropWhenFull bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.stopped:
	case len(l.queue) >= l.Room && (dropWhenFull || l.DropWhenFull || l.stalled):
		l.hub.OnDrop()
	default:
		l.queue = append(l.queue, event)
		l.posted++
	}
}

func (l *listener[E]) flush(ctx context.Context) {
	inside := ctx.Value(insideKey{}) != nil
	l.mu.Lock()
	defer l.mu.Unlock()
	goal := l.posted
	if !l.Synchronous {
		l.kickLocked()
		goal -= int64(l.Room)
		if l.DropWhenFull {
			return
		}
	}
	switch {
	case l.handled >= goal:
	case !l.delivering:
		l.delivering, l.owed = true, goal
		l.deliverLocked(ctx, &l.owed)
	case inside:
		l.owed = goal
	case !l.stalled:
		l.awaitLocked(goal)
	}
}

func (l *listener[E]) kickLocked() {
	if l.delivering || len(l.queue) == 0 {
		return
	}
	l.delivering = true
	go func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.deliverLocked(context.Background(), &l.posted)
	}()
}

// deliverLocked uses the turn until the goal is reached, and leaves the rest to the background.
func (l *listener[E]) deliverLocked(ctx context.Context, goal *int64) {
	defer func() { // also if the listener ends its goroutine
		l.delivering = false
		if len(l.queue) == 0 {
			l.queue, l.stalled = nil, false
		}
		l.kickLocked()
	}()
	ctx = context.WithValue(l.hub.Detach(ctx), insideKey{}, true)
	for l.handled < *goal && len(l.queue) > 0 {
		event := l.queue[0]
		clear(l.queue[:1])
		l.queue = l.queue[1:]
		l.handleLocked(ctx, event)
	}
}

func (l *listener[E]) handleLocked(ctx context.Context, event E) {
	l.mu.Unlock()
	defer func() {
		if cause := recover(); cause != nil {
			l.hub.Logger.ErrorContext(ctx, "a listener panicked", "panic", cause, "stack", string(debug.Stack()))
		}
		l.mu.Lock()
		l.handled++
		l.signalLocked()
	}()
	l.Handle(ctx, event)
}

// waiter waits until its listener has handled that many events.
type waiter struct {
	goal    int64
	reached chan struct{}
}

// reachedLocked returns a channel that is closed once handled has reached goal, or the listener has stopped.
func (l *listener[E]) reachedLocked(goal int64) <-chan struct{} {
	place, found := slices.BinarySearchFunc(l.waiters, goal, func(w waiter, goal int64) int { return cmp.Compare(w.goal, goal) })
	if !found {
		l.waiters = slices.Insert(l.waiters, place, waiter{goal, make(chan struct{})})
	}
	return l.waiters[place].reached
}

// awaitLocked waits for handled to reach goal, or until the listener has spent the hub's patience on one event.
func (l *listener[E]) awaitLocked(goal int64) {
	for since := time.Now(); l.handled < goal && !l.stopped; {
		if l.handledAt.After(since) {
			since = l.handledAt
		}
		left := l.hub.Patience - time.Since(since)
		if left <= 0 {
			l.stalled = true
			l.mu.Unlock()
			l.hub.Logger.Warn("a listener is stalled; events that overflow its queue are dropped until it catches up")
			l.mu.Lock()
			return
		}
		l.sleepLocked(goal, left)
	}
}

func (l *listener[E]) sleepLocked(goal int64, longest time.Duration) {
	reached := l.reachedLocked(goal)
	l.mu.Unlock()
	defer l.mu.Lock()
	select {
	case <-reached:
	case <-time.After(longest):
	}
}

func (l *listener[E]) drain(deadline time.Time) {
	l.mu.Lock()
	for l.handled < l.posted && !l.stopped && time.Now().Before(deadline) {
		l.sleepLocked(l.posted, time.Until(deadline))
	}
	unfinished, dropped := l.handled < l.posted && !l.stopped, len(l.queue)
	l.queue = nil
	l.mu.Unlock()
	if unfinished {
		l.hub.Logger.Warn("a listener did not finish its queue before it was closed", "dropped", dropped)
	}
	for range dropped {
		l.hub.OnDrop()
	}
}

// signalLocked wakes only those whose goal is reached, so that n waiters cost n wake-ups.
func (l *listener[E]) signalLocked() {
	if len(l.waiters) > 0 {
		l.handledAt = time.Now()
	}
	for len(l.waiters) > 0 && (l.waiters[0].goal <= l.handled || l.stopped) {
		close(l.waiters[0].reached)
		l.waiters = l.waiters[1:]
	}
}

func (l *listener[E]) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped, l.queue = true, nil
	l.signalLocked()
}
