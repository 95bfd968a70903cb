package cache

import (
	"context"

	"github.com/xacache/xacache/internal/mvcc"
)

// PutIfAbsent stores a value unless key has one, and reports whether it did.
//
// Like all methods whose change depends on what they find, it judges the cache and never calls the loader.
// If another transaction changes the key before this one commits, the commit fails with xa.ErrConflict.
// Outside a transaction it waits its turn instead.
//
// In a cluster it needs Config.Sharing, as Invoke does, and otherwise fails with errors.ErrUnsupported.
func (c *Cache[K, V]) PutIfAbsent(ctx context.Context, key K, value V) (stored bool, err error) {
	if err := c.checkKnowsAbsence("PutIfAbsent"); err != nil {
		return false, err
	}
	result, err := c.changeIf(ctx, key, &value, mvcc.Counted, func(_ V, found bool) bool { return !found })
	return result.changed, err
}

// Replace stores a value if key has one, and reports whether it did.
func (c *Cache[K, V]) Replace(ctx context.Context, key K, value V) (replaced bool, err error) {
	result, err := c.changeIf(ctx, key, &value, mvcc.Counted, ifFound)
	return result.changed, err
}

// CompareAndReplace stores a value if key has one that holds the same data as old, and reports whether it did.
func (c *Cache[K, V]) CompareAndReplace(ctx context.Context, key K, old, value V) (replaced bool, err error) {
	result, err := c.changeIf(ctx, key, &value, mvcc.Counted, c.ifEqual(old))
	return result.changed, err
}

// CompareAndRemove removes key if its value holds the same data as old, and reports whether it did.
func (c *Cache[K, V]) CompareAndRemove(ctx context.Context, key K, old V) (removed bool, err error) {
	result, err := c.changeIf(ctx, key, nil, mvcc.Counted|mvcc.Announced, c.ifEqual(old))
	return result.changed, err
}

// GetAndPut stores a value, and returns the one that it replaced.
func (c *Cache[K, V]) GetAndPut(ctx context.Context, key K, value V) (old V, found bool, err error) {
	result, err := c.changeIf(ctx, key, &value, mvcc.Counted|mvcc.Announced, always)
	return c.handOut(result.old, result.found, err)
}

// GetAndReplace stores a value if key has one, and returns that one.
func (c *Cache[K, V]) GetAndReplace(ctx context.Context, key K, value V) (old V, found bool, err error) {
	result, err := c.changeIf(ctx, key, &value, mvcc.Counted|mvcc.Announced, ifFound)
	return c.handOut(result.old, result.found, err)
}

// GetAndRemove removes key, and returns the value that it had.
func (c *Cache[K, V]) GetAndRemove(ctx context.Context, key K) (old V, found bool, err error) {
	result, err := c.changeIf(ctx, key, nil, mvcc.Counted|mvcc.Announced, always)
	return c.handOut(result.old, result.found, err)
}

func always[V any](V, bool) bool          { return true }
func ifFound[V any](_ V, found bool) bool { return found }

func (c *Cache[K, V]) ifEqual(expected V) func(V, bool) bool {
	return func(old V, found bool) bool { return found && c.values.equal(old, expected) }
}

type outcome[V any] struct {
	old            V // the table's own
	found, changed bool
}

// changeIf stores value, or removes key if that is nil, when condition holds. A refusal counts as an access.
func (c *Cache[K, V]) changeIf(ctx context.Context, key K, value *V, use mvcc.Use, condition func(V, bool) bool) (outcome[V], error) {
	branch, err := c.join(ctx, key)
	change := mvcc.Change[K, V]{Key: key, Remove: true}
	if err == nil && value != nil {
		change, err = c.table.NewPut(key, *value, nil)
	}
	if err != nil {
		return outcome[V]{}, err
	}
	var result outcome[V]
	err = c.table.Modify(ctx, branch, []K{key}, func(_ K, old V, found bool) (mvcc.Verdict[K, V], error) {
		if result = (outcome[V]{old, found, condition(old, found)}); !result.changed {
			return mvcc.Verdict[K, V]{Use: use | mvcc.Accessed}, nil
		}
		return mvcc.Verdict[K, V]{Use: use, Changes: true, Change: change}, nil
	})
	if err != nil {
		return outcome[V]{}, err
	}
	return result, nil
}
