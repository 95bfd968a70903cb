package cached_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cached"
	"github.com/xacache/xacache/xa"
)

var (
	errChosen = errors.New("chosen")
	errOther  = errors.New("other")
)

type target = cached.Target[string, string, int]

func newTarget(t *testing.T) target {
	caches, err := cache.NewManager(cache.ManagerConfig{Defaults: cache.Defaults{AutoCommit: true}})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, caches.Close()) })
	values, err := cache.Create(caches, "values", cache.Config[string, int]{ExpireNotFound: time.Hour})
	require.NoError(t, err)
	failures, err := cache.Create(caches, "errors", cache.Config[string, error]{ByReference: true})
	require.NoError(t, err)
	return target{Cache: values, Errors: failures}
}

func has(t *testing.T, c *cache.Cache[string, int], key string) bool {
	found, err := c.Contains(t.Context(), key)
	require.NoError(t, err)
	return found
}

func isChosen(err error) bool { return errors.Is(err, errChosen) }

func succeed(context.Context, string) error { return nil }

func TestWhatResultKeeps(t *testing.T) {
	absent := fmt.Errorf("no such row: %w", cache.ErrNotFound)
	for name, c := range map[string]struct {
		options cached.ResultOptions
		err     error
		calls   int
	}{
		"a value":                     {calls: 1},
		"a value, with errors chosen": {options: cached.ResultOptions{CacheError: isChosen}, calls: 1},
		"absence":                     {err: absent, calls: 2},
		"absence, on request":         {options: cached.ResultOptions{CacheAbsence: true}, err: cache.ErrNotFound, calls: 1},
		"absence, with errors chosen": {options: cached.ResultOptions{CacheAbsence: true, CacheError: isChosen}, err: cache.ErrNotFound, calls: 1},
		"an error":                    {err: errChosen, calls: 2},
		"a chosen error":              {options: cached.ResultOptions{CacheError: isChosen}, err: errChosen, calls: 1},
		"another error":               {options: cached.ResultOptions{CacheError: isChosen}, err: errOther, calls: 2},
		"a value, skipping the get":   {options: cached.ResultOptions{SkipGet: true}, calls: 2},
	} {
		t.Run(name, func(t *testing.T) {
			target, calls := newTarget(t), 0
			get := target.Result(c.options, func(context.Context, string) (int, error) {
				calls++
				return 7, c.err
			})
			for range 2 {
				value, err := get(t.Context(), "k")
				assert.Equal(t, c.err, err)
				assert.Equal(t, c.err == nil, value == 7)
			}
			assert.Equal(t, c.calls, calls)
			assert.Equal(t, c.err == nil, has(t, target.Cache, "k"))

			require.NoError(t, target.Remove(cached.After, succeed)(t.Context(), "k"))
			_, _ = get(t.Context(), "k")
			assert.Equal(t, c.calls+1, calls, "a removal forgets whatever was kept")
		})
	}
}

func TestSkipGetRemovesOnAbsenceAndKeepsChosenErrors(t *testing.T) {
	ctx, target := t.Context(), newTarget(t)
	options := cached.ResultOptions{SkipGet: true, CacheError: isChosen}
	require.NoError(t, target.Cache.Put(ctx, "k", 1))
	for _, failure := range []error{cache.ErrNotFound, errChosen} {
		_, err := target.Result(options, func(context.Context, string) (int, error) { return 0, failure })(ctx, "k")
		assert.Equal(t, failure, err)
	}
	options.SkipGet = false
	_, err := target.Result(options, func(context.Context, string) (int, error) { return 1, nil })(ctx, "k")
	assert.Equal(t, errChosen, err)
}

func TestAResultOvertakenByARemovalIsNotKept(t *testing.T) {
	for _, failure := range []error{nil, errChosen} {
		target, calls := newTarget(t), 0
		get := target.Result(cached.ResultOptions{CacheError: isChosen}, func(context.Context, string) (int, error) {
			if calls++; calls == 1 {
				assert.NoError(t, target.Remove(cached.After, succeed)(t.Context(), "k"))
			}
			return 1, failure
		})
		for range 3 {
			_, err := get(t.Context(), "k")
			assert.Equal(t, failure, err)
		}
		assert.Equal(t, 2, calls)
	}
}

