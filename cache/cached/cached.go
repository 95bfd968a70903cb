// Package cached wraps functions so that they read and maintain a cache. It stands in for JCache's
// annotations, and generates no code.
//
// A [Target] says which cache and which key a call concerns. Its methods return a function of the same type
// as the one that they are given. A function with several parameters takes them as one struct.
//
// A wrapper works in the transaction of the context that it is called with, like any use of the cache. So
// it is that transaction which makes the function's SQL and the change to the cache one.
package cached

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/cache"
)

// Target is what the wrappers of related functions share. A is the type of their argument.
type Target[A any, K comparable, V any] struct {
	// Cache is the cache, unless Resolve is set, which picks one at each call.
	Cache   *cache.Cache[K, V]
	Resolve func(ctx context.Context, arg A) (*cache.Cache[K, V], error)

	// Key makes a call's key. It may be nil if A is K.
	Key func(arg A) K

	// Errors keeps the errors that [ResultOptions.CacheError] chooses. It must store by reference, and
	// should expire its entries. The wrappers that change a key remove its error too.
	Errors *cache.Cache[K, error]
}

// When says at which point a wrapper changes the cache.
type When uint8

// The points.
const (
	After       When = iota // after the function, if it succeeds
	Before                  // before the function, which is not called if the change fails
	AfterAlways             // after the function, even if it returns an error
)

// Put wraps fn so that its value is put in the cache. See [cache.Cache.Put] for when that is never stale.
func (t Target[A, K, V]) Put(when When, fn func(context.Context, A, V) error) func(context.Context, A, V) error {
	return func(ctx context.Context, arg A, value V) error {
		c, key, err := t.locate(ctx, arg)
		if err != nil {
			return err
		}
		return when.run(func() error { return fn(ctx, arg, value) }, func() error { return t.put(ctx, c, key, value) })
	}
}

// Remove wraps fn so that its key is removed from the cache.
func (t Target[A, K, V]) Remove(when When, fn func(context.Context, A) error) func(context.Context, A) error {
	return func(ctx context.Context, arg A) error {
		c, key, err := t.locate(ctx, arg)
		if err != nil {
			return err
		}
		return when.run(func() error { return fn(ctx, arg) }, func() error { return t.remove(ctx, c, key) })
	}
}

// RemoveEverything wraps fn so that every entry is removed from the cache.
func (t Target[A, K, V]) RemoveEverything(when When, fn func(context.Context, A) error) func(context.Context, A) error {
	return func(ctx context.Context, arg A) error {
		c, err := t.resolve(ctx, arg)
		if err != nil {
			return err
		}
		return when.run(func() error { return fn(ctx, arg) }, func() error {
			if err := c.RemoveEverything(ctx); err != nil || t.Errors == nil {
				return err
			}
			return t.Errors.Clear(ctx)
		})
	}
}

func (w When) run(call, change func() error) error {
	switch w {
	case Before:
		call, change = change, call
	case After, AfterAlways:
	default:
		return fmt.Errorf("cached: %d is not a When; use After, Before or AfterAlways", w)
	}
	err := call()
	switch {
	case err == nil:
		return change()
	case w == AfterAlways:
		if changeErr := change(); changeErr != nil {
			return errors.Join(err, changeErr)
		}
	}
	return err
}

func (t Target[A, K, V]) put(ctx context.Context, c *cache.Cache[K, V], key K, value V) error {
	if err := c.Put(ctx, key, value); err != nil {
		return err
	}
	return t.forgetError(ctx, key)
}

func (t Target[A, K, V]) remove(ctx context.Context, c *cache.Cache[K, V], key K) error {
	if _, err := c.Remove(ctx, key); err != nil {
		return err
	}
	return t.forgetError(ctx, key)
}

func (t Target[A, K, V]) forgetError(ctx context.Context, key K) (err error) {
	if t.Errors != nil {
		_, err = t.Errors.Remove(ctx, key)
	}
	return err
}

func (t Target[A, K, V]) resolve(ctx context.Context, arg A) (c *cache.Cache[K, V], err error) {
	if c = t.Cache; t.Resolve != nil {
		c, err = t.Resolve(ctx, arg)
	}
	if c == nil && err == nil {
		err = errors.New("cached: the target has no cache; set Cache, or return one from Resolve")
	}
	return c, err
}

func (t Target[A, K, V]) locate(ctx context.Context, arg A) (c *cache.Cache[K, V], key K, err error) {
	if c, err = t.resolve(ctx, arg); err != nil {
		return nil, key, err
	}
	if t.Key != nil {
		return c, t.Key(arg), nil
	}
	key, isKey := any(arg).(K)
	if !isKey {
		return nil, key, fmt.Errorf("cached: the argument is a %T and the key a %T; set Target.Key", arg, key)
	}
	return c, key, nil
}
