package cache_test

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
)

// slowLoader answers each call with its number, when the test lets it. Unless it obeys, it ignores its context.
type slowLoader struct {
	obeys bool

	mu    sync.Mutex
	calls []*loaderCall
}

type loaderCall struct {
	ctx    context.Context
	keys   []string
	finish func()
}

func (w *world) newSlowLoader() *slowLoader {
	l := new(slowLoader)
	w.Cleanup(func() {
		for i := range l.keys() {
			l.finish(i + 1)
		}
	})
	return l
}

func (l *slowLoader) load(ctx context.Context, keys []string) (map[string]int, error) {
	finished := make(chan struct{})
	l.mu.Lock()
	l.calls = append(l.calls, &loaderCall{ctx, keys, sync.OnceFunc(func() { close(finished) })})
	number := len(l.calls)
	l.mu.Unlock()
	var cancelled <-chan struct{}
	if l.obeys {
		cancelled = ctx.Done()
	}
	select {
	case <-finished:
	case <-cancelled:
		return nil, ctx.Err()
	}
	values := map[string]int{}
	for _, key := range keys {
		values[key] = number
	}
	return values, nil
}

func (l *slowLoader) call(number int) *loaderCall {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.calls[number-1]
}

func (l *slowLoader) finish(number int) {
	l.call(number).finish()
	synctest.Wait()
}

// keys returns those of each call so far, joined.
func (l *slowLoader) keys() (keys []string) {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, call := range l.calls {
		keys = append(keys, strings.Join(call.keys, ""))
	}
	return keys
}

// getAndLeave starts a load, or joins one, and gives up.
func (w *world) getAndLeave(c *intCache, key string) {
	w.Helper()
	ctx, cancel := context.WithCancel(w.ctx)
	result := getLater(ctx, c, key)
	cancel()
	require.Equal(w, context.Canceled, <-result)
}

func errorOf(result <-chan any) error {
	err, _ := (<-result).(error)
	return err
}

func TestKeyHasOneLoadRunningAndOneWaiting(t *testing.T) {
	for name, touch := range touches {
		if name == "put" {
			continue // which leaves nothing to load
		}
		t.Run(name, func(t *testing.T) {
			inEachStorage(t, func(w *world, config config) {
				l := w.newSlowLoader()
				config.BulkLoader, config.Tags = l.load, tagAll
				c := w.create("c", config)
				first := getLater(w.ctx, c, "k")
				var later []<-chan any
				for range 20 {
					require.NoError(w, touch(w.ctx, c))
					later = append(later, getLater(w.ctx, c, "k"))
				}
				assert.Len(w, l.keys(), 1)
				l.finish(1)
				assert.Equal(w, 1, <-first)

				joined := getLater(w.ctx, c, "k")
				require.NoError(w, touch(w.ctx, c))
				last := getLater(w.ctx, c, "k")
				assert.Len(w, l.keys(), 2)
				l.finish(2)
				for _, result := range append(later, joined) {
					assert.Equal(w, 2, <-result)
				}
				l.finish(3)
				assert.Equal(w, 3, <-last)
				assert.Equal(w, 3, w.get(w.ctx, c, "k"))
			})
		})
	}
}

func TestInvalidatingOtherTagsCostsNoLoad(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load, Tags: tagAll})
		var results []<-chan any
		for i := range 200 {
			results = append(results, getLater(w.ctx, c, "k"))
			require.NoError(w, w.caches.Invalidate(w.ctx, fmt.Sprint("other ", i)))
		}
		l.finish(1)
		require.Len(w, l.keys(), 1)
		for _, result := range results {
			assert.Equal(w, 1, <-result)
		}
	})
}

