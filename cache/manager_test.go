package cache_test

import (
	"context"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/xa"
)

func TestLookupDefaultsAndLifeCycle(t *testing.T) {
	defaults := cache.Defaults{Isolation: isolation.Serializable, MaxEntries: 5}
	inWorldWith(t, cache.ManagerConfig{Defaults: defaults}, func(w *world) {
		b, a := w.create("b", config{MaxEntries: 7}), w.create("a", config{IgnoreDefaults: true})
		assert.Equal(w, []any{isolation.Serializable, 7}, []any{b.Config().Isolation, b.Config().MaxEntries})
		assert.Zero(w, a.Config().MaxEntries)
		assert.Equal(w, []string{"a", "b"}, w.caches.Names())
		found, err := cache.Lookup[string, int](w.caches, "a")
		require.NoError(w, err)
		assert.Same(w, a, found)
		assert.ErrorContains(w, second(cache.Lookup[string, string](w.caches, "a")), "Cache[string,int], not a *cache.Cache[string,string]")
		assert.ErrorIs(w, second(cache.Create(w.caches, "a", config{})), cache.ErrExists)

		w.put(w.ctx, a, "k", 1)
		tx := w.begin()
		w.put(tx, a, "k", 2)
		require.NoError(w, w.caches.Destroy(w.ctx, "a"))
		assert.ErrorIs(w, w.tm.Commit(tx), cache.ErrClosed)
		assert.ErrorIs(w, third(a.Get(w.ctx, "k")), cache.ErrClosed)
		assert.ErrorIs(w, a.Put(w.ctx, "k", 1), cache.ErrClosed)
		assert.ErrorIs(w, second(cache.Lookup[string, int](w.caches, "a")), cache.ErrNoCache)
		assert.ErrorIs(w, w.caches.Destroy(w.ctx, "a"), cache.ErrNoCache)

		w.put(w.ctx, b, "k", 1)
		assert.EqualValues(w, 1, w.caches.Stats()["b"].Puts)
		_, local, err := w.caches.BeginLocal(w.ctx)
		require.NoError(w, err)
		load := start(func() error {
			return third(b.GetOrLoad(w.ctx, "slow", func(ctx context.Context, _ string) (int, error) { <-ctx.Done(); return 0, ctx.Err() }))
		})
		require.NoError(w, w.caches.Close())
		assert.ErrorIs(w, <-load, context.Canceled)
		assert.ErrorIs(w, local.Commit(w.ctx), cache.ErrClosed)
		assert.ErrorIs(w, third(b.Get(w.ctx, "k")), cache.ErrClosed)
		assert.ErrorIs(w, second(cache.Create(w.caches, "new", config{})), cache.ErrClosed)
	})
}

func TestNamedManagers(t *testing.T) {
	first := cache.Default()
	again, err := cache.Named("default")
	require.NoError(t, err)
	assert.Same(t, first, again)
	require.NoError(t, first.Close())
	assert.NoError(t, cache.Default().Err())
	assert.ErrorContains(t, second(cache.Named(strings.Repeat("n", 65))), "at most 64")
}

func newVolatile(t testing.TB, config cache.ManagerConfig) *cache.Manager {
	t.Helper()
	m, err := cache.NewManager(config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, m.Close()) })
	return m
}

func TestBadConfigNamesItsRemedy(t *testing.T) {
	m := newVolatile(t, cache.ManagerConfig{})
	for remedy, config := range map[string]config{
		"package isolation":       {Isolation: 9},
		"use zero for":            {MaxEntries: -1},
		"use zero to":             {ExpireAfterWrite: -1},
		"overflows by itself":     {Durable: true, Overflow: true},
		"set ManagerConfig.Log":   {Durable: true},
		"set Durable or Overflow": {MaxDiskBytes: 1},
		"set Loader":              {RefreshAfterWrite: 1},
		"Delete or DeleteAll":     {Writer: cache.Writer[string, int]{Write: func(context.Context, string, int) error { return nil }}},
	} {
		assert.ErrorContains(t, second(cache.Create(m, "c", config)), remedy)
	}
	type secretive struct{ hidden []int } //nolint:unused // The field is there to be refused.
	assert.ErrorContains(t, second(cache.Create(m, "c", cache.Config[int, secretive]{})), "hidden")
	assert.Empty(t, m.Names())
}

