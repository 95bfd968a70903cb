package txm_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

var nested = txm.Options{Propagation: txm.Nested}

func savepoint(t *testing.T, ctx context.Context) xa.Savepoint {
	t.Helper()
	s, err := xa.FromContext(ctx).Savepoint(ctx)
	require.NoError(t, err)
	return s
}

func TestNested(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin(saver{a})
	require.NoError(t, w.RunWith(ctx, nested, func(ctx context.Context) error {
		assert.Same(t, errBoom, w.RunWith(ctx, nested, using(errBoom, saver{b})))
		return nil
	}))
	w.expect(`a.save1 a.save2 b.start b.save1 b.save2
		a.undo2 b.undo2 a.release2 b.release2 a.release1 b.release1`)
	assert.NoError(t, w.Commit(ctx))
}

func TestNestedUndoesWorkWhoseContextEnded(t *testing.T) {
	w, a, _ := start(t)
	ctx := w.begin(saver{a})
	w.on("a.undo1", func(ctx context.Context) error { return ctx.Err() })
	brief, cancel := context.WithCancel(ctx)
	assert.Equal(t, context.Canceled, w.RunWith(brief, nested, func(ctx context.Context) error { cancel(); return ctx.Err() }))
	assert.NoError(t, w.Commit(ctx))
}

func TestSavepointStack(t *testing.T) {
	w, a, _ := start(t)
	ctx := w.begin(saver{a})
	first, second := savepoint(t, ctx), savepoint(t, ctx)
	require.NoError(t, first.Rollback(ctx))
	third := savepoint(t, ctx)
	assert.ErrorIs(t, second.Rollback(ctx), xa.ErrTxDone, "another savepoint has its depth now")
	require.NoError(t, first.Rollback(ctx))
	require.NoError(t, first.Release(ctx))
	assert.ErrorIs(t, third.Release(ctx), xa.ErrTxDone)
	assert.ErrorIs(t, first.Release(ctx), xa.ErrTxDone)
	w.expect("a.save1 a.save2 a.undo1 a.save2 a.undo1 a.release1")

	open := savepoint(t, ctx)
	require.NoError(t, w.Commit(ctx))
	assert.ErrorIs(t, open.Rollback(ctx), xa.ErrTxDone)
}

func TestResourceWithoutSavepoints(t *testing.T) {
	w, a, _ := start(t)
	ctx := w.begin(a)
	require.NoError(t, w.RunWith(ctx, nested, using(nil)), "nothing had to be undone")
	assert.Equal(t, txm.StatusActive, w.Status(ctx))
	assert.ErrorContains(t, w.RunWith(ctx, nested, using(errBoom)), "not an xa.Savepointer")
	assertOutcome(t, xa.ErrRolledBack, w.Commit(ctx))
}

func TestFailedSavepointCallDooms(t *testing.T) {
	for _, call := range []string{"a.save1", "b.save1", "a.undo1", "b.release1"} {
		w, a, b := start(t)
		w.fail(call, errBoom)
		ctx := w.begin(saver{a})
		assert.ErrorIs(t, w.RunWith(ctx, nested, using(errOther, saver{b})), errBoom, call)
		assert.ErrorIs(t, w.Commit(ctx), errBoom, call)
	}
}

func TestNestedThatLostItsSavepointDooms(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	outer := savepoint(t, ctx)
	require.Error(t, w.RunWith(ctx, nested, outer.Release))
	assertOutcome(t, xa.ErrRolledBack, w.Commit(ctx))
}

func TestWhichDoomASavepointLifts(t *testing.T) {
	w, _, _ := start(t)
	failJoined := func(ctx context.Context) error { return w.Run(ctx, using(errBoom)) }
	for name, test := range map[string]struct {
		work   func(ctx context.Context)
		lifted bool
	}{
		"a joined failure inside": {func(ctx context.Context) { _ = w.RunWith(ctx, nested, failJoined) }, true},
		"one two levels down": {func(ctx context.Context) {
			outer, inner := savepoint(t, ctx), savepoint(t, ctx)
			_ = failJoined(ctx)
			require.NoError(t, inner.Release(ctx))
			require.NoError(t, savepoint(t, ctx).Rollback(ctx))
			require.Equal(t, txm.StatusMarkedRollback, w.Status(ctx))
			require.NoError(t, outer.Rollback(ctx))
		}, true},
		"one before": {func(ctx context.Context) { _ = failJoined(ctx); _ = w.RunWith(ctx, nested, failJoined) }, false},
		"one whose work began before": {func(ctx context.Context) {
			var s xa.Savepoint
			_ = w.Run(ctx, func(ctx context.Context) error { s = savepoint(t, ctx); return errBoom })
			require.NoError(t, s.Rollback(ctx))
		}, false},
		"SetRollbackOnly": {func(ctx context.Context) {
			_ = w.RunWith(ctx, nested, func(ctx context.Context) error {
				err := failJoined(ctx)
				txm.FromContext(ctx).SetRollbackOnly(nil)
				return err
			})
		}, false},
	} {
		ctx := w.begin()
		test.work(ctx)
		assert.Equal(t, test.lifted, w.Commit(ctx) == nil, name)
	}
}

func TestSavepointUndoesRegistrations(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	w.watch(ctx, "earlier")
	require.Error(t, w.RunWith(ctx, nested, func(ctx context.Context) error {
		w.watch(ctx, "undone")
		require.NoError(t, txm.FromContext(ctx).Register(txm.Synchronization{Before: using(errOther), Interposed: true}))
		return errBoom
	}))
	w.watch(ctx, "later")
	require.NoError(t, w.Commit(ctx))
	w.expect("earlier:committed undone:rolled-back later:committed")
}

func TestCommitDuringARollbackToASavepoint(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin(saver{a}, saver{b})
	s := savepoint(t, ctx)
	arrived, release := w.hold("a.undo1")
	undone := async(func() error { return s.Rollback(ctx) })
	<-arrived
	assertOutcome(t, xa.ErrRolledBack, w.Commit(ctx))
	release()
	assert.NoError(t, <-undone)
}

func TestSavepointLimit(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	for range 10_000 {
		savepoint(t, ctx)
	}
	assert.ErrorContains(t, w.RunWith(ctx, nested, using(nil)), "which is the limit")
	assert.NoError(t, w.Commit(ctx))
}
