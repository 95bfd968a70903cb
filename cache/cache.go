package cache

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/xa"
)

// Cache maps keys to values, inside transactions. It is safe for concurrent use, also by goroutines that
// share a transaction.
//
// Each method joins the transaction in its context. Its changes are invisible to others until commit, and
// undone by rollback. A context whose transaction has ended gets xa.ErrTxDone, never an auto-commit.
type Cache[K comparable, V any] struct {
	table    *mvcc.Table[K, V]
	manager  *Manager
	values   *values[V]
	checkKey func(K) error // nil if every key is good
	keyBytes func(K) int
	name     string
	config   Config[K, V]

	loader, readThrough *mvcc.Loader[K, V]
}

// Name returns the cache's name.
func (c *Cache[K, V]) Name() string { return c.name }

// Manager returns the cache's manager.
func (c *Cache[K, V]) Manager() *Manager { return c.manager }

// Config returns the cache's configuration, with the defaults filled in.
func (c *Cache[K, V]) Config() Config[K, V] { return c.config }

// Get returns the value of key. On a miss it asks the loader, if there is one.
// A hit outside a transaction takes no lock, and allocates nothing but a copy that the value may need.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (value V, found bool, err error) {
	if hit := c.hit(ctx, key); hit != nil {
		if c.values.clone == nil {
			return *hit, true, nil
		}
		return c.handOut(*hit, true, nil)
	}
	return c.get(ctx, key, c.readThrough)
}

// GetOrLoad is Get with a loader for this call. Concurrent misses of a key share one load, whichever's it is.
func (c *Cache[K, V]) GetOrLoad(ctx context.Context, key K, load func(context.Context, K) (V, error)) (value V, found bool, err error) {
	if load == nil {
		return value, false, fmt.Errorf("cache %q: GetOrLoad was given no function; use Get", c.name)
	}
	if hit := c.hit(ctx, key); hit != nil {
		return c.handOut(*hit, true, nil)
	}
	return c.get(ctx, key, c.newLoader(load, nil))
}

func (c *Cache[K, V]) hit(ctx context.Context, key K) *V {
	if !c.config.AutoCommit || c.manager.engine.InTransaction(ctx, c.config.Local) || c.checkKey != nil && c.checkKey(key) != nil {
		return nil
	}
	return c.table.Hit(key)
}

func (c *Cache[K, V]) get(ctx context.Context, key K, loader *mvcc.Loader[K, V]) (value V, found bool, err error) {
	branch, err := c.joinToRead(ctx, key)
	if err != nil {
		return value, false, err
	}
	return c.handOut(c.table.Get(ctx, branch, key, loader))
}

// Contains reports whether key has a value, without loading it.
func (c *Cache[K, V]) Contains(ctx context.Context, key K) (bool, error) {
	branch, err := c.joinToRead(ctx, key)
	if err != nil {
		return false, err
	}
	_, found, err := c.table.Read(ctx, branch, key, mvcc.Accessed)
	return found, err
}

// Put stores a value.
//
// It is never stale if the transaction wrote the row, or read it under a lock that it still holds. In a
// cache with a loader it is never stale at all: if another transaction has changed the key since this one
// began, the put is published as a removal, and the next Get loads the row. Any other Put is
// last-writer-wins, so do not put a row that was merely read into a cache with no loader; use GetOrLoad.
func (c *Cache[K, V]) Put(ctx context.Context, key K, value V) error {
	return c.put(ctx, key, value, nil)
}

// PutWith is Put with options for the entry. They last until it is next written.
func (c *Cache[K, V]) PutWith(ctx context.Context, key K, value V, options EntryOptions) error {
	return c.put(ctx, key, value, options.internal())
}

func (c *Cache[K, V]) put(ctx context.Context, key K, value V, options *mvcc.Options) error {
	branch, err := c.join(ctx, key)
	if err != nil {
		return err
	}
	change, err := c.table.NewPut(key, value, options)
	if err != nil {
		return err
	}
	return c.table.Apply(ctx, branch, change)
}

// Remove removes key, and reports whether it had a value. Even if it had none, the writer is called and
// loads in flight are not kept.
func (c *Cache[K, V]) Remove(ctx context.Context, key K) (removed bool, err error) {
	branch, err := c.join(ctx, key)
	if err != nil {
		return false, err
	}
	return c.table.Remove(ctx, branch, key)
}

// LockAll gives the transaction the sole right to change the keys until it ends. Readers are not held up.
// Lock a hot key before anything else is read, and the transaction need not be retried.
//
// Locks are granted in the order of asking. A deadlock fails one party with xa.ErrConflict at once, as does
// a wait past ManagerConfig.LockWait, or a key that has changed since the transaction took its snapshot.
//
// In a cluster the lock holds on every replica, except that another's unconditional write does not wait for
// it. If one comes between, the holder's own write of that key fails with xa.ErrConflict.
func (c *Cache[K, V]) LockAll(ctx context.Context, keys ...K) error {
	branch, err := c.join(ctx, keys...)
	if err != nil {
		return err
	}
	if branch == nil {
		return fmt.Errorf("cache %q: a lock lasts as long as a transaction: %w", c.name, xa.ErrNoTransaction)
	}
	return c.table.Lock(ctx, branch, keys)
}

// join checks the keys, and returns the branch to work in. That is nil for an auto-commit.
func (c *Cache[K, V]) join(ctx context.Context, keys ...K) (*mvcc.Branch, error) {
	for _, key := range keys {
		if c.checkKey != nil {
			if err := c.checkKey(key); err != nil {
				return nil, fmt.Errorf("cache %q: %w: %w", c.name, ErrInvalid, err)
			}
		}
		if size := c.keyBytes(key); size > c.config.MaxKeyBytes {
			return nil, fmt.Errorf("cache %q: %w: the key has %d bytes; raise Config.MaxKeyBytes from %d",
				c.name, ErrLimit, size, c.config.MaxKeyBytes)
		}
	}
	branch, err := c.manager.engine.BranchOf(ctx, c.config.Local)
	switch {
	case err != nil:
		return nil, fmt.Errorf("cache %q: %w", c.name, err)
	case branch == nil && !c.config.AutoCommit:
		return nil, c.noTransaction()
	}
	return branch, nil
}

// joinToRead is join for a read. A shared load, which has no transaction, may read any cache.
func (c *Cache[K, V]) joinToRead(ctx context.Context, keys ...K) (*mvcc.Branch, error) {
	branch, err := c.join(ctx, keys...)
	if errors.Is(err, xa.ErrNoTransaction) && mvcc.InsideLoader(ctx) {
		branch, err = nil, nil
	}
	if err == nil {
		err = c.table.CatchUp(ctx, branch, keys)
	}
	return branch, err
}

func (c *Cache[K, V]) noTransaction() error {
	if err := c.table.Err(); err != nil {
		return err
	}
	if c.config.Local {
		return fmt.Errorf("cache %q: %w; it is Local, so use Manager.RunLocal, or set Config.AutoCommit", c.name, xa.ErrNoTransaction)
	}
	return fmt.Errorf("cache %q: %w; begin one, or set Config.AutoCommit", c.name, xa.ErrNoTransaction)
}

// handOut copies what the table returned.
func (c *Cache[K, V]) handOut(stored V, found bool, err error) (value V, ok bool, _ error) {
	if err != nil || !found {
		return value, false, err
	}
	if value, err = c.values.copy(stored); err != nil {
		return value, false, fmt.Errorf("cache %q: %w", c.name, err)
	}
	return value, true, nil
}

func (c *Cache[K, V]) destroy(ctx context.Context) error { return c.table.Destroy(ctx) }
