package cache_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/xa"
)

var levels = []isolation.Level{isolation.ReadUncommitted, isolation.ReadCommitted, isolation.RepeatableRead, isolation.Serializable}

func increment(e *mutable) error {
	e.Set(e.Value() + 1)
	return nil
}

func TestSnapshotOutlastsWhateverHappensToItsValues(t *testing.T) {
	for name, happen := range map[string]func(*world, *intCache){
		"put":        func(w *world, c *intCache) { w.put(w.ctx, c, "a", 10); w.put(w.ctx, c, "a", 11) },
		"remove":     func(w *world, c *intCache) { w.remove(w.ctx, c, "a") },
		"clear":      func(w *world, c *intCache) { require.NoError(w, c.Clear(w.ctx)); w.put(w.ctx, c, "a", 10) },
		"invalidate": func(w *world, _ *intCache) { require.NoError(w, w.caches.Invalidate(w.ctx, "tag")) },
		"expire":     func(*world, *intCache) { time.Sleep(20 * time.Second) },
		"evict": func(w *world, c *intCache) {
			require.NoError(w, c.PutAll(w.ctx, map[string]int{"x": 0, "y": 0, "z": 0}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			inEachStorage(t, func(w *world, config config) {
				config.Isolation, config.Tags, config.ExpireAfterWrite = isolation.RepeatableRead, tagAll, 10*time.Second
				if config.MaxEntries == 0 {
					config.MaxEntries = 2
				}
				c, other := w.create("c", config), w.create("other", cache.Config[string, int]{})
				want := map[string]int{"a": 1, "b": 2}
				require.NoError(w, c.PutAll(w.ctx, want))
				time.Sleep(time.Second)
				tx := w.begin()
				w.get(tx, other, "first operation")
				happen(w, c)
				w.forgetAll(c)
				assert.Equal(w, want, w.all(tx, c))
				w.commit(tx)
			})
		})
	}
}

func TestSnapshotIncludesWhatPreparedBeforeIt(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		config.Isolation = isolation.RepeatableRead
		c := w.create("c", config)
		w.put(w.ctx, c, "k", 1)
		early, late, writer := w.begin(), w.begin(), w.begin()
		w.get(early, c, "other")
		w.put(writer, c, "k", 2)
		finish := w.prepare(writer)
		assert.Equal(w, 1, w.get(early, c, "k"))
		read := getLater(late, c, "k")
		assert.Empty(w, read)
		finish(true)
		assert.Equal(w, 2, <-read)
		w.put(late, c, "k", 3)
		w.commit(late)
		w.rollback(early)
	})
}

func TestWhoConflicts(t *testing.T) {
	type work func(w *world, tx context.Context, c *intCache)
	for name, test := range map[string]struct {
		work work
		from int // the index of the first level at which a concurrent put of "k" defeats it
	}{
		"read-modify-write": {func(w *world, tx context.Context, c *intCache) { require.NoError(w, c.Invoke(tx, "k", increment)) }, 0},
		"put if absent": {func(w *world, tx context.Context, c *intCache) {
			_, err := c.PutIfAbsent(tx, "k", 1)
			require.NoError(w, err)
		}, 0},
		"put":             {func(w *world, tx context.Context, c *intCache) { w.put(tx, c, "k", 1) }, 2},
		"remove":          {func(w *world, tx context.Context, c *intCache) { w.remove(tx, c, "k") }, 2},
		"clear":           {func(w *world, tx context.Context, c *intCache) { require.NoError(w, c.Clear(tx)) }, 2},
		"read of absence": {func(w *world, tx context.Context, c *intCache) { w.get(tx, c, "k"); w.put(tx, c, "j", 1) }, 3},
		"iteration":       {func(w *world, tx context.Context, c *intCache) { w.all(tx, c); w.put(tx, c, "j", 1) }, 3},
		"other keys":      {func(w *world, tx context.Context, c *intCache) { w.get(tx, c, "i"); w.put(tx, c, "j", 1) }, 4},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				for i, level := range levels {
					c := w.create(level.String(), config{Isolation: level, MaxEntries: 1})
					tx := w.begin()
					test.work(w, tx, c)
					w.put(w.ctx, c, "k", 9)
					w.forgetAll(c) // eviction must not lose the conflict
					if err := w.tm.Commit(tx); i < test.from {
						assert.NoError(w, err, level)
					} else {
						assert.ErrorIs(w, err, xa.ErrConflict, level)
						assert.ErrorContains(w, err, `cache "`+level.String())
						assert.EqualValues(w, 1, c.Stats().Conflicts)
					}
				}
			})
		})
	}
}

