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

func TestEnlistRefusals(t *testing.T) {
	w, a, _ := startDurable(t, txm.Config{})
	ctx := w.begin(w.volatile("v"))
	assert.ErrorContains(t, use(ctx, w.durable("stray")), "list it in txm.Config.Resources")
	assert.ErrorContains(t, use(ctx, w.durable("a")), `two resources are named "a"`)
	assert.ErrorContains(t, use(ctx, w.volatile("v")), `two resources are named "v"`)
	assert.ErrorContains(t, use(ctx, nil), "a resource is nil")
	assert.ErrorContains(t, use(ctx, (*resource)(nil)), "a resource is nil")
	w.expect("")
	require.NoError(t, use(ctx, a))
	assert.NoError(t, w.Commit(ctx))
}

func TestGoroutinesShareOneBranch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, b := start(t)
		ctx := w.begin()
		arrived, release := w.hold("a.start")
		first := async(func() error { return use(ctx, a) })
		<-arrived
		second := async(func() error { return use(ctx, a) })
		impatient, cancel := context.WithCancel(ctx)
		cancel()
		assert.ErrorIs(t, use(impatient, a), context.Canceled)
		require.NoError(t, use(ctx, b), "another resource need not wait")
		synctest.Wait()
		assert.Empty(t, second)

		release()
		require.NoError(t, <-first)
		require.NoError(t, <-second)
		w.expect("a.start b.start")
	})
}

func TestFailedStartLeavesNoBranch(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin()
	w.fail("a.start", coded(xa.ResourceError))
	assert.ErrorIs(t, use(ctx, a), errBoom)
	w.expect("a.start")
	w.on("b.start", func(context.Context) error { panic("halfway") })
	assert.ErrorContains(t, use(ctx, b), "halfway")
	w.expect("b.start b.rollback")

	w.on("a.start", nil)
	require.NoError(t, use(ctx, a))
	require.NoError(t, w.Commit(ctx))
	w.expect("a.start a.end a.commit1")
}

func TestDelist(t *testing.T) {
	const enlist = xa.NoFlags
	for name, test := range map[string]struct {
		steps   []xa.Flags
		calls   string
		outcome error
	}{
		"success":              {[]xa.Flags{xa.Success}, "a.end a.commit1", nil},
		"success then join":    {[]xa.Flags{xa.Success, enlist}, "a.end a.start(join) a.end a.commit1", nil},
		"suspend":              {[]xa.Flags{xa.Suspend}, "a.end(suspend) a.end a.commit1", nil},
		"suspend then resume":  {[]xa.Flags{xa.Suspend, enlist, enlist}, "a.end(suspend) a.start(resume) a.end a.commit1", nil},
		"suspend then success": {[]xa.Flags{xa.Suspend, xa.Success}, "a.end(suspend) a.end a.commit1", nil},
		"fail":                 {[]xa.Flags{xa.Fail}, "a.end(fail) a.rollback", xa.ErrRolledBack},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, _ := start(t)
			ctx := w.begin(a)
			for _, flags := range test.steps {
				if flags == enlist {
					require.NoError(t, use(ctx, a))
				} else {
					require.NoError(t, txm.FromContext(ctx).Delist(ctx, a, flags))
				}
			}
			assert.ErrorIs(t, w.Commit(ctx), test.outcome)
			w.expect(test.calls)
		})
	}
}

func TestDelistRefusals(t *testing.T) {
	w, a, b := start(t)
	ctx := w.begin(a)
	tx := txm.FromContext(ctx)
	assert.ErrorContains(t, tx.Delist(ctx, a, xa.Join), "Delist takes")
	assert.ErrorContains(t, tx.Delist(ctx, b, xa.Fail), "enlist it first")
	require.NoError(t, tx.Delist(ctx, a, xa.Suspend))
	assert.ErrorContains(t, tx.Delist(ctx, a, xa.Suspend), "enlist it first")
	assert.Equal(t, txm.StatusActive, tx.Status())

	w.fail("a.end", errBoom)
	assert.ErrorIs(t, tx.Delist(ctx, a, xa.Success), errBoom)
	assert.ErrorIs(t, w.Commit(ctx), errBoom, "a failed End dooms the transaction")
	assert.ErrorIs(t, tx.Delist(ctx, a, xa.Success), xa.ErrTxDone)
}

// connection is one of several values that stand for a resource manager.
type connection struct {
	*resource
	manager string
}

func (c connection) Name() string { return c.manager }

func (connection) SameManager(other xa.Resource) bool {
	_, ok := other.(connection)
	return ok
}

func TestJoinOfTheSameResourceManager(t *testing.T) {
	w := newWorld(t)
	first, second, other := connection{w.durable("first"), "rm"}, connection{w.durable("second"), "rm"}, w.durable("other")
	w.open(txm.Config{Log: openLog(t), Resources: []xa.Resource{first, other}})

	ctx := w.begin()
	one, err := xa.Enlist(ctx, first)
	require.NoError(t, err)
	two, err := xa.Enlist(ctx, second)
	require.NoError(t, err)
	assert.Equal(t, one, two)
	assert.ErrorContains(t, use(ctx, w.durable("rm")), "two resources are named")
	require.NoError(t, use(ctx, other))
	require.NoError(t, w.Commit(ctx))
	w.expect(`first.start second.start(join) other.start first.end second.end other.end
		first.prepare other.prepare first.commit other.commit`)
}