func TestMissesOfAGuardedKeyShareLoadsThatAreNotKept(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c, tx := w.create("c", config{BulkLoader: l.load}), w.begin()
		w.remove(tx, c, "k")
		finish := w.prepare(tx)
		var results []<-chan any
		for range 20 {
			results = append(results, getLater(w.ctx, c, "k"))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(5 * time.Second)
		assert.Len(w, l.keys(), 1)
		l.finish(1)
		assert.Equal(w, 1, <-results[0])

		finish(true)
		last := getLater(w.ctx, c, "k")
		l.finish(2)
		for _, result := range results[1:] {
			assert.Equal(w, 2, <-result, "the database may have committed since the first load began")
		}
		l.finish(3)
		assert.Equal(w, 3, <-last)
	})
}

func TestBulkLoadWaitsOnlyForTheKeysThatMust(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load})
		getAll := func(keys string) <-chan map[string]int {
			return start(func() map[string]int {
				values, err := c.GetAll(w.ctx, strings.Split(keys, ""))
				assert.NoError(w, err)
				return values
			})
		}
		getAll("abc")
		getAll("d")
		require.NoError(w, c.RemoveAll(w.ctx, []string{"a", "b", "d"}))
		all, some := getAll("abcde"), getAll("bc")
		assert.Equal(w, []string{"abc", "d", "e"}, l.keys())
		l.finish(1)
		l.finish(4)
		assert.Equal(w, map[string]int{"b": 4, "c": 1}, <-some)
		for _, number := range []int{2, 3, 5} {
			l.finish(number)
		}
		assert.Equal(w, map[string]int{"a": 4, "b": 4, "c": 1, "d": 5, "e": 3}, <-all)
		assert.Equal(w, []string{"abc", "d", "e", "ab", "d"}, l.keys())
	})
}

func TestMissWaitsForAnOvertakenRefresh(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load, RefreshAfterWrite: time.Second})
		w.put(w.ctx, c, "k", 0)
		for range 3 {
			time.Sleep(time.Second)
			assert.Zero(w, w.get(w.ctx, c, "k"))
		}
		w.remove(w.ctx, c, "k")
		miss := getLater(w.ctx, c, "k")
		assert.Len(w, l.keys(), 1)
		l.finish(1)
		l.finish(2)
		assert.Equal(w, 2, <-miss)
	})
}

func TestCallersWhoLeaveLeaveNoWaitingLoad(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load})
		before := runtime.NumGoroutine()
		for range 500 {
			w.getAndLeave(c, "k")
			w.remove(w.ctx, c, "k")
		}
		assert.Less(w, runtime.NumGoroutine(), before+50)
		l.finish(1)
		assert.Len(w, l.keys(), 1)
	})
}

func TestLoadThatIgnoresItsContextIsAbandoned(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load})
		began, waiters := time.Now(), []<-chan any{getLater(w.ctx, c, "k"), getLater(w.ctx, c, "k")}
		for _, result := range waiters {
			err := errorOf(result)
			assert.ErrorIs(w, err, context.DeadlineExceeded)
			assert.ErrorContains(w, err, "ManagerConfig.LoadTimeout")
		}
		assert.Equal(w, time.Minute, time.Since(began))

		next := getLater(w.ctx, c, "k")
		l.finish(1)
		assert.Empty(w, w.all(w.ctx, c))
		assert.Empty(w, next)
		l.finish(2)
		assert.Equal(w, 2, <-next)
		assert.Equal(w, [2]uint64{2, 1}, [2]uint64{c.Stats().Loads, c.Stats().LoadFailures})
	})
}

func TestWaitingLoadStartsWhenTheRunningOneIsAbandoned(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load})
		w.getAndLeave(c, "k")
		w.remove(w.ctx, c, "k")
		next := getLater(w.ctx, c, "k")
		time.Sleep(2*time.Minute - 1)
		l.finish(2)
		assert.Equal(w, 2, <-next)
	})
}

func TestLateAnswerOfANestedLoadIsNotKept(t *testing.T) {
	inWorld(t, func(w *world) {
		l := w.newSlowLoader()
		inner := w.create("inner", config{BulkLoader: l.load})
		outer := w.create("outer", config{Loader: func(ctx context.Context, key string) (int, error) {
			value, _, err := inner.Get(ctx, key)
			return value, err
		}})
		assert.ErrorIs(w, errorOf(getLater(w.ctx, outer, "k")), context.DeadlineExceeded)
		l.finish(1)
		assert.Empty(w, w.all(w.ctx, inner))
	})
}