func TestInvalidationOfAnEvictedValueIsStillAConflict(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{Isolation: isolation.RepeatableRead, MaxEntries: 1})
		require.NoError(w, c.PutWith(w.ctx, "k", 1, cache.EntryOptions{Tags: []string{"tag"}}))
		tx := w.begin()
		require.NoError(w, c.Invoke(tx, "k", increment))
		w.forgetAll(c)
		require.NoError(w, w.caches.Invalidate(w.ctx, "tag"))
		assert.ErrorIs(w, w.tm.Commit(tx), xa.ErrConflict)
	})
}

func TestWriteSkewAcrossTwoManagers(t *testing.T) {
	inWorld(t, func(w *world) {
		second, err := cache.NewManager(cache.ManagerConfig{Name: "second"})
		require.NoError(w, err)
		defer second.Close()
		x := w.create("x", config{Isolation: isolation.Serializable})
		y, err := cache.Create(second, "y", config{Isolation: isolation.Serializable})
		require.NoError(w, err)

		t1, t2 := w.begin(), w.begin()
		w.get(t1, x, "k")
		w.put(t1, y, "k", 1)
		w.get(t2, y, "k")
		w.put(t2, x, "k", 1)
		finish := w.prepare(t1)
		result := start(func() error { return w.tm.Commit(t2) })
		assert.Empty(w, result, "a branch that only read let go of its reads")
		finish(true)
		assert.ErrorIs(w, <-result, xa.ErrConflict)
	})
}

func TestPreparedScanHoldsBackInserts(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{Isolation: isolation.Serializable})
		tx := w.begin()
		w.all(tx, c)
		finish := w.prepare(tx)
		insert := start(func() error { return c.Put(w.ctx, "phantom", 1) })
		assert.Empty(w, insert)
		finish(true)
		assert.NoError(w, <-insert)
	})
}

func TestSerializableReaderOfOneManagerNeverConflicts(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{Isolation: isolation.Serializable})
		assert.NoError(w, w.caches.RunLocal(w.ctx, func(tx context.Context) error {
			w.get(tx, c, "k")
			return c.Put(w.ctx, "k", 1)
		}))
	})
}

func TestDirtyReadsRevert(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		config.Isolation, config.Tags = isolation.ReadUncommitted, tagAll
		c := w.create("c", config)
		w.put(w.ctx, c, "k", 0)
		sees := func(want int) {
			w.Helper()
			assert.Equal(w, want, w.get(w.ctx, c, "k"))
		}
		first, second, third := w.begin(), w.begin(), w.begin()
		w.put(first, c, "k", 1)
		w.put(second, c, "k", 2)
		sees(2)
		assert.Equal(w, 1, w.get(first, c, "k"))
		require.NoError(w, w.caches.Invalidate(third, "tag"))
		sees(none)
		w.put(third, c, "new", 3)
		assert.Equal(w, map[string]int{"new": 3}, w.all(w.ctx, c))
		w.rollback(third)
		sees(2)
		w.commit(first)
		sees(2)
		w.rollback(second)
		sees(1)

		forgotten, _, err := w.caches.BeginLocal(w.ctx)
		require.NoError(w, err)
		require.NoError(w, c.Clear(forgotten))
		sees(none)
		time.Sleep(time.Minute + 1)
		sees(1)
	})
}

