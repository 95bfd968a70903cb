package mvcc

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/xacache/xacache/internal/telemetry"
)

// Loader fetches values from where they really live.
type Loader[K comparable, V any] struct {
	// Load leaves out the keys that have no value.
	Load func(ctx context.Context, keys []K) (map[K]Loaded[V], error)
	// SetsTags says that Load may give options with tags.
	SetsTags bool
}

// Loaded is a loader's answer.
type Loaded[V any] struct {
	Value   V
	Options *Options // nil for the defaults
}

// answer is what was loaded for one key.
type answer[V any] struct {
	draft[V]
	value V
	found bool
}

// Get returns a key's value. It asks the loader, unless that is nil, if there is none.
func (t *Table[K, V]) Get(ctx context.Context, b *Branch, key K, loader *Loader[K, V]) (value V, found bool, err error) {
	seen, need, err := t.lookToLoad(ctx, b, key, loader)
	t.flushReads(ctx)
	if err != nil || need == loadNothing {
		value, found = seen.value()
		return value, found, err
	}
	values := make(map[K]V, 1)
	err = t.load(ctx, b, []K{key}, loader, need, values)
	value, found = values[key]
	return value, found, err
}

// GetAll is Get for distinct keys, with one call of the loader.
func (t *Table[K, V]) GetAll(ctx context.Context, b *Branch, keys []K, loader *Loader[K, V]) (map[K]V, error) {
	values := make(map[K]V, len(keys))
	var missing [loadModes][]K
	reader, done := t.together(b)
	for _, key := range keys {
		seen, need, err := t.lookToLoad(ctx, reader, key, loader)
		if err != nil {
			done()
			return nil, err
		}
		if seen.found() {
			values[key] = seen.version.value
		}
		missing[need] = append(missing[need], key)
	}
	done()
	t.flushReads(ctx)
	for _, mode := range []loadMode{loadMissing, loadInDoubt} {
		if err := t.load(ctx, b, missing[mode], loader, mode, values); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// Load loads the distinct keys that have no value, or with replace all of them, and returns what it found.
func (t *Table[K, V]) Load(ctx context.Context, b *Branch, keys []K, loader *Loader[K, V], replace bool) (map[K]V, error) {
	var wanted []K
	for _, key := range keys {
		seen, err := t.look(ctx, b, key, false)
		if err != nil {
			return nil, err
		}
		if replace || !seen.found() {
			wanted = append(wanted, key)
		}
	}
	mode := loadAfresh
	if replace {
		mode = loadReplacing
	}
	values := make(map[K]V, len(wanted))
	return values, t.load(ctx, b, wanted, loader, mode, values)
}

type loadMode uint8

const (
	loadNothing   loadMode = iota
	loadMissing            // may join a load in flight
	loadAfresh             // may not
	loadReplacing          // nor yields to a value that is there
	loadInDoubt            // is not kept
	loadModes
)

func (t *Table[K, V]) lookToLoad(ctx context.Context, b *Branch, key K, loader *Loader[K, V]) (sighting[K, V], loadMode, error) {
	seen, err := t.look(ctx, b, key, true)
	switch {
	case loader != nil && errors.Is(err, errImpatient):
		t.stats.add(misses, 1)
		return sighting[K, V]{}, loadInDoubt, nil
	case err != nil:
		return sighting[K, V]{}, loadNothing, err
	}
	t.use(key, &seen, FullRead)
	switch {
	case loader == nil:
	case seen.version == nil:
		return seen, loadMissing, nil
	case !seen.version.plain:
		t.refreshIfDue(ctx, key, seen.version, loader)
	}
	return seen, loadNothing, nil
}

// load adds the loader's answers to values.
func (t *Table[K, V]) load(ctx context.Context, b *Branch, keys []K, loader *Loader[K, V], mode loadMode, values map[K]V) error {
	outer, _ := ctx.Value(loadingKey{}).(*loading)
	keys = slices.DeleteFunc(keys, func(key K) bool { return isLoading(outer, t, key) })
	if len(keys) == 0 {
		return nil
	}
	// A loader never waits for another's flight, which might be waiting for its own.
	if b == nil && outer == nil && (mode == loadMissing || mode == loadInDoubt) {
		return t.loadShared(ctx, keys, loader, mode == loadInDoubt, values)
	}
	var step uint64
	if b != nil {
		b.mu.Lock()
		step = b.nextSeqLocked()
		b.mu.Unlock()
	}
	var start ticket
	t.engine.history.begin(&start, endOfTime)
	defer t.engine.history.end(&start, nil)
	if outer != nil {
		// The load that this is part of may be abandoned, and must not hold back the history for good.
		defer context.AfterFunc(ctx, func() { t.engine.history.end(&start, nil) })()
	}
	began := t.engine.now()
	answers, err := t.callLoader(t.callbackContext(ctx), keys, loader)
	t.countLoad(began, err)
	if err != nil {
		return err
	}
	for i, a := range answers {
		if a.found {
			values[keys[i]] = a.value
		}
	}
	switch fills := fillsOf(keys, answers, start.stamp, mode == loadReplacing); {
	case mode == loadInDoubt, outer != nil && ctx.Err() != nil:
	case b != nil:
		return t.keepPrivately(b, fills, step)
	default:
		t.keep(fills)
		t.tidy(ctx)
	}
	return nil
}

func fillsOf[K comparable, V any](keys []K, answers []answer[V], since Stamp, replaces bool) (fills []fill[K, V]) {
	for i, a := range answers {
		if a.version != nil || replaces {
			fills = append(fills, fill[K, V]{keys[i], load[V]{a.draft, since, replaces}})
		}
	}
	return fills
}

// keepPrivately gives a branch what it began to load at that step, unless it has too much already.
func (t *Table[K, V]) keepPrivately(b *Branch, fills []fill[K, V], step uint64) error {
	if err := b.lockForWork(true); err != nil {
		return t.fail(err)
	}
	defer b.mu.Unlock()
	p := t.joinLocked(b)
	if p.loadsTicket.stamp == 0 {
		t.engine.history.begin(&p.loadsTicket, b.start.stamp)
	}
	for _, f := range fills {
		// Another goroutine may have changed the key meanwhile, or rolled back what the loader read.
		_, written := p.pending(f.key)
		if written < step && b.rolledBackAt < step && p.stands(f.draft, step) && len(p.loads.notes) < t.engine.MaxWrites {
			p.loads.set(f.key, f.load, b.nextSeqLocked(), b.markLocked())
		}
	}
	return nil
}

// loading is a call of a loader, which its context carries.
type loading struct {
	outer *loading
	table *tableInfo
	keys  any // a slice
}

type loadingKey struct{}

// InsideLoader reports whether ctx was given to a loader.
func InsideLoader(ctx context.Context) bool { return ctx.Value(loadingKey{}) != nil }

// isLoading reports whether a loader is asking for the very key that it is to load.
func isLoading[K comparable, V any](l *loading, t *Table[K, V], key K) bool {
	for ; l != nil; l = l.outer {
		if l.table == &t.tableInfo && slices.Contains(l.keys.([]K), key) {
			return true
		}
	}
	return false
}

func (t *Table[K, V]) countLoad(began int64, err error) {
	t.stats.add(loads, 1)
	t.stats.add(loadNanos, uint64(t.engine.now()-began))
	if err != nil {
		t.stats.add(loadFailures, 1)
	}
}

// callLoader returns an answer for each key.
func (t *Table[K, V]) callLoader(ctx context.Context, keys []K, loader *Loader[K, V]) (answers []answer[V], err error) {
	ctx, span := t.engine.Tracer.Start(ctx, "load "+t.name, telemetry.CacheKey.String(t.name))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v\n\n%s", ErrPanic, cause, debug.Stack())
		}
		span.End(err)
		if err != nil {
			err = fmt.Errorf("cache %q: loading: %w", t.name, err)
		}
	}()
	outer, _ := ctx.Value(loadingKey{}).(*loading)
	loaded, err := loader.Load(context.WithValue(ctx, loadingKey{}, &loading{outer, &t.tableInfo, keys}), slices.Clone(keys))
	if err != nil {
		return nil, err
	}
	answers = make([]answer[V], len(keys))
	for i, key := range keys {
		result, found := loaded[key]
		a := answer[V]{value: result.Value, found: found}
		if !found {
			a.draft = t.notFoundDraft()
		} else if a.draft, err = t.newDraft(key, result.Value, result.Options, true); errors.Is(err, ErrLimit) {
			a.draft = draft[V]{} // too large to keep is no reason to fail the read
		} else if err != nil {
			return nil, err
		} else if a.version != nil {
			a.value = a.version.value
		}
		answers[i] = a
	}
	return answers, nil
}
