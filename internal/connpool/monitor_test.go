package connpool_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
)

var (
	noLimits connpool.Source[*conn]
	outages  = []time.Duration{time.Millisecond, 700 * time.Millisecond, 2010 * time.Millisecond, 30 * time.Second, time.Hour + 10*time.Millisecond}
)

func TestLostCallIsInterruptedSoonAfterAnyOutage(t *testing.T) {
	for _, outage := range outages {
		onNetwork(t, noLimits, func(t *testing.T, n *network) {
			n.use(t)
			_, interrupted := n.begin()
			n.goSilent()
			time.Sleep(outage)
			require.Empty(t, interrupted, "the connection might yet have survived")
			n.forget()
			n.resume()
			back := time.Now()
			assert.LessOrEqual(t, (<-interrupted).Sub(back), 3500*time.Millisecond, "after %v", outage)
			n.with(func() { assert.Equal(t, 1, n.resets) })
		})
	}
}

func TestSlowCallSurvivesAnOutageThatKeepsItsConnection(t *testing.T) {
	for _, outage := range outages {
		onNetwork(t, noLimits, func(t *testing.T, n *network) {
			n.use(t)
			_, interrupted := n.begin()
			n.goSilent()
			time.Sleep(outage)
			n.resume()
			time.Sleep(time.Hour)
			assert.Empty(t, interrupted, "after %v", outage)
			n.with(func() { assert.Zero(t, n.resets) })
		})
	}
}

func TestCallThatIsAnsweredAfterTheOutageIsSpared(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		n.use(t)
		_, lost := n.begin()
		n.goSilent()
		time.Sleep(5 * time.Second)
		n.forget()
		n.resume()
		_, spared := n.begin()
		time.Sleep(time.Minute)
		assert.NotEmpty(t, lost)
		assert.Empty(t, spared)
	})
}

func TestOwnCallDoesNotWaitOutAnEndlessOutage(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		lease, err := n.pool.Acquire(t.Context())
		require.NoError(t, err)
		defer lease.Release(false)
		interrupted := make(chan struct{})
		lease.OnLoss(func() { close(interrupted) })
		n.goSilent()
		began := time.Now()
		<-interrupted
		assert.Less(t, time.Since(began), 20*time.Second)
	})
}

func TestLongOutageKeepsFewLoginsOpen(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		n.use(t)
		n.goSilent()
		for range 600 {
			time.Sleep(time.Second + time.Millisecond)
			require.LessOrEqual(t, n.connections(), 5, "one idle, the monitor's, and three logins")
		}
	})
}

func TestUntilSilentIgnoresAServerThatAnswers(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		n.use(t)
		ctx, cancel := n.monitor.UntilSilent(t.Context())
		defer cancel()
		time.Sleep(time.Minute)
		require.NoError(t, ctx.Err())

		n.goSilent()
		began := time.Now()
		<-ctx.Done()
		assert.ErrorIs(t, context.Cause(ctx), connpool.ErrSilent)
		assert.Less(t, time.Since(began), 3*time.Second)
	})
}

func TestHoldBackLastsAsLongAsTheSilence(t *testing.T) {
	onNetwork(t, noLimits, func(t *testing.T, n *network) {
		heldFor := func(mustConnect bool) time.Duration {
			began := time.Now()
			n.monitor.HoldBack(t.Context(), func() bool { return mustConnect })
			return time.Since(began).Round(time.Second)
		}
		n.use(t)
		n.begin()
		assert.Zero(t, heldFor(true))
		n.goSilent()
		time.Sleep(3 * time.Second)
		assert.Zero(t, heldFor(false))
		time.AfterFunc(time.Minute, n.resume)
		assert.Equal(t, time.Minute, heldFor(true))
	})
}
