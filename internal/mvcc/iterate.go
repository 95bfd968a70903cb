package mvcc

import (
	"context"
	"slices"

	"github.com/xacache/xacache/internal/shelf"
)

// Each yields the entries that b sees, in no order.
func (t *Table[K, V]) Each(ctx context.Context, b *Branch, yield func(K, V) bool) error {
	b, done := t.together(b)
	defer done()
	return t.each(ctx, b, FullRead, true, yield)
}

// each lists the keys first, so that it holds nothing of the store's while yield runs.
func (t *Table[K, V]) each(ctx context.Context, b *Branch, use Use, dirty bool, yield func(K, V) bool) error {
	if err := t.Err(); err != nil {
		return err
	}
	keys, err := t.keys(t.reader(ctx, b), dirty)
	if err != nil {
		return t.fail(err)
	}
	for _, key := range keys {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		seen, err := t.look(ctx, b, key, dirty)
		if err != nil {
			return err
		}
		if seen.found() {
			t.use(key, &seen, use)
			t.flushReads(ctx)
			if !yield(key, seen.version.value) {
				break
			}
		}
	}
	return nil
}

// keys returns each key that may have a value for the waiter's branch, once.
func (t *Table[K, V]) keys(w waiter, dirty bool) ([]K, error) {
	pending := map[K]struct{}{}
	at := latest()
	if b := w.branch; b != nil {
		if err := b.lockForWork(true); err != nil {
			return nil, err
		}
		p := t.joinLocked(b)
		p.scanned = t.rules.ValidatesReads && b.tx != nil
		addKeys(pending, &p.writes)
		addKeys(pending, &p.loads)
		at = t.viewLocked(b)
		b.mu.Unlock()
	}
	if dirty && t.hasDirtyWrites() {
		t.engine.dirty.each(w.branch, func(other *Branch) {
			if p := t.partLocked(other); p != nil {
				addKeys(pending, &p.writes)
			}
		})
	}
	for {
		r, err := t.eraAt(w, at)
		if err != nil {
			return nil, err
		}
		keys, err := r.keys(w)
		if err != nil || at.isSnapshot || r == t.era.Load() {
			return union(keys, pending), err
		}
	}
}

// keys returns each key that has an entry or a record, once. The disk comes first: a key that leaves it
// stays in memory for as long as a snapshot needs it.
func (r *era[K, V]) keys(w waiter) (keys []K, err error) {
	if t := r.table; t.shelf != nil {
		bay, err := r.openWholeBay(w)
		if err != nil {
			return nil, err
		}
		err = bay.Records(nil, func(row shelf.Row) bool {
			if key, ok := t.decodeKey(row.Key); ok {
				keys = append(keys, key)
			}
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	inMemory := map[K]struct{}{}
	for key := range r.allKeys() {
		inMemory[key] = struct{}{}
	}
	return union(keys, inMemory), nil
}

func addKeys[K comparable, T any](to map[K]struct{}, from *journal[K, T]) {
	for n := range from.latest() {
		to[n.key] = struct{}{}
	}
}

func union[K comparable](keys []K, more map[K]struct{}) []K {
	if len(more) == 0 {
		return keys
	}
	keys = slices.DeleteFunc(keys, func(key K) bool { _, repeated := more[key]; return repeated })
	for key := range more {
		keys = append(keys, key)
	}
	return keys
}
