package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// Load asks the loader for key even if it has a value, and keeps the answer as Get would.
func (c *Cache[K, V]) Load(ctx context.Context, key K) (value V, found bool, err error) {
	values, err := c.load(ctx, []K{key}, true)
	value, found = values[key]
	return c.handOut(value, found, err)
}

// LoadWith calls load unless key has a value, and returns what it loaded. That function also decides how the
// entry is kept, or by a negative lifetime that it is not. As with any load, it is not kept if its key or one
// of its tags was invalidated meanwhile. Concurrent calls do not share a load.
func (c *Cache[K, V]) LoadWith(ctx context.Context, key K, load func(context.Context, K) (V, EntryOptions, error)) (value V, loaded bool, err error) {
	branch, err := c.join(ctx, key)
	if err != nil {
		return value, false, err
	}
	loader := &mvcc.Loader[K, V]{SetsTags: true, Load: func(ctx context.Context, _ []K) (map[K]mvcc.Loaded[V], error) {
		value, options, err := load(ctx, key)
		if errors.Is(err, ErrNotFound) || err == nil && c.values.isNil(value) {
			return nil, nil
		}
		return map[K]mvcc.Loaded[V]{key: {Value: value, Options: options.internal()}}, err
	}}
	values, err := c.table.Load(ctx, branch, []K{key}, loader, false)
	value, loaded = values[key]
	return c.handOut(value, loaded, err)
}

// LoadAll loads the keys that have no value or, with replace, all of them.
func (c *Cache[K, V]) LoadAll(ctx context.Context, keys []K, replace bool) error {
	_, err := c.load(ctx, keys, replace)
	return err
}

func (c *Cache[K, V]) load(ctx context.Context, keys []K, replace bool) (map[K]V, error) {
	if c.loader == nil {
		return nil, fmt.Errorf("cache %q has no loader; set Config.Loader or Config.BulkLoader", c.name)
	}
	branch, err := c.join(ctx, keys...)
	if err != nil {
		return nil, err
	}
	return c.table.Load(ctx, branch, distinct(keys), c.loader, replace)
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
