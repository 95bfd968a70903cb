package cache_test

import (
	"context"
	"runtime"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
)

func TestAllocations(t *testing.T) {
	m, ctx := newVolatile(t, cache.ManagerConfig{}), t.Context()
	for name, config := range map[string]config{
		"bounded":  {MaxEntries: 10, Isolation: isolation.Serializable},
		"expiring": {ExpireAfterAccess: time.Hour, Loader: newRow(1).load},
	} {
		config.AutoCommit = true
		c, err := cache.Create(m, name, config)
		require.NoError(t, err)
		puts := testing.AllocsPerRun(100, func() { err = c.Put(ctx, "k", 1) })
		require.NoError(t, err)
		assert.LessOrEqual(t, puts, map[string]float64{"bounded": 1, "expiring": 2}[name], name)
		assert.Zero(t, testing.AllocsPerRun(100, func() { _, _, err = c.Get(ctx, "k") }), name)
		assert.EqualValues(t, 101, c.Stats().Hits)
	}
}

// settledHeap returns the live heap once history has had the time to be reclaimed.
func settledHeap() int64 {
	time.Sleep(time.Second)
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestHistoryIsReclaimed(t *testing.T) {
	const rounds, slack = 3000, 100 << 10
	synctest.Test(t, func(t *testing.T) {
		m, ctx := newVolatile(t, cache.ManagerConfig{}), t.Context()
		c, err := cache.Create(m, "c", cache.Config[int, [16]int]{AutoCommit: true, Isolation: isolation.RepeatableRead, MaxEntries: 100})
		require.NoError(t, err)
		next := 0
		churn := func() {
			for range rounds {
				next++
				require.NoError(t, m.RunLocal(ctx, func(tx context.Context) error {
					require.NoError(t, c.Put(tx, 0, [16]int{next}))
					require.NoError(t, c.Put(tx, next, [16]int{}))
					require.NoError(t, second(c.Remove(tx, -next)))
					return m.Invalidate(tx, strconv.Itoa(next))
				}))
			}
		}
		churn()
		level := settledHeap()
		churn()
		assert.Less(t, settledHeap()-level, int64(slack), "with no reader")

		forgotten, _, err := m.BeginLocal(ctx)
		require.NoError(t, err)
		before, _, err := c.Get(forgotten, 0)
		require.NoError(t, err)
		churn()
		require.NoError(t, c.Clear(ctx))
		assert.Greater(t, settledHeap()-level, int64(10*slack), "the reader holds history")
		after, _, err := c.Get(forgotten, 0)
		require.NoError(t, err)
		assert.Equal(t, before, after)

		time.Sleep(time.Minute)
		assert.Less(t, settledHeap()-level, int64(slack), "after the reader's timeout")
		runtime.KeepAlive(forgotten)
	})
}
