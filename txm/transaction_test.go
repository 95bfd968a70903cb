package txm_test

import (
	"context"
	"database/sql"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestOpenRefusesBadConfig(t *testing.T) {
	w := newWorld(t)
	type uncomparable struct {
		*resource
		_ []int
	}
	for message, config := range map[string]txm.Config{
		"negative":           {Timeout: -1},
		"two resources":      {Resources: []xa.Resource{w.durable("a"), w.durable("a")}},
		"a resource is nil":  {Resources: []xa.Resource{(*resource)(nil)}},
		"has 0 bytes":        {Resources: []xa.Resource{w.durable("")}},
		"has 65 bytes":       {Resources: []xa.Resource{w.durable(strings.Repeat("x", 65))}},
		"cannot be compared": {Resources: []xa.Resource{uncomparable{resource: w.durable("a")}}},
		"a name from":        {ResourceTimeouts: map[string]time.Duration{"typo": time.Second}},
	} {
		_, err := txm.Open(t.Context(), config)
		assert.ErrorContains(t, err, message)
	}
}

func TestOneManagerForALog(t *testing.T) {
	w, a, b := startDurable(t, txm.Config{})
	_, err := txm.Open(t.Context(), w.config)
	require.Error(t, err)
	assert.NoError(t, w.Commit(w.begin(a, b)))
}

func TestBeginRefusals(t *testing.T) {
	w, _, _ := start(t)
	for _, options := range []txm.Options{
		{Timeout: -1}, {Retries: -1}, {Retries: 1}, {Propagation: 99}, {Propagation: txm.Nested}, {DontRollbackOn: []error{errBoom}},
	} {
		_, err := w.BeginWith(t.Context(), options)
		assert.Error(t, err, "%+v", options)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := w.Begin(ended)
	assert.ErrorIs(t, err, context.Canceled)

	ctx := w.begin()
	same, err := w.Begin(ctx)
	assert.ErrorIs(t, err, txm.ErrInTransaction)
	assert.Same(t, txm.FromContext(ctx), txm.FromContext(same))
}

func TestCallsWithoutATransaction(t *testing.T) {
	w, a, _ := start(t)
	ctx := t.Context()
	for _, err := range []error{w.Commit(ctx), w.Rollback(ctx), w.SetRollbackOnly(ctx, nil), use(ctx, a), txm.AfterCommit(ctx, nil)} {
		assert.ErrorIs(t, err, xa.ErrNoTransaction)
	}
	assert.Nil(t, txm.FromContext(ctx))
}

func TestContextOutlivesItsTransaction(t *testing.T) {
	w, a, _ := start(t)
	for ending, end := range map[string]func(context.Context) error{"committed": w.Commit, "rolled back": w.Rollback} {
		ctx := w.begin(a)
		require.NoError(t, end(ctx))
		require.NoError(t, ctx.Err())
		w.take()
		for _, err := range []error{use(ctx, a), w.Commit(ctx), w.Rollback(ctx), w.SetRollbackOnly(ctx, nil)} {
			assert.ErrorIs(t, err, xa.ErrTxDone)
			assert.ErrorContains(t, err, ending)
		}
		w.expect("")

		require.NoError(t, w.Run(ctx, using(nil, a)))
		w.expect("a.start a.end a.commit1")
		again := w.beginWith(ctx, txm.Options{}, a)
		assert.NotEqual(t, txm.FromContext(ctx).ID(), txm.FromContext(again).ID())
		require.NoError(t, w.Commit(again))
	}
}

func TestIdentity(t *testing.T) {
	w, a, b := startDurable(t, txm.Config{})
	ctx := w.beginWith(t.Context(), txm.Options{Isolation: sql.LevelSerializable, ReadOnly: true})
	first, _ := xa.Enlist(ctx, a)
	second, _ := xa.Enlist(ctx, b)
	id := txm.FromContext(ctx).ID()
	assert.Equal(t, []string{id, id, id}, []string{first.GlobalID(), second.GlobalID(), xa.FromContext(ctx).ID()})
	assert.NotEqual(t, first, second)
	assert.Equal(t, 2, xa.FromContext(ctx).(interface{ Branches() int }).Branches())
	assert.Equal(t, sql.TxOptions{Isolation: sql.LevelSerializable, ReadOnly: true}, xa.FromContext(ctx).SQLOptions())

	w.restart()
	assert.NotEqual(t, id, txm.FromContext(w.begin()).ID())
}

func TestTheTenStatuses(t *testing.T) {
	w, a, b := start(t)
	ctx := t.Context()
	var seen []string
	look := func() { seen = append(seen, w.Status(ctx).String()) }
	for _, call := range []string{"a.prepare", string(step.Prepared), "a.commit", "a.rollback"} {
		w.on(call, func(context.Context) error { look(); return nil })
	}
	look()
	ctx = w.begin(a, b)
	look()
	require.NoError(t, w.Commit(ctx))
	look()

	ctx = w.begin(a)
	require.NoError(t, w.SetRollbackOnly(ctx, nil))
	look()
	require.NoError(t, w.Rollback(ctx))
	look()

	ctx = w.begin(b)
	w.on(string(step.Prepared), nil)
	w.fail("b.commit1", errBoom)
	require.Error(t, w.Commit(ctx))
	look()

	assert.Equal(t, []string{
		"no transaction", "active", "preparing", "prepared", "committing", "committed",
		"marked for rollback", "rolling back", "rolled back", "unknown",
	}, seen)
}

func TestRollbackOnly(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin(a)
	require.NoError(t, w.SetRollbackOnly(ctx, errBoom))
	xa.FromContext(ctx).SetRollbackOnly(errOther)
	require.NoError(t, use(ctx, b), "a doomed transaction accepts work")
	err := w.Commit(ctx)
	assertOutcome(t, xa.ErrRolledBack, err)
	assert.ErrorIs(t, err, errBoom)
	assert.NotErrorIs(t, err, errOther)
	w.expect("b.start a.end(fail) b.end(fail) a.rollback b.rollback")

	ctx = w.begin(a, b)
	w.at(step.Prepared, func() { txm.FromContext(ctx).SetRollbackOnly(errBoom) })
	assert.ErrorIs(t, w.Commit(ctx), errBoom, "it counts until the decision")
	w.expect("a.end b.end a.prepare b.prepare a.rollback b.rollback")
}

func TestSuspendAndResume(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin(a)
	outside, tx := w.Suspend(ctx)
	assert.Same(t, txm.FromContext(ctx), tx)
	assert.ErrorIs(t, use(outside, b), xa.ErrNoTransaction)
	require.NoError(t, use(ctx, a), "other holders keep working")

	other := w.beginWith(outside, txm.Options{}, b)
	_, err := w.Resume(other, tx)
	assert.ErrorIs(t, err, txm.ErrInTransaction)
	require.NoError(t, w.Rollback(other))
	w.expect("b.end(fail) b.rollback")

	require.NoError(t, <-async(func() error {
		ctx, err := w.Resume(other, tx)
		if err != nil {
			return err
		}
		return w.Commit(ctx)
	}))
	w.expect("a.end a.commit1")

	_, none := w.Suspend(t.Context())
	require.Nil(t, none)
	ctx, err = w.Resume(t.Context(), none)
	require.NoError(t, err)
	assert.Equal(t, txm.StatusNoTransaction, w.Status(ctx))
}

func TestSuspendedTransactionTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, _ := start(t)
		outside, tx := w.Suspend(w.begin(a))
		time.Sleep(time.Minute)
		ctx, err := w.Resume(outside, tx)
		assert.ErrorIs(t, err, xa.ErrTimeout)
		assert.ErrorIs(t, use(ctx, a), xa.ErrTimeout, "also if that error is ignored")
	})
}

func TestAnotherManagersTransaction(t *testing.T) {
	w, a, _ := start(t)
	other, _, _ := start(t)
	theirs := other.begin()

	_, resumeErr := w.Resume(t.Context(), txm.FromContext(theirs))
	for _, err := range []error{w.Commit(theirs), w.Rollback(theirs), w.SetRollbackOnly(theirs, nil), w.Run(theirs, using(nil, a)), resumeErr} {
		assert.ErrorIs(t, err, txm.ErrOtherManager)
	}
	_, err := w.Begin(theirs)
	assert.ErrorIs(t, err, txm.ErrInTransaction)
	assert.Equal(t, txm.StatusNoTransaction, w.Status(theirs))
	w.expect("")

	require.NoError(t, w.RunWith(theirs, txm.Options{Propagation: txm.RequiresNew}, using(nil, a)))
	assert.Equal(t, txm.StatusActive, other.Status(theirs))
}
