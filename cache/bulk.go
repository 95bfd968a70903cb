package cache

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"

	"github.com/xacache/xacache/internal/mvcc"
)

// GetAll returns the values of those keys that have one. It loads the missing ones together.
func (c *Cache[K, V]) GetAll(ctx context.Context, keys []K) (map[K]V, error) {
	branch, err := c.joinToRead(ctx, keys...)
	if err != nil {
		return nil, err
	}
	values, err := c.table.GetAll(ctx, branch, distinct(keys), c.readThrough)
	if err != nil || c.values.clone == nil {
		return values, err
	}
	for key, stored := range values {
		if values[key], _, err = c.handOut(stored, true, nil); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// PutAll stores all the entries, or none.
func (c *Cache[K, V]) PutAll(ctx context.Context, entries map[K]V) error {
	keys := slices.Collect(maps.Keys(entries))
	branch, err := c.join(ctx, keys...)
	if err != nil {
		return err
	}
	changes := make([]mvcc.Change[K, V], len(keys))
	for i, key := range keys {
		if changes[i], err = c.table.NewPut(key, entries[key], nil); err != nil {
			return err
		}
	}
	return c.table.Apply(ctx, branch, changes...)
}

// RemoveAll removes the keys. With none it does nothing: see RemoveEverything.
func (c *Cache[K, V]) RemoveAll(ctx context.Context, keys []K) error {
	branch, err := c.join(ctx, keys...)
	if err != nil {
		return err
	}
	changes := make([]mvcc.Change[K, V], 0, len(keys))
	for _, key := range distinct(keys) {
		changes = append(changes, mvcc.Change[K, V]{Key: key, Remove: true})
	}
	return c.table.Apply(ctx, branch, changes...)
}

// RemoveEverything removes every entry, and tells the writer, the listeners and the statistics of each.
// That takes time in proportion to their number.
func (c *Cache[K, V]) RemoveEverything(ctx context.Context) error { return c.clear(ctx, true) }

// Clear removes every entry in constant time, and tells nobody.
func (c *Cache[K, V]) Clear(ctx context.Context) error { return c.clear(ctx, false) }

func (c *Cache[K, V]) clear(ctx context.Context, announced bool) error {
	branch, err := c.join(ctx)
	if err != nil {
		return err
	}
	return c.table.Clear(ctx, branch, announced)
}

// Entry is a key and its value.
type Entry[K comparable, V any] struct {
	Key   K
	Value V
}

// All yields the entries in no order, with the transaction's own writes and those on disk. An error comes
// last, with a zero entry. The loop may change the cache; keys that it adds are not visited.
//
// The keys are listed in memory first, and each value is read when its turn comes.
func (c *Cache[K, V]) All(ctx context.Context) iter.Seq2[Entry[K, V], error] {
	return func(yield func(Entry[K, V], error) bool) {
		branch, err := c.joinToRead(ctx)
		var copyErr error
		if err == nil {
			err = c.table.Each(ctx, branch, func(key K, stored V) bool {
				var value V
				value, _, copyErr = c.handOut(stored, true, nil)
				return copyErr == nil && yield(Entry[K, V]{key, value}, nil)
			})
		}
		if err = cmp.Or(err, copyErr); err != nil {
			yield(Entry[K, V]{}, err)
		}
	}
}

// distinct returns the keys without repeats, in their order.
func distinct[K comparable](keys []K) []K {
	seen := make(map[K]bool, len(keys))
	return slices.DeleteFunc(slices.Clone(keys), func(key K) bool {
		repeated := seen[key]
		seen[key] = true
		return repeated
	})
}
