package cache_test

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/xa"
)

func TestWritesAreInvisibleUntilCommit(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		c := w.create("c", config)
		require.NoError(w, c.PutAll(w.ctx, map[string]int{"kept": 1, "changed": 2, "removed": 3}))
		before, after := w.all(w.ctx, c), map[string]int{"kept": 1, "changed": 20, "added": 40}
		for _, commit := range []bool{false, true} {
			tx := w.begin()
			w.put(tx, c, "changed", 20)
			w.put(tx, c, "added", 40)
			assert.True(w, w.remove(tx, c, "removed"))
			assert.False(w, w.remove(tx, c, "removed"))
			assert.Equal(w, after, w.all(tx, c))
			assert.Equal(w, before, w.all(w.ctx, c))
			if commit {
				w.commit(tx)
			} else {
				w.rollback(tx)
				assert.Equal(w, before, w.all(w.ctx, c))
			}
		}
		assert.Equal(w, after, w.all(w.ctx, c))
	})
}

func TestCallsNeedALiveTransaction(t *testing.T) {
	inWorld(t, func(w *world) {
		strict, err := cache.Create(w.caches, "strict", config{})
		require.NoError(w, err)
		_, _, err = strict.Get(w.ctx, "k")
		assert.ErrorIs(w, err, xa.ErrNoTransaction)
		assert.ErrorIs(w, strict.Put(w.ctx, "k", 1), xa.ErrNoTransaction)

		auto := w.create("auto", config{})
		assert.ErrorIs(w, auto.LockAll(w.ctx, "k"), xa.ErrNoTransaction)
		tx := w.begin()
		w.put(tx, auto, "k", 1)
		w.commit(tx)
		assert.ErrorIs(w, auto.Put(tx, "k", 2), xa.ErrTxDone)
		_, _, err = auto.Get(tx, "k")
		assert.ErrorIs(w, err, xa.ErrTxDone)
		assert.Equal(w, 1, w.get(w.ctx, auto, "k"))
	})
}

func TestReaderWaitsForAPreparedTransaction(t *testing.T) {
	changes := map[string]func(context.Context, *intCache) error{
		"put":        func(ctx context.Context, c *intCache) error { return c.Put(ctx, "k", none) },
		"remove":     func(ctx context.Context, c *intCache) error { return c.RemoveAll(ctx, []string{"k"}) },
		"clear":      func(ctx context.Context, c *intCache) error { return c.Clear(ctx) },
		"invalidate": func(ctx context.Context, c *intCache) error { return c.Manager().Invalidate(ctx, "k") },
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			inEachStorage(t, func(w *world, config config) {
				config.Tags = func(key string, _ int) []string { return []string{key} }
				c := w.create("c", config)
				w.put(w.ctx, c, "k", 1)
				w.put(w.ctx, c, "other", 2)
				for _, want := range []int{1, none} {
					tx := w.begin()
					require.NoError(w, change(tx, c))
					finish := w.prepare(tx)
					if name != "clear" {
						assert.Equal(w, 2, w.get(w.ctx, c, "other"))
					}
					began := time.Now()
					_, _, err := c.Get(w.ctx, "k")
					assert.ErrorIs(w, err, xa.ErrInDoubt)
					assert.Equal(w, 5*time.Second, time.Since(began))

					read := getLater(w.ctx, c, "k")
					assert.Empty(w, read)
					finish(want == none)
					assert.Equal(w, want, <-read)
				}
			})
		})
	}
}

func TestWritersOfAKeyQueueAtPrepare(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{})
		first := w.begin()
		w.put(first, c, "k", 0)
		finish := w.prepare(first)
		events := w.record(c, 0)
		var queued []<-chan error
		for i := 1; i <= 3; i++ {
			queued = append(queued, start(func() error { return c.Put(w.ctx, "k", i) }))
		}
		finish(true)
		for _, result := range queued {
			require.NoError(w, <-result)
		}
		for i, e := range events() {
			assert.Equal(w, i, e.Value)
		}
		assert.Equal(w, 3, w.get(w.ctx, c, "k"))
	})
}

func TestSavepoints(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		config.Tags = func(key string, _ int) []string { return []string{key} }
		c := w.create("c", config)
		w.put(w.ctx, c, "old", 1)
		tx := w.begin()
		want := map[string]int{"old": 1}
		for i := range 12 {
			want[strconv.Itoa(i)] = i
			w.put(tx, c, strconv.Itoa(i), i)
		}
		outer, err := xa.FromContext(tx).Savepoint(tx)
		require.NoError(w, err)
		w.put(tx, c, "0", 100)
		require.NoError(w, w.caches.Invalidate(tx, "old", "1"))
		_, _, err = c.GetOrLoad(tx, "loaded", func(context.Context, string) (int, error) { return 7, nil })
		require.NoError(w, err)
		middle := w.all(tx, c)
		assert.Len(w, middle, 12)

		inner, err := xa.FromContext(tx).Savepoint(tx)
		require.NoError(w, err)
		require.NoError(w, c.Clear(tx))
		w.put(tx, c, "0", 200)
		assert.Equal(w, map[string]int{"0": 200}, w.all(tx, c))
		require.NoError(w, inner.Rollback(tx))
		assert.Equal(w, middle, w.all(tx, c))

		require.NoError(w, outer.Rollback(tx))
		assert.Equal(w, want, w.all(tx, c))
		w.commit(tx)
		assert.Equal(w, want, w.all(w.ctx, c))
	})
}
