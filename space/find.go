package space

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// Read returns a copy of the oldest match, and waits for one until ctx or its transaction ends. No other
// transaction can take the entry until this one has ended.
func Read[T any](ctx context.Context, s *Space, template Template[T]) (T, error) {
	value, _, err := findOne(ctx, s, template, tuple.Query{})
	return value, err
}

// Take removes and returns the oldest match, and waits for one until ctx or its transaction ends. A call that is
// cancelled has taken nothing: if an entry arrives in the same moment, Take returns that instead.
//
// A transaction that has done other work may be in a deadlock that cannot be seen, such as one through a row
// lock. So its Take or [Read] waits at most [Config.LockWait] for one transaction to release a match.
func Take[T any](ctx context.Context, s *Space, template Template[T]) (T, error) {
	value, _, err := findOne(ctx, s, template, tuple.Query{Take: true})
	return value, err
}

// ReadIfExists is [Read] without the wait for a write. It waits only while every match is locked by other
// transactions, those that are writing one included. Past [Config.LockWait] it fails with xa.ErrConflict, or
// with xa.ErrInDoubt if the other transaction is being committed.
//
// If nothing matches, no other transaction can commit a match until this one has ended.
func ReadIfExists[T any](ctx context.Context, s *Space, template Template[T]) (value T, found bool, err error) {
	return findOne(ctx, s, template, tuple.Query{IfExists: true})
}

// TakeIfExists is [Take] without the wait for a write. It waits and locks as [ReadIfExists] does.
func TakeIfExists[T any](ctx context.Context, s *Space, template Template[T]) (value T, found bool, err error) {
	return findOne(ctx, s, template, tuple.Query{Take: true, IfExists: true})
}

// TakeBatch takes the oldest matches, up to limit. It waits as [Take] does, but only for the first.
//
// If some do not decode, it returns the others with an error that joins an [*UnusableError] for each.
// All of them have been taken.
func TakeBatch[T any](ctx context.Context, s *Space, template Template[T], limit int) ([]T, error) {
	if limit < 1 {
		return nil, s.fail("take", fmt.Errorf("the limit is %d; give at least 1", limit))
	}
	return find(ctx, s, template, tuple.Query{Take: true, Limit: limit})
}

func findOne[T any](ctx context.Context, s *Space, template Template[T], query tuple.Query) (value T, found bool, err error) {
	query.Limit = 1
	values, err := find(ctx, s, template, query)
	if len(values) == 0 {
		return value, false, err
	}
	return values[0], true, nil
}

func find[T any](ctx context.Context, s *Space, template Template[T], query tuple.Query) (values []T, err error) {
	operation := "read"
	if query.Take {
		operation = "take"
	}
	query.NoWait = template.noWait
	if query.Patterns, err = template.selection.patterns(s); err != nil {
		return nil, s.fail(operation, err)
	}
	take := participant.BeginWrite(ctx, xa.FromContext(ctx))
	entries, err := s.store.Find(ctx, query)
	if query.Take && len(entries) > 0 {
		take.End()
	}
	if err == nil && len(entries) == 0 && !query.IfExists {
		err = ErrNoMatch
	}
	if err != nil {
		return nil, s.fail(operation, err)
	}
	var unusable []error
	for _, e := range entries {
		if value, err := template.decode(s, e); err == nil {
			values = append(values, value)
		} else {
			s.store.SetAside(e.ID, query.Take)
			unusable = append(unusable, s.fail(operation, err))
		}
	}
	return values, errors.Join(unusable...)
}

// Contents reads each entry that matches, oldest first and without waiting for locks. It yields every entry that is
// visible from the start of the loop to its end, once. In a transaction it locks each as it yields it, like [Read].
//
// The loop goes on after an [*UnusableError], and ends after any other error. Its body may use the space.
func Contents[T any](ctx context.Context, s *Space, template Template[T]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var zero T
		patterns, err := template.selection.patterns(s)
		if err != nil {
			yield(zero, s.fail("contents", err))
			return
		}
		for e, err := range s.store.Contents(ctx, patterns) {
			value := zero
			if err == nil {
				value, err = template.decode(s, e)
			}
			if !yield(value, s.fail("contents", err)) {
				return
			}
		}
	}
}
