package cache

import (
	"context"

	"github.com/xacache/xacache/internal/mvcc"
)

// MutableEntry is an entry in the hands of a processor. It is valid until the processor returns, and only
// the net effect of its methods counts.
type MutableEntry[K comparable, V any] struct {
	key     K
	value   V
	options *mvcc.Options
	exists  bool
	existed bool
	read    bool // the value that was there
	changed bool
}

// Key returns the entry's key.
func (e *MutableEntry[K, V]) Key() K { return e.key }

// Exists reports whether the entry has a value.
func (e *MutableEntry[K, V]) Exists() bool { return e.exists }

// Value returns the entry's value, or the zero value if it has none. The loader is not asked.
func (e *MutableEntry[K, V]) Value() V {
	e.read = e.read || !e.changed
	return e.value
}

// Set gives the entry a value.
func (e *MutableEntry[K, V]) Set(value V) {
	e.value, e.options, e.exists, e.changed = value, nil, true, true
}

// SetWith is Set with options.
func (e *MutableEntry[K, V]) SetWith(value V, options EntryOptions) {
	e.Set(value)
	e.options = options.internal()
}

// Remove takes the entry's value away.
func (e *MutableEntry[K, V]) Remove() {
	var zero V
	undoesCreation := e.exists && !e.existed
	e.value, e.exists, e.changed = zero, false, !undoesCreation
}

// Invoke reads and changes one entry atomically: as with PutIfAbsent, no update is lost. If process fails
// or panics, the entry stays as it was.
//
// Process must not change its key through the cache. It runs again if another goroutine in the same
// transaction does so meanwhile.
func (c *Cache[K, V]) Invoke(ctx context.Context, key K, process func(*MutableEntry[K, V]) error) error {
	if err := c.checkKnowsAbsence("Invoke"); err != nil {
		return err
	}
	branch, err := c.join(ctx, key)
	if err != nil {
		return err
	}
	return c.table.Modify(ctx, branch, []K{key}, func(key K, old V, found bool) (mvcc.Verdict[K, V], error) {
		return c.process(key, old, found, process)
	})
}

// InvokeAll is Invoke for each key, with one call of the writer. It returns the errors of the keys for which
// process failed; the others' changes stand. If err is not nil, none does.
func (c *Cache[K, V]) InvokeAll(ctx context.Context, keys []K, process func(*MutableEntry[K, V]) error) (failed map[K]error, err error) {
	if err := c.checkKnowsAbsence("InvokeAll"); err != nil {
		return nil, err
	}
	branch, err := c.join(ctx, keys...)
	if err != nil {
		return nil, err
	}
	failed = map[K]error{}
	err = c.table.Modify(ctx, branch, distinct(keys), func(key K, old V, found bool) (mvcc.Verdict[K, V], error) {
		verdict, err := c.process(key, old, found, process)
		if delete(failed, key); err != nil {
			failed[key] = err
		}
		return verdict, nil
	})
	if err != nil || len(failed) == 0 {
		return nil, err
	}
	return failed, nil
}

func (c *Cache[K, V]) process(key K, old V, found bool, process func(*MutableEntry[K, V]) error) (mvcc.Verdict[K, V], error) {
	value, _, err := c.handOut(old, found, nil)
	entry := MutableEntry[K, V]{key: key, value: value, exists: found, existed: found}
	if err == nil {
		err = process(&entry)
	}
	verdict := mvcc.Verdict[K, V]{Use: mvcc.Counted, Changes: entry.changed, Change: mvcc.Change[K, V]{Key: key, Remove: true}}
	if err == nil && entry.changed && entry.exists {
		verdict.Change, err = c.table.NewPut(key, entry.value, entry.options)
	}
	if err != nil {
		return mvcc.Verdict[K, V]{}, err
	}
	if entry.read {
		verdict.Use = mvcc.FullRead
	}
	return verdict, nil
}
