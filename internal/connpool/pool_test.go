package connpool_test

import (
	"context"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
)

// giveUp has every place of the pool asked for by a caller that waits a second, and fails.
func (n *network) giveUp(t *testing.T) {
	var callers sync.WaitGroup
	for range poolSize {
		callers.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := n.pool.Acquire(ctx)
			assert.ErrorIs(t, err, context.DeadlineExceeded)
		})
	}
	callers.Wait()
}

func TestLoginsThatHungInAnOutageDoNotFillThePool(t *testing.T) {
	for _, everConnected := range []bool{true, false} {
		onNetwork(t, noLimits, func(t *testing.T, n *network) {
			if everConnected {
				n.use(t)
			}
			n.goSilent()
			for range 10 {
				n.giveUp(t)
			}
			time.Sleep(time.Millisecond)
			n.forget()
			n.resume()
			back := time.Now()
			n.use(t)
			assert.LessOrEqual(t, time.Since(back), 2*time.Second)
		})
	}
}

func TestOneDeadIdleConnectionCondemnsTheOthers(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		var leases []*connpool.Lease[*conn]
		for range poolSize {
			lease, err := n.pool.Acquire(t.Context())
			require.NoError(t, err)
			leases = append(leases, lease)
		}
		for _, lease := range leases {
			n.with(func() { lease.Conn.forgotten = true })
			lease.Release(true)
		}
		began := time.Now()
		n.use(t)
		assert.Equal(t, 2*time.Second, time.Since(began))
		assert.Equal(t, 2, n.connections(), "the new one and the monitor's")
	})
}

// Logins are this slow when the first of several hosts is down.
func TestLoginThatOutlastsItsCallerServesTheNext(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		n.with(func() { n.loginTime = 20 * time.Second })
		n.giveUp(t)
		time.Sleep(20 * time.Second)
		began := time.Now()
		n.use(t)
		assert.Zero(t, time.Since(began))
	})
}

func TestLoginHasABoundOfItsOwn(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		n.goSilent()
		began := time.Now()
		_, err := n.pool.Acquire(t.Context())
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, connpool.ConnectTimeout, time.Since(began))
	})
}

func TestNoConnectionStaysOnAStandby(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		n.with(func() { n.standby = true })
		assert.True(t, n.use(t).standby, "a standby serves what it can")
		time.Sleep(time.Hour)
		assert.Zero(t, n.connections())
		n.with(func() { assert.Equal(t, 2, n.logins) })

		n.with(func() { n.standby = false })
		primary := n.use(t)
		assert.False(t, primary.standby)
		assert.Same(t, primary, n.use(t))
		time.Sleep(time.Second)
		assert.Equal(t, 2, n.connections(), "the monitor has come back")

		n.with(func() { primary.standby = true }) // demoted, with its sessions
		assert.NotSame(t, primary, n.use(t))
	})
}

func TestConnectionsKeepToTheirLimits(t *testing.T) {
	onNetwork(t, connpool.Source[*conn]{MaxLifetime: time.Minute, MaxIdleTime: 10 * time.Second}, func(t *testing.T, n *network) {
		first := n.use(t)
		for range 6 {
			time.Sleep(9 * time.Second)
			require.Same(t, first, n.use(t))
		}
		var old []*conn // the monitor's too
		n.with(func() { old = slices.Collect(maps.Keys(n.open)) })
		time.Sleep(7 * time.Second)
		for _, c := range old {
			n.with(func() { assert.False(t, n.open[c], "a connection has outlived its lifetime") })
		}

		second := n.use(t)
		time.Sleep(11 * time.Second)
		assert.NotSame(t, second, n.use(t))
	})
}
