package cached

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/cache"
)

// ResultOptions configure [Target.Result]. The zero value works.
type ResultOptions struct {
	// CacheAbsence remembers that the function returned [cache.ErrNotFound], for as long as the cache's
	// ExpireNotFound says.
	CacheAbsence bool
	// CacheError chooses the errors to keep in [Target.Errors].
	CacheError func(error) bool
	// SkipGet always calls the function, and puts its result. That suits one that writes a row and returns
	// it. Absence then removes the key.
	SkipGet bool
}

// Result wraps fn so that it is only called on a miss, as a loader: concurrent calls for a key share one,
// and its result is never stale.
func (t Target[A, K, V]) Result(options ResultOptions, fn func(context.Context, A) (V, error)) func(context.Context, A) (V, error) {
	return func(ctx context.Context, arg A) (value V, err error) {
		c, key, err := t.locate(ctx, arg)
		switch {
		case err != nil:
			return value, err
		case options.CacheError != nil && t.Errors == nil:
			return value, errors.New("cached: CacheError needs a cache for the errors; set Target.Errors")
		case options.CacheAbsence && c.Config().ExpireNotFound == 0:
			return value, fmt.Errorf("cached: CacheAbsence needs a time to remember it for; set ExpireNotFound on cache %q", c.Name())
		}
		r := result[A, K, V]{t, options, c, key}
		call := func(ctx context.Context) (V, error) { return fn(ctx, arg) }
		if options.SkipGet {
			return r.refresh(ctx, call)
		}
		return r.get(ctx, call)
	}
}

// result is one call of a wrapped function.
type result[A any, K comparable, V any] struct {
	Target[A, K, V]
	ResultOptions
	cache *cache.Cache[K, V]
	key   K
}

// passError carries a function's result through a cache that is not to keep it. It hides its cause, so that
// the cache does not take it for absence.
type passError[V any] struct {
	value V
	err   error
}

func (passError[V]) Error() string { return "cached: a result that is not kept" }

func (r result[A, K, V]) get(ctx context.Context, call func(context.Context) (V, error)) (V, error) {
	value, found, err := r.cache.GetOrLoad(ctx, r.key, func(ctx context.Context, _ K) (V, error) {
		value, err := r.callUnlessItFailed(ctx, call)
		if err != nil && (!r.CacheAbsence || !errors.Is(err, cache.ErrNotFound)) {
			return value, passError[V]{err: err}
		}
		return value, err
	})
	if passed, ok := errors.AsType[passError[V]](err); ok {
		return value, passed.err
	}
	if err == nil && !found {
		err = cache.ErrNotFound
	}
	return value, err
}

// callUnlessItFailed makes the call a load of the error cache, so that a kept error is never stale either.
func (r result[A, K, V]) callUnlessItFailed(ctx context.Context, call func(context.Context) (V, error)) (value V, err error) {
	if r.CacheError == nil {
		return call(ctx)
	}
	kept, found, err := r.Errors.GetOrLoad(ctx, r.key, func(ctx context.Context, _ K) (error, error) {
		value, err := call(ctx)
		if err != nil && r.CacheError(err) {
			return err, nil
		}
		return nil, passError[V]{value, err}
	})
	if passed, ok := errors.AsType[passError[V]](err); ok {
		return passed.value, passed.err
	}
	switch {
	case err != nil:
		return value, err
	case found:
		return value, kept
	}
	return call(ctx) // the function is asking for its own key
}

func (r result[A, K, V]) refresh(ctx context.Context, call func(context.Context) (V, error)) (V, error) {
	value, err := call(ctx)
	if err == nil {
		return value, r.put(ctx, r.cache, r.key, value)
	}
	var changeErr error
	if errors.Is(err, cache.ErrNotFound) {
		changeErr = r.remove(ctx, r.cache, r.key)
	}
	if changeErr == nil && r.CacheError != nil && r.CacheError(err) {
		changeErr = r.Errors.Put(ctx, r.key, err)
	}
	if changeErr != nil {
		err = errors.Join(err, changeErr)
	}
	return value, err
}
