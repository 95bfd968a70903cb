package mvcc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

// loaderGrace is how long anyone waits for a loader to return once its context has ended.
const loaderGrace = 250 * time.Millisecond

var errLoaderExited = fmt.Errorf("%w: it ended its goroutine", ErrPanic)

type loadState uint8

const (
	loadWaiting  loadState = iota // for the load that has its keys
	loadRunning                   // the loader has been called
	loadAnswered                  // in time, and the answers are being kept
	loadEnded                     // its keys are free, though the loader may not have returned
)

// sharedLoad is one call of a loader. It runs outside every transaction, and outlasts any one of those who
// wait for it.
type sharedLoad[K comparable, V any] struct {
	ctx     context.Context // has the values of its first caller's
	loader  *Loader[K, V]
	refresh bool
	done    chan struct{} // closed once err and the flights' answers are final
	wake    func()        // closes done, once

	// These change under the table's flightsMu.
	flights   []*flight[K, V]
	state     loadState
	start     ticket
	began     int64
	cancel    context.CancelCauseFunc // the loader's context
	waiters   int                     // one for each key that each caller waits for
	detached  bool
	abandoned bool
	err       error
}

// unawaitedLoads counts a table's calls of loaders that no caller waits for. MaxDetachedLoads limits each count.
type unawaitedLoads struct {
	detached  int           // go on, so that their answers are kept
	abandoned int           // have yet to return, though their contexts have ended
	room      chan struct{} // closed when abandoned falls below the limit, if anyone waits for that
}

func newSharedLoad[K comparable, V any](ctx context.Context, loader *Loader[K, V]) *sharedLoad[K, V] {
	done := make(chan struct{})
	return &sharedLoad[K, V]{
		ctx: Detach(context.WithoutCancel(ctx)), loader: loader, done: done, wake: sync.OnceFunc(func() { close(done) }),
	}
}

func (l *sharedLoad[K, V]) add(key K) *flight[K, V] {
	f := &flight[K, V]{load: l, key: key}
	l.flights = append(l.flights, f)
	return f
}

// lockToLoad locks flightsMu, unless too many abandoned loaders are still running. It gives them a moment
// first, since many may have been cancelled together and be about to return.
func (t *Table[K, V]) lockToLoad(ctx context.Context) error {
	t.flightsMu.Lock()
	u := &t.unawaited
	if u.abandoned < t.engine.MaxDetachedLoads {
		return nil
	}
	if u.room == nil {
		u.room = make(chan struct{})
	}
	room := u.room
	t.flightsMu.Unlock()
	select {
	case <-room:
		t.flightsMu.Lock()
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(loaderGrace):
		return t.fail(fmt.Errorf("%w: %d calls of its loader have not returned although their contexts have ended; "+
			"make the loader obey its context, or raise ManagerConfig.MaxDetachedLoads", ErrLimit, t.engine.MaxDetachedLoads))
	}
}

func (t *Table[K, V]) countDetachedLocked(l *sharedLoad[K, V], detached bool) {
	switch {
	case l.detached == detached:
	case detached:
		t.unawaited.detached++
	default:
		t.unawaited.detached--
	}
	l.detached = detached
}

func (t *Table[K, V]) countAbandonedLocked(l *sharedLoad[K, V], abandoned bool) {
	u := &t.unawaited
	switch {
	case l.abandoned == abandoned:
	case abandoned:
		u.abandoned++
	default:
		u.abandoned--
	}
	l.abandoned = abandoned
	if u.room != nil && u.abandoned < t.engine.MaxDetachedLoads {
		close(u.room)
		u.room = nil
	}
}

// detachLocked lets a load go on without callers, or cancels it if too many do. A cancelled one keeps its
// keys until it returns or times out, so that they still have one load each.
func (t *Table[K, V]) detachLocked(l *sharedLoad[K, V]) {
	if t.unawaited.detached < t.engine.MaxDetachedLoads {
		t.countDetachedLocked(l, true)
		return
	}
	l.cancel(nil)
	t.countAbandonedLocked(l, true)
}

