package cache_test

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/xa"
)

// plainStore is no resource: a change takes effect at once. Its hooks run before and after each.
type plainStore struct {
	before, after func(context.Context) error

	mu     sync.Mutex
	values map[string]int
}

func (s *plainStore) write(ctx context.Context, key string, value int) error {
	if s.before != nil {
		if err := s.before(ctx); err != nil {
			return err
		}
	}
	s.mu.Lock()
	if s.values[key] = value; value == none {
		delete(s.values, key)
	}
	s.mu.Unlock()
	if s.after == nil {
		return nil
	}
	return s.after(ctx)
}

func (s *plainStore) load(_ context.Context, key string) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if value, ok := s.values[key]; ok {
		return value, nil
	}
	return 0, cache.ErrNotFound
}

func (s *plainStore) behind(c config, withLoader bool) config {
	c.Writer = cache.Writer[string, int]{Write: s.write, Delete: func(ctx context.Context, key string) error { return s.write(ctx, key, none) }}
	if withLoader {
		c.Loader = s.load
	}
	return c
}

var oldEntries = map[string]int{"a": 1, "b": 1, "c": 1}

func (w *world) createOverStore(c config, withLoader bool) (*intCache, *plainStore) {
	w.Helper()
	s := &plainStore{values: map[string]int{}}
	created := w.create("c", s.behind(c, withLoader))
	require.NoError(w, created.PutAll(w.ctx, oldEntries))
	return created, s
}

func (w *world) assertAgrees(c *intCache, s *plainStore) {
	w.Helper()
	for key := range oldEntries {
		stored, err := s.load(w.ctx, key)
		if err != nil {
			stored = none
		}
		if got := w.get(w.ctx, c, key); got != none || c.Config().Loader != nil {
			assert.Equal(w, stored, got, "key %s", key)
		}
	}
}

func inEachWriterCache(t *testing.T, test func(w *world, config config, withLoader bool)) {
	t.Helper()
	for name, withLoader := range map[string]bool{"with a loader": true, "without": false} {
		t.Run(name, func(t *testing.T) { inEachStorage(t, func(w *world, config config) { test(w, config, withLoader) }) })
	}
}

func TestNothingThatAWriterMayHaveChangedIsServedAfterARollback(t *testing.T) {
	changes := map[string]func(context.Context, *intCache) error{
		"PutAll":           func(ctx context.Context, c *intCache) error { return c.PutAll(ctx, map[string]int{"a": 2, "b": 2}) },
		"RemoveAll":        func(ctx context.Context, c *intCache) error { return c.RemoveAll(ctx, []string{"a", "b"}) },
		"RemoveEverything": func(ctx context.Context, c *intCache) error { return c.RemoveEverything(ctx) },
	}
	type work = func(context.Context) error
	for name, end := range map[string]func(w *world, s *plainStore, change work){
		"a lone call fails": func(w *world, s *plainStore, change work) {
			s.after = func(context.Context) error { return assert.AnError }
			require.ErrorIs(w, change(w.ctx), assert.AnError)
		},
		"a call fails in a transaction that stays open": func(w *world, s *plainStore, change work) {
			s.after = func(context.Context) error { return assert.AnError }
			require.ErrorIs(w, change(w.begin()), assert.AnError)
		},
		"a call panics": func(w *world, s *plainStore, change work) {
			s.after = func(context.Context) error { panic("after the write") }
			require.Panics(w, func() { _ = w.caches.RunLocal(w.ctx, change) })
		},
		"a local rollback": func(w *world, _ *plainStore, change work) {
			ctx, tx, err := w.caches.BeginLocal(w.ctx)
			require.NoError(w, err)
			require.NoError(w, change(ctx))
			tx.Rollback()
		},
		"a local timeout": func(w *world, _ *plainStore, change work) {
			ctx, _, err := w.caches.BeginLocal(w.ctx)
			require.NoError(w, err)
			require.NoError(w, change(ctx))
			time.Sleep(time.Minute + 1)
		},
		"a no vote": func(w *world, _ *plainStore, change work) {
			tx := w.begin()
			require.NoError(w, change(tx))
			w.prepare(tx)(false)
		},
		"a savepoint's rollback": func(w *world, _ *plainStore, change work) {
			tx := w.begin()
			savepoint, err := xa.FromContext(tx).Savepoint(tx)
			require.NoError(w, err)
			require.NoError(w, change(tx))
			require.NoError(w, savepoint.Rollback(tx))
			w.commit(tx)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inEachWriterCache(t, func(w *world, config config, withLoader bool) {
				c, s := w.createOverStore(config, withLoader)
				for name, change := range changes {
					s.after = nil
					require.NoError(w, c.PutAll(w.ctx, oldEntries))
					end(w, s, func(ctx context.Context) error { return change(ctx, c) })
					require.NotEqual(w, oldEntries, s.values)
					w.assertAgrees(c, s)
					if name != "RemoveEverything" {
						assert.Equal(w, 1, w.get(w.ctx, c, "c"), "a key that was not passed to the writer")
					}
					time.Sleep(time.Second)
					w.assertAgrees(c, s)
				}
				w.restart()
				w.assertAgrees(w.create("c", s.behind(config, withLoader)), s)
			})
		})
	}
}

