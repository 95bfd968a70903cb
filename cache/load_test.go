package cache_test

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/xa"
)

// row stands for a database's row, whose loads can be held after they have read it.
type row struct {
	value, loads atomic.Int64
	hold         atomic.Pointer[chan struct{}]
}

func newRow(value int) *row {
	r := new(row)
	r.value.Store(int64(value))
	return r
}

func (r *row) load(context.Context, string) (int, error) {
	r.loads.Add(1)
	value := int(r.value.Load())
	if hold := r.hold.Swap(nil); hold != nil {
		<-*hold
	}
	if value == none {
		return 0, cache.ErrNotFound
	}
	return value, nil
}

func (r *row) holdNextLoad() (release func()) {
	hold := make(chan struct{})
	r.hold.Store(&hold)
	return func() { close(hold) }
}

func tagAll(string, int) []string { return []string{"tag"} }

// touches are the ways to tell a cache that the row of "k" has become 2.
var touches = map[string]func(context.Context, *intCache) error{
	"put":                     func(ctx context.Context, c *intCache) error { return c.Put(ctx, "k", 2) },
	"remove of an absent key": func(ctx context.Context, c *intCache) error { _, err := c.Remove(ctx, "k"); return err },
	"clear":                   func(ctx context.Context, c *intCache) error { return c.Clear(ctx) },
	"invalidation":            func(ctx context.Context, c *intCache) error { return c.Manager().Invalidate(ctx, "tag") },
}

func forEachTouch(t *testing.T, test func(w *world, c *intCache, r *row, touch func(context.Context))) {
	t.Helper()
	for name, touch := range touches {
		t.Run(name, func(t *testing.T) {
			inEachStorage(t, func(w *world, config config) {
				r := newRow(1)
				config.Loader, config.Tags = r.load, tagAll
				c := w.create("c", config)
				synctest.Wait()
				test(w, c, r, func(ctx context.Context) {
					r.value.Store(2)
					require.NoError(w, touch(ctx, c))
				})
			})
		})
	}
}

// forgetAll evicts the one entry of a small cache, and gives history the time to be reclaimed.
func (w *world) forgetAll(c *intCache) {
	w.put(w.ctx, c, "evictor", 0)
	time.Sleep(time.Second)
}

func TestOvertakenLoadIsNeitherKeptNorJoined(t *testing.T) {
	forEachTouch(t, func(w *world, c *intCache, r *row, touch func(context.Context)) {
		release := r.holdNextLoad()
		slow := getLater(w.ctx, c, "k")
		touch(w.ctx)
		w.forgetAll(c)
		late := getLater(w.ctx, c, "k")
		release()
		assert.Equal(w, 1, <-slow)
		assert.Equal(w, 2, <-late)
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
	})
}

func TestOvertakenLoadIsNotKeptInAnEmptyCache(t *testing.T) {
	forEachTouch(t, func(w *world, c *intCache, r *row, touch func(context.Context)) {
		release := r.holdNextLoad()
		slow := getLater(w.ctx, c, "k")
		touch(w.ctx)
		w.forgetAll(c)
		release()
		<-slow
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
	})
}

// The load begins after the transaction has prepared, and reads the row before the database has committed.
func TestLoadDuringACommitIsNotKept(t *testing.T) {
	for _, landsFirst := range []bool{true, false} {
		forEachTouch(t, func(w *world, c *intCache, r *row, touch func(context.Context)) {
			tx := w.begin()
			touch(tx)
			r.value.Store(1)
			finish := w.prepare(tx)
			release := r.holdNextLoad()
			slow := getLater(w.ctx, c, "k")
			time.Sleep(6 * time.Second)
			if landsFirst {
				release()
				assert.Equal(w, 1, <-slow)
			}
			r.value.Store(2)
			finish(true)
			if !landsFirst {
				release()
				assert.Equal(w, 1, <-slow)
			}
			assert.Equal(w, 2, w.get(w.ctx, c, "k"))
		})
	}
}

