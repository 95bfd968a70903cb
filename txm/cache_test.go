package txm_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

// shelf is a cache with a manager of its own.
type shelf struct {
	*cache.Cache[string, int]
	t       *testing.T
	manager *cache.Manager
}

func newShelf(t *testing.T, name string, log *wal.Log) shelf {
	manager, err := cache.NewManager(cache.ManagerConfig{Name: name, Log: log})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, manager.Close()) })
	c, err := cache.Create(manager, "values", cache.Config[string, int]{Durable: log != nil, AutoCommit: true})
	require.NoError(t, err)
	return shelf{c, t, manager}
}

// at returns the key's value, or zero.
func (s shelf) at(ctx context.Context, key string) int {
	s.t.Helper()
	value, _, err := s.Get(ctx, key)
	require.NoError(s.t, err)
	return value
}

func TestProtocolsWithCaches(t *testing.T) {
	const volatile, shared, own, other = "volatile", "on the manager's log", "on its own log", "another resource"
	for _, test := range []struct {
		noLog     bool
		parts     [2]string
		decisions int
		refused   bool
	}{
		{parts: [2]string{volatile, volatile}},
		{parts: [2]string{volatile, shared}},
		{parts: [2]string{shared, shared}},
		{parts: [2]string{own, volatile}},
		{parts: [2]string{own, shared}, decisions: 1},
		{parts: [2]string{own, own}, decisions: 1},
		{parts: [2]string{volatile, other}, decisions: 1},
		{parts: [2]string{shared, other}, decisions: 1},
		{noLog: true, parts: [2]string{volatile, volatile}},
		{noLog: true, parts: [2]string{own, volatile}},
		{noLog: true, parts: [2]string{own, own}, refused: true},
		{noLog: true, parts: [2]string{volatile, other}, refused: true},
	} {
		name := test.parts[0] + " and " + test.parts[1] + map[bool]string{true: " with no log"}[test.noLog]
		t.Run(name, func(t *testing.T) {
			w, config := newWorld(t), txm.Config{}
			if !test.noLog {
				config.Log = openLog(t)
				w.at(step.Decided, func() { assert.Equal(t, test.decisions, decisions(t, w)) })
			}
			var shelves []shelf
			for i, part := range test.parts {
				name := string(rune('a' + i))
				var log *wal.Log
				switch part {
				case other:
					config.Resources = append(config.Resources, w.durable(name))
					continue
				case shared:
					log = config.Log
				case own:
					log = openLog(t)
				}
				s := newShelf(t, name, log)
				shelves, config.Resources = append(shelves, s), append(config.Resources, s.manager)
			}
			w.open(config)

			err := w.Run(t.Context(), func(ctx context.Context) error {
				for _, s := range shelves {
					require.NoError(t, s.Put(ctx, "k", 1))
				}
				return use(ctx, config.Resources...)
			})
			wanted := 1
			if test.refused {
				assertOutcome(t, xa.ErrRolledBack, err)
				assert.ErrorContains(t, err, "set txm.Config.Log")
				wanted = 0
			} else {
				require.NoError(t, err)
			}
			for _, s := range shelves {
				assert.Equal(t, wanted, s.at(t.Context(), "k"))
			}
		})
	}
}

func TestCacheThatOnlyReadLeavesOnePhase(t *testing.T) {
	w, a, _ := start(t)
	s, ctx := newShelf(t, "caches", nil), w.begin(a)
	s.at(ctx, "k")
	require.NoError(t, w.Commit(ctx))
	w.expect("a.end a.commit1")
}

func TestCacheRefusalsComeBeforeAnyWork(t *testing.T) {
	w, a, _ := start(t)
	ctx := w.begin(a)
	assert.ErrorContains(t, newShelf(t, "durable", openLog(t)).Put(ctx, "k", 1), "list it in txm.Config.Resources")
	assert.ErrorContains(t, newShelf(t, "a", nil).Put(ctx, "k", 1), "two resources are named")
	require.NoError(t, newShelf(t, "twin", nil).Put(ctx, "k", 1))
	assert.ErrorContains(t, newShelf(t, "twin", nil).Put(ctx, "k", 1), "two resources are named")
	assert.ErrorContains(t, use(ctx, w.volatile("twin")), "two resources are named")
	require.NoError(t, w.Rollback(ctx))
}

func TestCachePublishesLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, _ := start(t)
		s, ctx := newShelf(t, "caches", nil), w.begin(a)
		require.NoError(t, txm.FromContext(ctx).Register(txm.Synchronization{
			Before: func(ctx context.Context) error { return s.Put(ctx, "k", 1) },
			After:  func(ctx context.Context, _ txm.Status) { _ = s.Put(ctx, "seen", s.at(ctx, "k")) },
		}))
		arrived, release := w.hold("a.commit")
		committed := async(func() error { return w.Commit(ctx) })
		<-arrived
		read := async(func() error { assert.Equal(t, 1, s.at(t.Context(), "k")); return nil })
		synctest.Wait()
		assert.Empty(t, read, "a reader waits for the other resources")
		release()
		require.NoError(t, <-committed)
		require.NoError(t, <-read)
		assert.Equal(t, 1, s.at(t.Context(), "seen"))
	})
}

func TestSavepointsOfCaches(t *testing.T) {
	w, _, _ := start(t)
	early, late := newShelf(t, "early", nil), newShelf(t, "late", nil)
	require.NoError(t, w.Run(t.Context(), func(ctx context.Context) error {
		require.NoError(t, early.Put(ctx, "k", 1))
		return w.RunWith(ctx, nested, func(ctx context.Context) error {
			require.Error(t, w.RunWith(ctx, nested, func(ctx context.Context) error {
				_, err := early.Remove(ctx, "k")
				require.NoError(t, err)
				require.NoError(t, late.Put(ctx, "undone", 2))
				return errBoom
			}))
			return late.Put(ctx, "kept", early.at(ctx, "k")+2)
		})
	}))
	ctx := t.Context()
	assert.Equal(t, []int{1, 0, 3}, []int{early.at(ctx, "k"), late.at(ctx, "undone"), late.at(ctx, "kept")})
}

func TestCacheAloneRollsBack(t *testing.T) {
	for name, spoil := range map[string]func(*world, context.Context, shelf){
		"timeout": func(w *world, ctx context.Context, s shelf) {
			time.Sleep(time.Minute)
			assert.ErrorIs(w.t, s.Put(ctx, "k", 2), xa.ErrTimeout, "despite AutoCommit")
		},
		"timeout under guard": func(w *world, _ context.Context, _ shelf) {
			w.at(step.Guarded, func() { time.Sleep(time.Minute) })
		},
		"delisted": func(w *world, ctx context.Context, s shelf) {
			assert.NoError(w.t, txm.FromContext(ctx).Delist(ctx, s.manager, xa.Fail))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			w, _, _ := start(t)
			s, ctx := newShelf(t, "caches", nil), w.begin()
			require.NoError(t, s.Put(ctx, "k", 1))
			spoil(w, ctx, s)
			assertOutcome(t, xa.ErrRolledBack, w.Commit(ctx))
			assert.Zero(t, s.at(t.Context(), "k"), name)
		})
	}
}