func TestKeyIsHiddenWhileALockKeepsItFromBeingDropped(t *testing.T) {
	inEachWriterCache(t, func(w *world, config config, withLoader bool) {
		config.Isolation = isolation.RepeatableRead
		c, s := w.createOverStore(config, withLoader)
		holder, undone, snapshot := w.begin(), w.begin(), w.begin()
		require.NoError(w, c.LockAll(holder, "a"))
		w.put(undone, c, "a", 2)
		assert.Equal(w, 1, w.get(w.ctx, c, "a"), "an open transaction's write shows")
		w.rollback(undone)
		w.get(snapshot, c, "b")
		time.Sleep(time.Second)
		w.assertAgrees(c, s)
		w.rollback(holder)
		time.Sleep(time.Second)
		assert.NotEqual(w, 1, w.get(snapshot, c, "a"))
		w.rollback(snapshot)
		w.assertAgrees(c, s)
		assert.Equal(w, withLoader, w.all(w.ctx, c)["a"] == 2, "a load is kept again")
	})
}

func TestWriterThatOutlivesItsTransactionKeepsItsKeyHidden(t *testing.T) {
	inEachWriterCache(t, func(w *world, config config, withLoader bool) {
		c, s := w.createOverStore(config, withLoader)
		proceed := make(chan error)
		s.before = func(context.Context) error { return <-proceed }
		s.after = s.before
		result := start(func() error {
			return w.caches.RunLocal(w.ctx, func(tx context.Context) error { return c.Put(tx, "a", 2) })
		})
		time.Sleep(2 * time.Minute)
		for range 2 {
			w.assertAgrees(c, s)
			proceed <- nil
			synctest.Wait()
		}
		assert.ErrorIs(w, <-result, xa.ErrTimeout)
		w.assertAgrees(c, s)
		time.Sleep(time.Second)
		s.before, s.after = nil, nil
		w.put(w.ctx, c, "a", 3)
		assert.Equal(w, 3, w.all(w.ctx, c)["a"])
	})
}

func TestLoadFromBeforeARolledBackWriteIsNeitherKeptNorJoined(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		r := newRow(1)
		config.Loader, config.Writer = r.load, writerOf(r, func() error { return nil })
		c, tx := w.create("c", config), w.begin()
		release := r.holdNextLoad()
		slow := getLater(w.ctx, c, "k")
		w.put(tx, c, "k", 2)
		w.rollback(tx)
		time.Sleep(time.Second)
		late := getLater(w.ctx, c, "k")
		release()
		assert.Equal(w, []any{1, 2}, []any{<-slow, <-late})
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
	})
}

func TestPutFromBeforeARolledBackWriteBecomesARemoval(t *testing.T) {
	inEachWriterCache(t, func(w *world, config config, withLoader bool) {
		config.Isolation = isolation.RepeatableRead
		c, s := w.createOverStore(config, withLoader)
		first, second := w.begin(), w.begin()
		w.put(first, c, "a", 2)
		w.put(second, c, "a", 3)
		w.rollback(second)
		time.Sleep(time.Second)
		w.commit(first) // a rollback is no conflict
		w.assertAgrees(c, s)
	})
}