func TestLoadFromAnOldSnapshotIsNotPublished(t *testing.T) {
	forEachTouch(t, func(w *world, c *intCache, _ *row, touch func(context.Context)) {
		old := w.begin()
		touch(w.ctx)
		w.forgetAll(c)
		_, _, err := c.GetOrLoad(old, "k", newRow(1).load)
		require.NoError(w, err)
		w.commit(old)
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
	})
}

func TestPrivateLoadYieldsToALaterCommit(t *testing.T) {
	forEachTouch(t, func(w *world, c *intCache, _ *row, touch func(context.Context)) {
		tx := w.begin()
		assert.Equal(w, 1, w.get(tx, c, "k"))
		touch(w.ctx)
		assert.Equal(w, 2, w.get(tx, c, "k"))
		w.commit(tx)
	})
}

func TestPutOfARowThatWasOnlyReadBecomesARemoval(t *testing.T) {
	forEachTouch(t, func(w *world, c *intCache, _ *row, touch func(context.Context)) {
		reader := w.begin()
		touch(w.ctx)
		w.forgetAll(c)
		w.put(reader, c, "k", 1)
		w.commit(reader)
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
		assert.EqualValues(w, 1, c.Stats().OvertakenPuts)
	})
}

func TestLoadInsideATransactionIsPrivate(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		c := w.create("c", config)
		for _, want := range []int{none, 5} {
			tx := w.begin()
			_, _, err := c.GetOrLoad(tx, "k", func(ctx context.Context, _ string) (int, error) {
				assert.Equal(w, xa.FromContext(tx), xa.FromContext(ctx))
				return 5, nil
			})
			require.NoError(w, err)
			assert.Equal(w, 5, w.get(tx, c, "k"))
			assert.Equal(w, none, w.get(w.ctx, c, "k"))
			w.remove(w.ctx, c, "unrelated")
			time.Sleep(time.Second)
			if want == none {
				w.rollback(tx)
			} else {
				w.commit(tx)
			}
			assert.Equal(w, want, w.get(w.ctx, c, "k"))
		}
	})
}

func TestMissesShareALoadThatOutlastsItsFirstWaiter(t *testing.T) {
	inWorld(t, func(w *world) {
		r := newRow(1)
		c := w.create("c", config{Loader: func(ctx context.Context, key string) (int, error) {
			value, _ := r.load(ctx, key)
			return value, ctx.Err()
		}})
		release := r.holdNextLoad()
		impatient, cancel := context.WithCancel(w.ctx)
		first, second := getLater(impatient, c, "k"), getLater(w.ctx, c, "k")
		cancel()
		assert.Equal(w, context.Canceled, <-first)
		release()
		assert.Equal(w, 1, <-second)
		assert.Equal(w, 1, w.get(w.ctx, c, "k"))
		assert.EqualValues(w, 1, r.loads.Load())
	})
}

func TestLoaderFailureReachesEveryWaiterAndIsNotCached(t *testing.T) {
	errDown := errors.New("down")
	for name, failure := range map[string]struct {
		fail func() error
		want error
	}{
		"error":  {func() error { return errDown }, errDown},
		"panic":  {func() error { panic("boom") }, cache.ErrLoaderPanicked},
		"goexit": {func() error { runtime.Goexit(); return nil }, cache.ErrLoaderPanicked},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				r := newRow(1)
				c := w.create("c", config{Loader: func(ctx context.Context, key string) (int, error) {
					if value, _ := r.load(ctx, key); r.loads.Load() > 1 {
						return value, nil
					}
					return 0, failure.fail()
				}})
				release := r.holdNextLoad()
				waiters := []<-chan any{getLater(w.ctx, c, "k"), getLater(w.ctx, c, "k")}
				release()
				for _, result := range waiters {
					err, _ := (<-result).(error)
					assert.ErrorIs(w, err, failure.want)
				}
				assert.Equal(w, 1, w.get(w.ctx, c, "k"))
			})
		})
	}
}