func TestBadInputChangesNothing(t *testing.T) {
	m := newVolatile(t, cache.ManagerConfig{MaxWrites: 2})
	c, err := cache.Create(m, "c", cache.Config[any, *string]{AutoCommit: true, MaxKeyBytes: 100, MaxValueBytes: 100})
	require.NoError(t, err)
	small, large := "small", strings.Repeat("x", 101)
	require.NoError(t, m.RunLocal(t.Context(), func(tx context.Context) error {
		for _, key := range []any{nil, math.NaN(), []int{}} {
			assert.ErrorIs(t, c.Put(tx, key, &small), cache.ErrInvalid)
			assert.ErrorIs(t, third(c.Get(t.Context(), key)), cache.ErrInvalid)
		}
		assert.ErrorIs(t, c.PutAll(tx, map[any]*string{1: &small, 2: nil}), cache.ErrInvalid)
		assert.ErrorIs(t, c.Put(tx, large, &small), cache.ErrLimit)
		assert.ErrorIs(t, c.Put(tx, 1, &large), cache.ErrLimit)
		assert.ErrorIs(t, m.Invalidate(tx, strings.Repeat("t", 5000)), cache.ErrLimit)
		assert.ErrorIs(t, c.PutAll(tx, map[any]*string{1: &small, 2: &small, 3: &small}), cache.ErrLimit)
		for range 3 {
			require.NoError(t, c.PutAll(tx, map[any]*string{4: &small, 5: &small}))
		}
		return nil
	}))
	assert.Equal(t, 2, c.Stats().Entries)

	value, _, err := c.GetOrLoad(t.Context(), 6, func(context.Context, any) (*string, error) { return &large, nil })
	require.NoError(t, err)
	assert.Equal(t, large, *value)
	assert.Equal(t, 2, c.Stats().Entries)
}

func TestNoCallerCanChangeAStoredValue(t *testing.T) {
	m, ctx := newVolatile(t, cache.ManagerConfig{}), t.Context()
	c, err := cache.Create(m, "c", cache.Config[int, []int]{AutoCommit: true})
	require.NoError(t, err)
	scribble := func(value []int, found bool, err error) {
		t.Helper()
		require.NoError(t, err)
		require.True(t, found)
		assert.Equal(t, []int{1}, value)
		value[0] = 0
	}
	require.NoError(t, second(c.Listen(cache.Listener[int, []int]{Synchronous: true, Handle: func(_ context.Context, e cache.Event[int, []int]) {
		scribble(e.Value, true, nil)
	}})))
	attack := func(ctx context.Context) error {
		put, loaded := []int{1}, []int{1}
		require.NoError(t, c.Put(ctx, 1, put))
		scribble(put, true, nil)
		scribble(c.GetOrLoad(ctx, 2, func(context.Context, int) ([]int, error) { return loaded, nil }))
		scribble(loaded, true, nil)
		scribble(c.Get(ctx, 1))
		all, err := c.GetAll(ctx, []int{1})
		scribble(all[1], true, err)
		for entry, err := range c.All(ctx) {
			scribble(entry.Value, true, err)
		}
		require.NoError(t, c.Invoke(ctx, 1, func(e *cache.MutableEntry[int, []int]) error { scribble(e.Value(), true, nil); return nil }))
		scribble(c.Get(ctx, 1))
		scribble(c.Get(ctx, 2))
		return nil
	}
	require.NoError(t, m.RunLocal(ctx, attack))
	require.NoError(t, attack(ctx))

	shared, err := cache.Create(m, "shared", cache.Config[int, *time.Timer]{AutoCommit: true, ByReference: true})
	require.NoError(t, err)
	timer := new(time.Timer)
	require.NoError(t, shared.Put(ctx, 1, timer))
	got, _, err := shared.Get(ctx, 1)
	require.NoError(t, err)
	assert.Same(t, timer, got)
}

