package txm_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func get[T any](t *testing.T, ctx context.Context, s *txm.Scoped[T]) T {
	t.Helper()
	value, err := s.Get(ctx)
	require.NoError(t, err)
	return value
}

func TestScopedValueFollowsItsTransaction(t *testing.T) {
	w, a, _ := start(t)
	made, closed := 0, map[int]txm.Status{}
	s := &txm.Scoped[int]{
		New:   func(context.Context) (int, error) { made++; return made, nil },
		Close: func(value int, outcome txm.Status) { closed[value] = outcome },
	}
	first := w.begin(a)
	assert.Equal(t, 1, get(t, first, s))

	outside, tx := w.Suspend(first)
	_, err := s.Get(outside)
	assert.ErrorIs(t, err, xa.ErrNoTransaction)
	second := w.beginWith(outside, txm.Options{})
	assert.Equal(t, 2, get(t, second, s))
	require.NoError(t, w.Rollback(second))

	first, err = w.Resume(outside, tx)
	require.NoError(t, err)
	look := func(ctx context.Context) error { assert.Equal(t, 1, get(t, ctx, s)); return nil }
	w.register(first, "s", false, look)
	w.on("a.commit1", look)
	require.NoError(t, w.Commit(first))

	assert.Equal(t, map[int]txm.Status{1: txm.StatusCommitted, 2: txm.StatusRolledBack}, closed)
	_, err = s.Get(first)
	assert.ErrorIs(t, err, xa.ErrTxDone)
	assert.ErrorIs(t, s.Set(first, 3), xa.ErrTxDone)
}

type closer func() error

func (c closer) Close() error { return c() }

func TestScopedValuesCloseLastAndInReverse(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	inner := &txm.Scoped[closer]{}
	outer := &txm.Scoped[closer]{New: func(ctx context.Context) (closer, error) {
		return func() error { w.record("outer"); panic("in Close") }, inner.Set(ctx, func() error { w.record("inner"); return errBoom })
	}}
	get(t, ctx, outer)
	w.watch(ctx, "after")
	require.NoError(t, w.Commit(ctx))
	w.expect("after:committed outer inner")
	assert.Contains(t, w.log(), "in Close")
	assert.Contains(t, w.log(), "boom")
}

func TestScopedNewThatFails(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	s := &txm.Scoped[int]{}
	s.New = s.Get
	_, err := s.Get(ctx)
	assert.ErrorContains(t, err, "the value that it is making")

	s.New = func(context.Context) (int, error) { panic("in New") }
	assert.Panics(t, func() { _, _ = s.Get(ctx) })

	var kept context.Context
	s.New = func(ctx context.Context) (int, error) { kept = ctx; return 7, nil }
	assert.Equal(t, 7, get(t, ctx, s), "a failure is not remembered")
	assert.Equal(t, 7, get(t, kept, s))
}

func TestScopedValueIsMadeOnce(t *testing.T) {
	for _, endsFirst := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			w, _, _ := start(t)
			ctx, proceed := w.begin(), make(chan struct{})
			s := &txm.Scoped[int]{
				New:   func(context.Context) (int, error) { w.record("new"); <-proceed; return 1, nil },
				Close: func(int, txm.Status) { w.record("close") },
			}
			fetch := func() error { _, err := s.Get(ctx); return err }
			first, second := async(fetch), async(fetch)
			synctest.Wait()
			var wanted error
			if endsFirst {
				require.NoError(t, w.Rollback(ctx))
				wanted = xa.ErrTxDone
			}
			close(proceed)
			assert.ErrorIs(t, <-first, wanted)
			assert.ErrorIs(t, <-second, wanted)
			_ = w.Rollback(ctx)
			w.expect("new close")
		})
	}
}