func TestNotFoundIsRememberedForItsTime(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		r := newRow(none)
		config.Loader, config.ExpireNotFound = r.load, time.Minute
		c := w.create("c", config)
		assert.Equal(w, none, w.get(w.ctx, c, "k"))
		r.value.Store(1)
		time.Sleep(time.Minute - 1)
		assert.Equal(w, none, w.get(w.ctx, c, "k"))
		assert.Empty(w, w.all(w.ctx, c))
		time.Sleep(time.Nanosecond)
		assert.Equal(w, 1, w.get(w.ctx, c, "k"))
	})
}

func TestLoadersMayReadEachOthersKeys(t *testing.T) {
	inWorld(t, func(w *world) {
		var c *intCache
		other := map[string]string{"a": "b", "b": "a"}
		c = w.create("c", config{Loader: func(ctx context.Context, key string) (int, error) {
			time.Sleep(time.Second) // so that both are in flight
			_, _, err := c.Get(ctx, other[key])
			return 1, err
		}})
		a, b := getLater(w.ctx, c, "a"), getLater(w.ctx, c, "b")
		assert.Equal(w, []any{1, 1}, []any{<-a, <-b})
	})
}

func TestBulkLoading(t *testing.T) {
	inWorld(t, func(w *world) {
		var calls []string
		c := w.create("c", config{BulkLoader: func(_ context.Context, keys []string) (map[string]int, error) {
			calls = append(calls, strings.Join(keys, ""))
			return map[string]int{"a": len(calls), "b": len(calls), "unasked": 0}, nil
		}})
		w.put(w.ctx, c, "a", 0)
		got, err := c.GetAll(w.ctx, []string{"a", "b", "c", "b"})
		require.NoError(w, err)
		assert.Equal(w, map[string]int{"a": 0, "b": 1}, got)
		require.NoError(w, c.LoadAll(w.ctx, []string{"a", "c"}, false))
		assert.Equal(w, got, w.all(w.ctx, c))
		require.NoError(w, c.LoadAll(w.ctx, []string{"a", "b"}, true))
		assert.Equal(w, map[string]int{"a": 3, "b": 3}, w.all(w.ctx, c))
		assert.Equal(w, []string{"bc", "c", "ab"}, calls)
	})
}

func TestRefreshAhead(t *testing.T) {
	inWorld(t, func(w *world) {
		r := newRow(1)
		c := w.create("c", config{Loader: r.load, RefreshAfterWrite: time.Minute})
		assert.Equal(w, 1, w.get(w.ctx, c, "k"))
		r.value.Store(2)
		time.Sleep(time.Minute)
		assert.Equal(w, 1, w.get(w.ctx, c, "k"))
		synctest.Wait()
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))

		time.Sleep(time.Minute)
		release := r.holdNextLoad()
		w.get(w.ctx, c, "k")
		synctest.Wait()
		w.put(w.ctx, c, "k", 3)
		release()
		synctest.Wait()
		assert.Equal(w, 3, w.get(w.ctx, c, "k"), "a refresh overwrote a newer write")
	})
}

func TestNothingLoadedIsKeptWhileUnsettled(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		r := newRow(1)
		config.Loader = r.load
		c := w.create("c", config)
		w.get(w.ctx, c, "earlier")
		w.put(w.ctx, c, "written", 7)

		w.local().Attach(idleManager{})
		w.get(w.ctx, c, "during")
		w.put(w.ctx, c, "put", 8)
		release := r.holdNextLoad()
		slow := getLater(w.ctx, c, "across")
		w.local().Settle(idleManager{})
		release()
		<-slow

		want := map[string]int{"written": 7}
		if config.Durable {
			want["earlier"] = 1 // recovery reaches it on disk
		}
		assert.Equal(w, want, w.all(w.ctx, c))
	})
}

func TestLoadThatChoosesItsTags(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{})
		for invalidated, want := range map[string]int{"its tag": none, "another": 1} {
			require.NoError(w, third(c.LoadIfAbsent(w.ctx, invalidated, func(ctx context.Context, _ string) (int, cache.EntryOptions, error) {
				return 1, cache.EntryOptions{Tags: []string{"its tag"}}, w.caches.Invalidate(ctx, invalidated)
			})))
			assert.Equal(w, want, w.get(w.ctx, c, invalidated))
		}
	})
}