func TestWhen(t *testing.T) {
	wrappers := map[string]func(target, cached.When, func() error) error{
		"Put": func(target target, when cached.When, fn func() error) error {
			return target.Put(when, func(context.Context, string, int) error { return fn() })(t.Context(), "k", 2)
		},
		"Remove": func(target target, when cached.When, fn func() error) error {
			return target.Remove(when, func(context.Context, string) error { return fn() })(t.Context(), "k")
		},
		"RemoveEverything": func(target target, when cached.When, fn func() error) error {
			return target.RemoveEverything(when, func(context.Context, string) error { return fn() })(t.Context(), "any")
		},
	}
	for name, wrap := range wrappers {
		for _, c := range []struct {
			when          cached.When
			err           error
			during, after bool
		}{
			{cached.After, nil, false, true},
			{cached.After, errOther, false, false},
			{cached.Before, nil, true, true},
			{cached.Before, errOther, true, true},
			{cached.AfterAlways, errOther, false, true},
		} {
			target := newTarget(t)
			require.NoError(t, target.Cache.Put(t.Context(), "k", 1))
			require.NoError(t, target.Errors.Put(t.Context(), "k", errChosen))
			changed := func() bool {
				value, _, err := target.Cache.Get(t.Context(), "k")
				require.NoError(t, err)
				hasError, err := target.Errors.Contains(t.Context(), "k")
				require.NoError(t, err)
				assert.Equal(t, value == 1, hasError)
				return value != 1
			}
			err := wrap(target, c.when, func() error {
				assert.Equal(t, c.during, changed(), "%s %+v", name, c)
				return c.err
			})
			assert.Equal(t, c.err, err)
			assert.Equal(t, c.after, changed(), "%s %+v", name, c)
		}
	}
}

func TestWrappersObeyTheTransaction(t *testing.T) {
	target := newTarget(t)
	put := target.Put(cached.Before, func(context.Context, string, int) error { return nil })
	get := target.Result(cached.ResultOptions{}, func(context.Context, string) (int, error) { return 5, nil })
	var ended context.Context
	err := target.Cache.Manager().RunLocal(t.Context(), func(ctx context.Context) error {
		ended = ctx
		require.NoError(t, put(ctx, "put", 1))
		_, err := get(ctx, "loaded")
		require.NoError(t, err)
		return errOther
	})
	require.ErrorIs(t, err, errOther)
	assert.False(t, has(t, target.Cache, "put"))
	assert.False(t, has(t, target.Cache, "loaded"))
	assert.ErrorIs(t, put(ended, "put", 1), xa.ErrTxDone)
}

func TestKeysAndResolvers(t *testing.T) {
	type query struct{ tenant, item string }
	tenants := map[string]*cache.Cache[string, int]{"a": newTarget(t).Cache, "b": newTarget(t).Cache}
	target := cached.Target[query, string, int]{
		Key: func(q query) string { return q.item },
		Resolve: func(_ context.Context, q query) (*cache.Cache[string, int], error) {
			if q.tenant == "broken" {
				return nil, errOther
			}
			return tenants[q.tenant], nil
		},
	}
	one := func(context.Context, query) (int, error) { return 1, nil }
	call := func(options cached.ResultOptions, tenant string) error {
		_, err := target.Result(options, one)(t.Context(), query{tenant, "tea"})
		return err
	}
	require.NoError(t, call(cached.ResultOptions{}, "a"))
	assert.True(t, has(t, tenants["a"], "tea"))
	assert.False(t, has(t, tenants["b"], "tea"))

	assert.Equal(t, errOther, call(cached.ResultOptions{}, "broken"))
	assert.ErrorContains(t, call(cached.ResultOptions{}, "unknown"), "set Cache, or return one from Resolve")
	assert.ErrorContains(t, call(cached.ResultOptions{CacheError: isChosen}, "a"), "set Target.Errors")
	target.Key = nil
	assert.ErrorContains(t, call(cached.ResultOptions{}, "a"), "set Target.Key")
}