func TestCallThatCommitsByItselfIsNeverDirty(t *testing.T) {
	for name, call := range map[string]func(*world, *intCache) error{
		"put":        func(w *world, c *intCache) error { return c.Put(w.ctx, "k", 2) },
		"clear":      func(w *world, c *intCache) error { return c.Clear(w.ctx) },
		"invalidate": func(w *world, _ *intCache) error { return w.caches.Invalidate(w.ctx, "tag") },
	} {
		t.Run(name, func(t *testing.T) {
			inEachStorage(t, func(w *world, config config) {
				config.Isolation, config.Tags = isolation.ReadUncommitted, tagAll
				c := w.create("c", config)
				w.put(w.ctx, c, "k", 1)
				holder := w.begin()
				require.NoError(w, c.LockAll(holder, "k"))
				done := start(func() error { return call(w, c) })
				assert.Empty(w, done, "the call waits for the lock")
				assert.Equal(w, 1, w.get(w.ctx, c, "k"))
				w.rollback(holder)
				require.NoError(w, <-done)
				assert.NotEqual(w, 1, w.get(w.ctx, c, "k"))
			})
		})
	}
}

func TestLockedKeyNeedsNoRetries(t *testing.T) {
	w := newWorld(t, cache.ManagerConfig{})
	for _, level := range levels {
		c := w.create(level.String(), config{Isolation: level})
		var workers sync.WaitGroup
		for worker := range 8 {
			workers.Go(func() {
				for range 50 {
					if worker == 0 {
						assert.NoError(t, c.Invoke(w.ctx, "hot", increment))
						continue
					}
					assert.NoError(t, w.tm.Run(w.ctx, func(tx context.Context) error {
						if err := c.LockAll(tx, "hot"); err != nil {
							return err
						}
						return c.Invoke(tx, "hot", increment)
					}))
				}
			})
		}
		workers.Wait()
		assert.Equal(t, 400, w.get(w.ctx, c, "hot"))
	}
}

func TestGoroutinesOfOneTransactionLoseNoUpdate(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{})
		tx := w.begin()
		slow := start(func() error {
			return c.Invoke(tx, "k", func(e *mutable) error {
				time.Sleep(time.Second)
				return increment(e)
			})
		})
		require.NoError(w, c.Invoke(tx, "k", increment))
		require.NoError(w, <-slow)
		w.commit(tx)
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
	})
}

func TestLockWaits(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{})
		t1, t2 := w.begin(), w.begin()
		require.NoError(w, c.LockAll(t1, "a"))
		require.NoError(w, c.LockAll(t2, "b"))
		assert.Equal(w, none, w.get(w.ctx, c, "a"), "a lock does not hold readers up")

		brief, cancel := context.WithTimeout(t2, time.Second)
		defer cancel()
		assert.ErrorIs(w, c.LockAll(brief, "a"), context.DeadlineExceeded)
		assert.ErrorIs(w, c.Put(w.ctx, "a", 1), xa.ErrConflict)

		began := time.Now()
		waiting := start(func() error { return c.LockAll(t1, "b") })
		assert.ErrorIs(w, c.LockAll(t2, "a"), xa.ErrConflict)
		w.rollback(t2)
		require.NoError(w, <-waiting)
		assert.Zero(w, time.Since(began))

		t3 := w.begin()
		waiting = start(func() error { return c.LockAll(t3, "c", "a") })
		w.rollback(t3)
		assert.ErrorIs(w, <-waiting, xa.ErrTxDone)
		w.commit(t1)
		assert.NoError(w, c.Clear(w.ctx), "a lock was left behind")
	})
}

func TestLockOfAKeyChangedSinceTheSnapshotFails(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{Isolation: isolation.RepeatableRead})
		tx := w.begin()
		w.get(tx, c, "k")
		w.put(w.ctx, c, "k", 1)
		assert.ErrorIs(w, c.LockAll(tx, "k"), xa.ErrConflict)
		w.rollback(tx)
	})
}