func TestPutsAroundASavepointsRollback(t *testing.T) {
	inEachWriterCache(t, func(w *world, config config, withLoader bool) {
		c, s := w.createOverStore(config, withLoader)
		tx := w.begin()
		require.NoError(w, c.LockAll(tx, "a", "b"))
		require.NoError(w, c.PutAll(tx, map[string]int{"a": 2, "c": 2}))
		savepoint, err := xa.FromContext(tx).Savepoint(tx)
		require.NoError(w, err)
		require.NoError(w, c.PutAll(tx, map[string]int{"a": 3, "b": 3}))
		require.NoError(w, savepoint.Rollback(tx))
		assert.NotEqual(w, 2, w.get(tx, c, "a"))
		w.put(tx, c, "b", 4)
		w.commit(tx)
		time.Sleep(time.Second)
		entries := w.all(w.ctx, c)
		assert.Equal(w, []int{4, 2}, []int{entries["b"], entries["c"]})
		w.assertAgrees(c, s)
	})
}

// enlist makes a writer's work count as the transaction's.
func enlist() func(context.Context) error {
	database := &undoingResource{slowResource: slowResource{reached: make(chan struct{}), vote: make(chan error)}}
	close(database.vote)
	return func(ctx context.Context) error { return second(xa.Enlist(ctx, database)) }
}

func TestRollbackOfAWriterThatEnlistsCostsNoEntryThatCannotBeLoaded(t *testing.T) {
	inEachWriterCache(t, func(w *world, config config, withLoader bool) {
		c, s := w.createOverStore(config, withLoader)
		s.before = enlist()
		tx := w.begin()
		w.put(tx, c, "a", 2)
		w.rollback(tx)
		s.before = func(context.Context) error { return assert.AnError }
		require.Error(w, w.tm.Run(w.ctx, func(tx context.Context) error { return c.Put(tx, "b", 2) }))

		want := oldEntries
		if withLoader {
			want = map[string]int{"c": 1}
		}
		assert.Equal(w, want, w.all(w.ctx, c))
		if w.restart(); config.Durable {
			assert.Equal(w, want, w.all(w.ctx, w.create("c", config)))
		}
	})
}

func TestCrashDropsOnlyWhatAWriterMayHaveChanged(t *testing.T) {
	for name, test := range map[string]struct {
		local, enlists, commits bool
		want                    int
	}{
		"in a local transaction":         {local: true, want: none},
		"in a global transaction":        {want: none},
		"after a local commit":           {local: true, commits: true, want: 2},
		"after a global commit":          {commits: true, want: 2},
		"after a call that was enlisted": {enlists: true, want: 1},
	} {
		t.Run(name, func(t *testing.T) {
			w, crashed := newWorld(t, cache.ManagerConfig{}), filepath.Join(t.TempDir(), "log")
			c, s := w.createOverStore(config{Durable: true}, false)
			crash := func(context.Context) error { return os.CopyFS(crashed, os.DirFS(w.dir)) }
			run := w.tm.Run
			switch {
			case test.enlists:
				s.before = enlist()
			case !test.commits:
				s.after = crash
			}
			if test.local {
				run = w.caches.RunLocal
			}
			require.NoError(w, run(w.ctx, func(tx context.Context) error {
				if w.put(tx, c, "a", 2); test.enlists {
					return crash(tx)
				}
				return nil
			}))
			if test.commits {
				require.NoError(w, crash(w.ctx))
			}

			w.dir = crashed
			want := maps.Clone(oldEntries)
			if want["a"] = test.want; test.want == none {
				delete(want, "a")
			}
			w.restart()
			c = w.create("c", config{Durable: true})
			assert.Equal(w, want, w.all(w.ctx, c))
			w.put(w.ctx, c, "a", 3)
			w.restart()
			assert.Equal(w, 3, w.get(w.ctx, w.create("c", config{Durable: true}), "a"), "a crash costs a key only once")
		})
	}
}

func TestCloseDoesNotWaitForAWriter(t *testing.T) {
	inWorld(t, func(w *world) {
		c, s := w.createOverStore(config{Durable: true}, false)
		proceed := make(chan error)
		s.after = func(context.Context) error { return <-proceed }
		result := start(func() error {
			return w.caches.RunLocal(w.ctx, func(tx context.Context) error { return c.Put(tx, "a", 2) })
		})
		began := time.Now()
		w.restart()
		assert.Less(w, time.Since(began), time.Second)
		w.assertAgrees(w.create("c", config{Durable: true}), s)
		proceed <- nil
		assert.ErrorIs(w, <-result, cache.ErrClosed)
	})
}
