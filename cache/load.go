package cache

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/mvcc"
)

// Load asks the loader for key even if it has a value, and keeps the answer as Get would.
func (c *Cache[K, V]) Load(ctx context.Context, key K) (value V, found bool, err error) {
	values, err := c.load(ctx, []K{key}, true)
	value, found = values[key]
	return c.handOut(value, found, err)
}

// LoadIfAbsent calls load unless key has a value, and returns only what it loaded. That function also decides
// how the entry is kept, or by a negative lifetime that it is not. As with any load, it is not kept if its key
// or one of its tags was invalidated meanwhile. Concurrent calls do not share a load.
func (c *Cache[K, V]) LoadIfAbsent(ctx context.Context, key K, load func(context.Context, K) (V, EntryOptions, error)) (value V, loaded bool, err error) {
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

// newLoader joins the two forms of loader, of which one may be nil. A nil value counts as none.
func (c *Cache[K, V]) newLoader(one func(context.Context, K) (V, error), many func(context.Context, []K) (map[K]V, error)) *mvcc.Loader[K, V] {
	return &mvcc.Loader[K, V]{Load: func(ctx context.Context, keys []K) (map[K]mvcc.Loaded[V], error) {
		loaded := make(map[K]mvcc.Loaded[V], len(keys))
		add := func(key K, value V) {
			if !c.values.isNil(value) {
				loaded[key] = mvcc.Loaded[V]{Value: value}
			}
		}
		if many != nil && (one == nil || len(keys) > 1) {
			values, err := many(ctx, keys)
			if err != nil && !errors.Is(err, ErrNotFound) {
				return nil, err
			}
			for key, value := range values {
				add(key, value)
			}
			return loaded, nil
		}
		for _, key := range keys {
			if value, err := one(ctx, key); err == nil {
				add(key, value)
			} else if !errors.Is(err, ErrNotFound) {
				return nil, err
			}
		}
		return loaded, nil
	}}
}