// startLocked calls the loader of a load whose flights are the table's running ones.
func (t *Table[K, V]) startLocked(l *sharedLoad[K, V]) {
	e := t.engine
	if len(l.flights) > 0 {
		l.err = e.addLoad()
	}
	if len(l.flights) == 0 || l.err != nil {
		t.endLocked(l)
		l.wake()
		return
	}
	e.history.begin(&l.start, endOfTime)
	limit, expire := context.WithTimeout(l.ctx, e.LoadTimeout)
	ctx, cancel := participant.WithSharedLoad(limit)
	l.state, l.began, l.cancel = loadRunning, e.now(), cancel
	go func() {
		forget := sync.OnceFunc(e.loads.Done)
		defer forget()
		defer expire()
		defer context.AfterFunc(e.ctx, expire)()
		defer context.AfterFunc(limit, func() {
			t.abandon(l)
			if e.Err() == nil {
				forget() // it has had its time, so Close gives it no more
			}
		})()
		t.run(ctx, l)
	}()
}

func (t *Table[K, V]) run(ctx context.Context, l *sharedLoad[K, V]) {
	keys := make([]K, len(l.flights))
	for i, f := range l.flights {
		keys[i] = f.key
	}
	var answers []answer[V]
	err := errLoaderExited
	defer func() {
		defer l.wake() // after the synchronous listeners
		t.keep(t.takeAnswers(ctx, l, answers, err))
		t.flightsMu.Lock()
		t.endLocked(l)
		t.flightsMu.Unlock()
		t.tidy(l.ctx)
	}()
	answers, err = t.callLoader(ctx, keys, l.loader)
}

// takeAnswers follows the loader's return, and returns what to keep. That is nothing if its context had ended.
func (t *Table[K, V]) takeAnswers(ctx context.Context, l *sharedLoad[K, V], answers []answer[V], err error) (fills []fill[K, V]) {
	t.flightsMu.Lock()
	t.countAbandonedLocked(l, false)
	if l.state != loadRunning {
		t.flightsMu.Unlock()
		return nil
	}
	if ctx.Err() != nil {
		err = t.abandonedErr(context.Cause(ctx))
	}
	l.state, l.err = loadAnswered, err
	for i := 0; i < len(answers) && err == nil; i++ {
		f := l.flights[i]
		if f.answer = answers[i]; !f.inDoubt && (f.answer.version != nil || l.refresh) {
			fills = append(fills, fill[K, V]{f.key, load[V]{f.answer.draft, l.start.stamp, l.refresh}})
		}
	}
	if ctx.Err() != nil {
		t.endLocked(l) // nobody may join a load that was cancelled
	}
	t.flightsMu.Unlock()
	t.report(l)
	return fills
}

// abandon releases a load's callers and keys, at its timeout or at Close, whatever its goroutine is doing.
func (t *Table[K, V]) abandon(l *sharedLoad[K, V]) {
	t.flightsMu.Lock()
	running := l.state == loadRunning
	if running {
		l.err = t.abandonedErr(context.DeadlineExceeded)
		t.countAbandonedLocked(l, true)
	}
	t.endLocked(l)
	t.flightsMu.Unlock()
	if running {
		t.report(l)
	}
	l.wake()
}

func (t *Table[K, V]) abandonedErr(cause error) error {
	switch closed := t.engine.Err(); {
	case closed != nil:
		return fmt.Errorf("cache %q: loading: %w: %w", t.name, context.Canceled, closed)
	case errors.Is(cause, context.DeadlineExceeded):
		return fmt.Errorf("cache %q: loading: abandoned after %v (ManagerConfig.LoadTimeout): %w", t.name, t.engine.LoadTimeout, cause)
	}
	return fmt.Errorf("cache %q: loading: %w", t.name, cause)
}

// report counts a load whose result is final.
func (t *Table[K, V]) report(l *sharedLoad[K, V]) {
	t.countLoad(l.began, l.err)
	if l.err != nil && l.refresh && t.engine.Err() == nil {
		t.Events.Logger.WarnContext(l.ctx, "a refresh failed, and the old value stays", "error", l.err)
	}
}

// addLoad has Close wait a moment for a load, unless the engine is closed.
func (e *Engine) addLoad() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	err := e.Err()
	if err == nil {
		e.loads.Add(1)
	}
	return err
}

// awaitLoads gives the loaders that Close has cancelled a moment to return.
func (e *Engine) awaitLoads() {
	done := make(chan struct{})
	go func() {
		e.loads.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(loaderGrace):
		e.Logger.Warn("a loader ignores the end of its context, and outlives its cache manager")
	}
}
