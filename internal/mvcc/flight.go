package mvcc

import (
	"context"
	"fmt"
)

// flight is one key's place in a shared load.
type flight[K comparable, V any] struct {
	*sharedLoad[K, V]
	index int
}

// sharedLoad runs outside every transaction, and outlasts any one of those who wait for it.
type sharedLoad[K comparable, V any] struct {
	keys   []K
	loader *Loader[K, V]
	start  ticket
	done   chan struct{}

	answers []answer[V]
	err     error
}

func (t *Table[K, V]) loadShared(ctx context.Context, keys []K, loader *Loader[K, V], values map[K]V) error {
	flights := make(map[K]*flight[K, V], len(keys))
	own := &sharedLoad[K, V]{loader: loader, done: make(chan struct{})}
	t.engine.history.begin(&own.start, endOfTime)
	t.flightsMu.Lock()
	for _, key := range keys {
		f := t.flights[key]
		if v, touched := t.peek(key); v != nil { // a load has just landed
			if v.kind == present {
				values[key] = v.value
			}
			continue
		} else if f == nil || t.overtaken(f.sharedLoad, touched) {
			f = t.boardLocked(own, key)
		}
		flights[key] = f
	}
	t.flightsMu.Unlock()
	t.launch(ctx, own, false)

	for key, f := range flights {
		select {
		case <-f.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if f.err != nil {
			return f.err
		}
		if a := f.answers[f.index]; a.found {
			values[key] = a.value
		}
	}
	return nil
}

// peek returns a key's touch, and its version if that was loaded and is good. A guarded key is being touched.
func (t *Table[K, V]) peek(key K) (loaded *version[V], touched Stamp) {
	veil, r := t.engine.readVeil(), t.era.Load()
	s := r.lockShard(t.hash(key))
	defer s.mu.Unlock()
	e := r.lookup(key)
	if r.guard.Load() != nil || e != nil && e.guard() != nil {
		return nil, endOfTime
	}
	if veil != nil && t.veiled(veil, key, t.tagsInMemory(key)) {
		return nil, endOfTime
	}
	if e != nil && !t.hasDirtyWrites() {
		if v := r.visibleLocked(e, view{}); v != nil && v.loaded {
			loaded = v
		}
	}
	return loaded, r.touchedLocked(s, e)
}

// overtaken reports whether a commit may have changed what a load is reading.
func (t *Table[K, V]) overtaken(l *sharedLoad[K, V], touched Stamp) bool {
	veil := t.engine.readVeil()
	return touched > l.start.stamp || t.engine.Local.Unsettled() ||
		(t.Tags != nil || l.loader.SetsTags) && (veil != nil && veil.hasTags || t.engine.tags.anyTouchedSince(l.start.stamp))
}

func (t *Table[K, V]) boardLocked(l *sharedLoad[K, V], key K) *flight[K, V] {
	f := &flight[K, V]{l, len(l.keys)}
	l.keys = append(l.keys, key)
	t.flights[key] = f
	return f
}

// launch starts a load that has a ticket.
func (t *Table[K, V]) launch(ctx context.Context, l *sharedLoad[K, V], refresh bool) {
	e := t.engine
	if len(l.keys) > 0 {
		e.mu.Lock()
		if l.err = e.Err(); l.err == nil {
			e.loads.Go(func() { t.fly(ctx, l, refresh) })
			e.mu.Unlock()
			return
		}
		e.mu.Unlock()
		t.land(l)
	}
	e.history.end(&l.start, nil)
	close(l.done)
}

var errLoaderExited = fmt.Errorf("%w: it ended its goroutine", ErrPanic)

func (t *Table[K, V]) fly(ctx context.Context, l *sharedLoad[K, V], refresh bool) {
	e := t.engine
	ctx = Detach(context.WithoutCancel(ctx))
	loadCtx, cancel := context.WithTimeout(ctx, e.LoadTimeout)
	unwatch := context.AfterFunc(e.ctx, cancel)
	defer func() {
		unwatch()
		cancel()
		t.land(l)
		e.history.end(&l.start, nil)
		t.tidy(ctx)
		close(l.done)
	}()
	l.err = errLoaderExited
	if l.answers, l.err = t.callLoader(loadCtx, l.keys, l.loader); l.err == nil {
		t.keep(fillsOf(l.keys, l.answers, l.start.stamp, refresh))
	} else if refresh && e.Err() == nil {
		t.Events.Logger.WarnContext(ctx, "a refresh failed, and the old value stays", "error", l.err)
	}
}

func (t *Table[K, V]) land(l *sharedLoad[K, V]) {
	t.flightsMu.Lock()
	defer t.flightsMu.Unlock()
	for _, key := range l.keys {
		if f := t.flights[key]; f != nil && f.sharedLoad == l {
			delete(t.flights, key)
		}
	}
}

// refreshIfDue reloads a value in the background. If that fails, it is due again after another period.
func (t *Table[K, V]) refreshIfDue(ctx context.Context, key K, v *version[V], loader *Loader[K, V]) {
	due, now := v.refreshAt.Load(), t.engine.now()
	if due == 0 || due > now || !v.refreshAt.CompareAndSwap(due, after(now, int64(t.RefreshAfterWrite))) {
		return
	}
	l := &sharedLoad[K, V]{loader: loader, done: make(chan struct{})}
	t.engine.history.begin(&l.start, endOfTime)
	t.flightsMu.Lock()
	if t.flights[key] == nil {
		t.boardLocked(l, key)
	}
	t.flightsMu.Unlock()
	t.launch(ctx, l, true)
}
