package cluster_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestLockAllAfterAReturnToASavepointHoldsOnAllReplicas(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{manager: cache.ManagerConfig{LockWait: time.Hour}})
	b := s.start(setup{manager: cache.ManagerConfig{LockWait: 100 * time.Millisecond}})
	holder, undo := a.begin(), errors.New("undo")
	require.ErrorIs(t, a.tm.RunWith(holder, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
		return errors.Join(a.balances.LockAll(ctx, 1, 2), undo)
	}), undo)
	require.NoError(t, a.balances.LockAll(holder, 1))
	require.ErrorIs(t, b.balances.LockAll(b.begin(), 1), xa.ErrConflict)

	b.set(5, 2)
	assert.ErrorIs(t, a.balances.LockAll(holder, 2), xa.ErrConflict, "the change waits for this very transaction")
}

func TestBacklogOfLargeChanges(t *testing.T) {
	s := newSite(t)
	b := s.start(setup{cache: cache.Config[int64, int64]{Tags: tagged}})
	for id := range int64(3) {
		b.get(id + 1)
	}
	for _, tag := range []string{"account:1", "account:2"} {
		s.exec("select xacache_invalidate(repeat('a', 5 << 20), $1)", tag)
	}
	b.sync()
	assert.Equal(t, []bool{false, false, true}, []bool{b.has(1), b.has(2), b.has(3)})
}
