package cache_test

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/xa"
)

func TestListenerHearsOfCommitsOnlyAndMayCallTheCache(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{})
		var heard []event
		unregister, err := c.Listen(listener{
			Synchronous: true,
			Filter:      func(e event) bool { return e.Key != "filtered" },
			Handle: func(ctx context.Context, e event) {
				assert.Nil(w, xa.FromContext(ctx))
				if heard = append(heard, e); e.Key == "k" {
					w.put(ctx, c, "echo", w.get(ctx, c, "k"))
				}
				panic("changes nothing")
			},
		})
		require.NoError(w, err)
		for _, end := range []func(context.Context){w.rollback, w.commit} {
			tx := w.begin()
			w.put(tx, c, "k", 1)
			w.put(tx, c, "k", 2)
			w.put(tx, c, "filtered", 3)
			assert.Empty(w, heard)
			end(tx)
		}
		w.put(w.ctx, c, "echo", 4)
		require.NoError(w, c.Clear(w.ctx))
		unregister()
		w.put(w.ctx, c, "k", 5)
		assert.Equal(w, []event{
			{Kind: cache.Created, Key: "k", Value: 2}, {Kind: cache.Created, Key: "echo", Value: 2}, {Kind: cache.Updated, Key: "echo", Value: 4},
		}, heard)
	})
}

func TestEventsComeInCommitOrder(t *testing.T) {
	w := newWorld(t, cache.ManagerConfig{})
	c := w.create("c", config{})
	var last [2]int
	for i, synchronous := range []bool{false, true} {
		require.NoError(t, second(c.Listen(listener{Synchronous: synchronous, QueueSize: 2, Handle: func(_ context.Context, e event) {
			assert.Equal(t, last[i]+1, e.Value)
			last[i] = e.Value
		}})))
	}
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			for range 100 {
				assert.NoError(t, c.Invoke(w.ctx, "k", increment))
			}
		})
	}
	writers.Wait()
	require.NoError(t, w.caches.Close())
	assert.Equal(t, [2]int{400, 400}, last)
}

func TestFullQueue(t *testing.T) {
	for name, test := range map[string]struct {
		drop            bool
		pause, waited   time.Duration
		handled, missed int
	}{
		"holds writers back":   {pause: time.Second, waited: 8 * time.Second, handled: 10},
		"drops when asked to":  {drop: true, pause: time.Second, handled: 3, missed: 7},
		"drops when it stalls": {pause: time.Hour, waited: 10 * time.Second, handled: 3, missed: 7},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				c := w.create("c", config{})
				handled := make(chan event, 10)
				require.NoError(w, second(c.Listen(listener{QueueSize: 2, DropWhenFull: test.drop, Handle: func(_ context.Context, e event) {
					time.Sleep(test.pause)
					handled <- e
				}})))
				began := time.Now()
				for i := range 10 {
					w.put(w.ctx, c, "k", i)
					synctest.Wait()
				}
				assert.Equal(w, test.waited, time.Since(began))
				time.Sleep(10 * time.Hour)
				assert.Len(w, handled, test.handled)
				assert.EqualValues(w, test.missed, c.Stats().DroppedEvents)
			})
		})
	}
}

func TestCloseGivesAllListenersOneDeadline(t *testing.T) {
	inWorld(t, func(w *world) {
		var caches []*intCache
		for name, pause := range map[string]time.Duration{"slow": 3 * time.Second, "also slow": 3 * time.Second, "stalled": time.Hour} {
			c := w.create(name, config{})
			require.NoError(w, second(c.Listen(listener{Handle: func(context.Context, event) { time.Sleep(pause) }})))
			for i := range 10 {
				w.put(w.ctx, c, "k", i)
			}
			caches = append(caches, c)
		}
		began := time.Now()
		require.NoError(w, w.caches.Close())
		assert.Equal(w, 5*time.Second, time.Since(began))
		var dropped uint64
		for _, c := range caches {
			dropped += c.Stats().DroppedEvents
		}
		assert.EqualValues(w, 8+8+9, dropped)
		time.Sleep(time.Hour)
	})
}

func TestWaitingForAListenerIsLinear(t *testing.T) {
	allocations := func(writers int) (count uint64) {
		inWorldWith(t, cache.ManagerConfig{LockWait: time.Hour}, func(w *world) {
			c := w.create("c", config{})
			require.NoError(w, second(c.Listen(listener{Synchronous: true, Handle: func(context.Context, event) { time.Sleep(time.Millisecond) }})))
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			var all sync.WaitGroup
			for i := range writers {
				all.Go(func() { assert.NoError(w, c.Put(w.ctx, "k", i)) })
			}
			all.Wait()
			runtime.ReadMemStats(&after)
			count = after.Mallocs - before.Mallocs
		})
		return count
	}
	few, many := allocations(100), allocations(1000)
	t.Logf("allocations: %d for 100 writers, %d for 1,000", few, many)
	assert.Less(t, many, 30*few)
}