func TestStalledListenerHoldsALoadsCallersNoLongerThanItsTimeout(t *testing.T) {
	inWorld(t, func(w *world) {
		c, stalled := w.create("c", config{Loader: newRow(1).load}), make(chan struct{})
		defer close(stalled)
		require.NoError(w, second(c.Listen(listener{Synchronous: true, Handle: func(context.Context, event) { <-stalled }})))
		assert.Equal(w, 1, w.get(w.ctx, c, "k"))
	})
}

func TestDetachedLoadsAreLimited(t *testing.T) {
	inWorldWith(t, cache.ManagerConfig{MaxDetachedLoads: 2}, func(w *world) {
		l := w.newSlowLoader()
		l.obeys = true
		c := w.create("c", config{BulkLoader: l.load, RefreshAfterWrite: time.Second})
		w.put(w.ctx, c, "old", 0)
		time.Sleep(time.Second)
		for i := range 20 {
			w.getAndLeave(c, fmt.Sprint(i))
		}
		for i := range l.keys() {
			assert.Equal(w, i >= 2, l.call(i+1).ctx.Err() != nil, "load %d is cancelled", i)
		}
		w.get(w.ctx, c, "old")
		require.NotContains(w, l.keys(), "old")

		rejoined := getLater(w.ctx, c, "0")
		w.get(w.ctx, c, "old")
		l.finish(slices.Index(l.keys(), "old") + 1)
		l.finish(1)
		l.finish(2)
		assert.Equal(w, 1, <-rejoined)
		assert.Equal(w, map[string]int{"0": 1, "1": 2, "old": 21}, w.all(w.ctx, c))
	})
}

func TestMissIsRefusedWhileTooManyLoadersOutliveTheirContexts(t *testing.T) {
	inWorldWith(t, cache.ManagerConfig{MaxDetachedLoads: 2}, func(w *world) {
		l := w.newSlowLoader()
		c := w.create("c", config{BulkLoader: l.load})
		for _, key := range []string{"a", "b", "c", "d"} {
			w.getAndLeave(c, key)
		}
		began, err := time.Now(), errorOf(getLater(w.ctx, c, "e"))
		assert.ErrorIs(w, err, cache.ErrLimit)
		assert.ErrorContains(w, err, "ManagerConfig.MaxDetachedLoads")
		assert.Less(w, time.Since(began), time.Second)
		assert.Equal(w, 1, w.get(w.ctx, w.create("other", config{Loader: newRow(1).load}), "k"))

		admitted := getLater(w.ctx, c, "d")
		l.finish(3)
		assert.Len(w, l.keys(), 4, "a cancelled load keeps its key")
		l.finish(4)
		l.finish(5)
		assert.Equal(w, 5, <-admitted)
		assert.Equal(w, map[string]int{"d": 5}, w.all(w.ctx, c))
	})
}

func TestCloseDoesNotWaitForALoadThatIgnoresItsContext(t *testing.T) {
	for age, wait := range map[time.Duration]time.Duration{time.Second: 250 * time.Millisecond, 3 * time.Minute: 0} {
		inWorld(t, func(w *world) {
			c := w.create("c", config{BulkLoader: w.newSlowLoader().load})
			running := getLater(w.ctx, c, "k")
			w.remove(w.ctx, c, "k")
			waiting := getLater(w.ctx, c, "k")
			time.Sleep(age)
			began := time.Now()
			require.NoError(w, w.caches.Close())
			assert.Equal(w, wait, time.Since(began))
			if wait > 0 {
				assert.ErrorIs(w, errorOf(running), cache.ErrClosed)
				assert.ErrorIs(w, errorOf(waiting), cache.ErrClosed)
			}
		})
	}
}