func TestLocalTransactions(t *testing.T) {
	inWorld(t, func(w *world) {
		a, b := w.create("a", config{Durable: true}), w.create("b", config{Durable: true})
		both := func(value int, then func(context.Context) error) func(context.Context) error {
			return func(tx context.Context) error {
				w.put(tx, a, "k", value)
				w.put(tx, b, "k", value)
				return then(tx)
			}
		}
		require.NoError(w, w.caches.RunLocal(w.ctx, both(1, func(tx context.Context) error {
			assert.ErrorContains(w, w.caches.RunLocal(tx, nil), "already has a local transaction")
			return nil
		})))
		assert.ErrorIs(w, w.caches.RunLocal(w.ctx, both(2, func(context.Context) error { return assert.AnError })), assert.AnError)
		assert.Panics(w, func() { _ = w.caches.RunLocal(w.ctx, both(3, func(context.Context) error { panic("boom") })) })

		err := w.caches.RunLocalWith(w.ctx, cache.LocalOptions{Timeout: time.Second}, both(4, func(tx context.Context) error {
			time.Sleep(2 * time.Second)
			assert.ErrorIs(w, a.Put(tx, "k", 4), xa.ErrTimeout)
			return nil
		}))
		assert.ErrorIs(w, err, xa.ErrTimeout)
		assert.ErrorIs(w, err, xa.ErrRolledBack)
		cancellable, cancel := context.WithCancel(w.ctx)
		assert.ErrorIs(w, w.caches.RunLocal(cancellable, both(5, func(context.Context) error { cancel(); return nil })), context.Canceled)

		w.restart()
		for _, name := range []string{"a", "b"} {
			assert.Equal(w, 1, w.get(w.ctx, w.create(name, config{Durable: true}), "k"))
		}
	})
}

func TestLocalRetries(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{Isolation: isolation.RepeatableRead})
		runs := 0
		require.NoError(w, w.caches.RunLocalWith(w.ctx, cache.LocalOptions{Retries: 2}, func(tx context.Context) error {
			w.put(tx, c, "k", w.get(tx, c, "k")+1)
			if runs++; runs < 3 {
				w.put(w.ctx, c, "k", 10*runs)
			}
			return nil
		}))
		assert.Equal(w, 21, w.get(w.ctx, c, "k"))
	})
}

func TestLocalRetriesNeverRepeatWhatMayHaveCommitted(t *testing.T) {
	inWorld(t, func(w *world) {
		for _, onTheSide := range []error{xa.ErrOutcomeUnknown, xa.ErrHeuristic} {
			runs := 0
			err := w.caches.RunLocalWith(w.ctx, cache.LocalOptions{Retries: 2}, func(context.Context) error {
				runs++
				return errors.Join(onTheSide, xa.ErrConflict)
			})
			assert.ErrorIs(w, err, onTheSide)
			assert.Equal(w, 1, runs)
		}
	})
}

func TestLocalCacheStaysApartFromAGlobalTransaction(t *testing.T) {
	inWorld(t, func(w *world) {
		global := w.create("global", config{})
		local := w.create("local", config{Local: true, Loader: func(ctx context.Context, _ string) (int, error) {
			assert.Nil(w, xa.FromContext(ctx))
			return 2, nil
		}})
		ctx, tx, err := w.caches.BeginLocal(w.begin())
		require.NoError(w, err)
		w.put(ctx, global, "k", 1)
		w.put(ctx, local, "k", 1)
		w.get(ctx, local, "loaded")
		require.NoError(w, tx.Commit(ctx))
		assert.ErrorIs(w, tx.Commit(ctx), xa.ErrTxDone)
		w.rollback(ctx)
		assert.Equal(w, map[string]int{"k": 1, "loaded": 2}, w.all(w.ctx, local))
		assert.Empty(w, w.all(w.ctx, global))
	})
}
