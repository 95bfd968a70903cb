package txm_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

// register adds a synchronization that records both its calls, and whose Before goes on to then.
func (w *world) register(ctx context.Context, name string, interposed bool, then func(context.Context) error) {
	w.t.Helper()
	require.NoError(w.t, txm.FromContext(ctx).Register(txm.Synchronization{
		Before:     func(ctx context.Context) error { w.record(name + ".before"); return then(ctx) },
		After:      func(context.Context, txm.Status) { w.record(name + ".after") },
		Interposed: interposed,
	}))
}

func TestSynchronizationOrder(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin(a)
	w.register(ctx, "interposed", true, using(nil, b))
	w.register(ctx, "first", false, func(ctx context.Context) error {
		w.register(ctx, "late", false, using(nil))
		return w.Run(ctx, using(nil, a))
	})
	w.register(ctx, "second", false, using(nil))
	require.NoError(t, w.Commit(ctx))
	w.expect(`first.before second.before late.before interposed.before b.start
		a.end b.end a.prepare b.prepare a.commit b.commit
		interposed.after first.after second.after late.after`)
	assert.ErrorIs(t, txm.FromContext(ctx).Register(txm.Synchronization{}), xa.ErrTxDone)
}

func TestBeforeCanRollBack(t *testing.T) {
	w, a, _ := start(t)
	commit := func(before func(context.Context) error) error {
		ctx := w.begin(a)
		w.register(ctx, "first", false, before)
		w.register(ctx, "second", false, using(nil))
		defer w.expect("first.before a.end(fail) a.rollback first.after second.after")
		return w.Commit(ctx)
	}
	for _, before := range []func(context.Context) error{
		using(errBoom),
		func(ctx context.Context) error { return w.SetRollbackOnly(ctx, errBoom) },
	} {
		err := commit(before)
		assertOutcome(t, xa.ErrRolledBack, err)
		assert.ErrorIs(t, err, errBoom)
	}
	assertOutcome(t, xa.ErrRolledBack, commit(w.Commit))
	assert.PanicsWithValue(t, "mine", func() { _ = commit(func(context.Context) error { panic("mine") }) })
}

func TestBeforeIsSkippedForARollback(t *testing.T) {
	w, _, _ := start(t)
	for _, end := range []func(context.Context) error{w.Rollback, w.Commit} {
		ctx := w.begin()
		w.register(ctx, "s", false, using(nil))
		require.NoError(t, w.SetRollbackOnly(ctx, nil))
		_ = end(ctx)
		w.expect("s.after")
	}
}

func TestAfterHelpers(t *testing.T) {
	w, a, _ := start(t)
	for commit, wanted := range map[error]string{nil: "committed", coded(xa.RolledBack): "rolled-back", errBoom: "a.rollback"} {
		w.fail("a.commit1", commit)
		ctx := w.begin(a)
		require.NoError(t, txm.AfterCommit(ctx, func(context.Context) { w.record("committed") }))
		require.NoError(t, txm.AfterRollback(ctx, func(context.Context) { w.record("rolled-back") }))
		_ = w.Commit(ctx)
		w.expect("a.end a.commit1 " + wanted)
	}
}

func TestAfterRunsOutsideAndChangesNothing(t *testing.T) {
	w, a, _ := start(t)
	type key struct{}
	parent, cancel := context.WithCancel(context.WithValue(w.begin(), key{}, "kept"))
	defer cancel()
	ctx := w.beginWith(parent, txm.Options{Propagation: txm.RequiresNew})
	require.NoError(t, txm.AfterCommit(ctx, func(context.Context) { cancel(); panic("too late") }))
	require.NoError(t, txm.AfterCommit(ctx, func(ctx context.Context) {
		assert.Nil(t, xa.FromContext(ctx), "not even the outer transaction")
		assert.Equal(t, "kept", ctx.Value(key{}))
		assert.NoError(t, w.Run(ctx, using(nil, a)))
	}))
	require.NoError(t, w.Commit(ctx))
	w.expect("a.start a.end a.commit1")
	assert.Contains(t, w.log(), "too late")
}
