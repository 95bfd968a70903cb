package cluster_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
)

func balanceWriter(write func(ctx context.Context, id, balance int64) error) cache.Writer[int64, int64] {
	return cache.Writer[int64, int64]{Write: write, Delete: func(ctx context.Context, id int64) error { return write(ctx, id, 0) }}
}

func TestReplicasDropWhatAWriterChangedOutsideItsTransaction(t *testing.T) {
	s := newSite(t)
	const refused = 99
	config := cache.Config[int64, int64]{Sharing: cache.Pull, Writer: balanceWriter(func(_ context.Context, id, balance int64) error {
		if s.exec("update account set balance = $2 where id = $1", id, balance); balance == refused {
			return assert.AnError
		}
		return nil
	})}
	a, b := s.start(setup{cache: config, noLoader: true}), s.start(setup{cache: config, noLoader: true})
	undone := func(ctx context.Context) error {
		require.NoError(t, a.balances.Put(ctx, 1, 6))
		return assert.AnError
	}
	for name, change := range map[string]func() error{
		"a lone call":          func() error { return a.balances.Put(s.ctx, 1, refused) },
		"a local transaction":  func() error { return a.caches.RunLocal(s.ctx, undone) },
		"a global transaction": func() error { return a.tm.Run(s.ctx, undone) },
	} {
		a.put(1, 5)
		b.sync()
		require.EqualValues(t, 5, b.get(1), name)
		require.ErrorIs(t, change(), assert.AnError, name)
		assert.Equal(t, missing, a.get(1), name)
		s.eventually(name, func() bool {
			b.sync()
			return b.get(1) == missing
		})
		assert.Equal(t, missing, a.get(1), name)
	}
}

func TestRollbackOfAWritersSQLCostsNoEntry(t *testing.T) {
	s := newSite(t)
	var a *replica
	a = s.start(setup{noLoader: true, cache: cache.Config[int64, int64]{Writer: balanceWriter(func(ctx context.Context, id, balance int64) error {
		_, err := a.db.Exec(ctx, "update account set balance = $2 where id = $1", id, balance)
		return err
	})}})
	a.put(1, 5)
	a.put(2, 5)
	tx := a.begin()
	require.NoError(t, a.balances.Put(tx, 1, 6))
	require.NoError(t, a.balances.Put(tx, 2, 6))
	require.NoError(t, a.tm.Rollback(tx))
	assert.Equal(t, []int64{5, 5}, []int64{a.get(1), a.get(2)})
}
