package cluster_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// getLater starts a Get, and returns once it has missed.
func (r *replica) getLater(id int64) <-chan int64 {
	misses, result := r.balances.Stats().Misses, make(chan int64, 1)
	go func() {
		balance, _, err := r.balances.Get(r.ctx, id)
		assert.NoError(r, err)
		result <- balance
	}()
	r.eventually("a miss", func() bool { return r.balances.Stats().Misses > misses })
	return result
}

func TestReplicaOutOfContactSharesItsLoads(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{})
	require.NoError(t, a.node.Close()) // it serves no hits from here on, as past MaxStaleness
	finish := a.pausedLoading(1)
	s.exec("update account set balance = 5 where id = 1")
	gone, cancel := context.WithCancel(s.ctx)
	cancel()
	for range 1000 {
		_, _, err := a.balances.Get(gone, 1)
		require.ErrorIs(t, err, context.Canceled)
	}
	late := a.getLater(1)
	require.NoError(t, finish())
	assert.EqualValues(t, 5, <-late)
	assert.EqualValues(t, 2, a.loads.Load())
}
