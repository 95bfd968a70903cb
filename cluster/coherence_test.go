package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func tagged(id, _ int64) []string { return []string{fmt.Sprint("account:", id), "accounts"} }

// writers are the ways in which a replica can decide.
func writers(t *testing.T, test func(*site, setup)) {
	for name, protocol := range map[string]postgres.Protocol{"Auto": postgres.Auto, "TwoPhase": postgres.TwoPhase} {
		t.Run(name+"/diskless", func(t *testing.T) { test(newSite(t), setup{protocol: protocol}) })
		t.Run(name+"/durable", func(t *testing.T) {
			test(newSite(t), setup{protocol: protocol, dir: t.TempDir(), cache: cache.Config[int64, int64]{Durable: true}})
		})
	}
}

func TestEveryKindOfChangeReachesTheOthers(t *testing.T) {
	writers(t, func(s *site, with setup) {
		with.cache.Tags, with.cache.Sharing = tagged, cache.NotShared
		a, b := s.start(with), s.start(setup{cache: cache.Config[int64, int64]{Tags: tagged}})
		put := func(ctx context.Context) error { return a.balances.Put(ctx, 1, 0) }
		for name, change := range map[string]func(context.Context) error{
			"with a row":        func(context.Context) error { return a.trySet(0, 1) },
			"cache only":        func(ctx context.Context) error { return a.tm.Run(ctx, put) },
			"auto-commit":       put,
			"local transaction": func(ctx context.Context) error { return a.caches.RunLocal(ctx, put) },
			"remove":            func(ctx context.Context) error { _, err := a.balances.Remove(ctx, 1); return err },
			"conditional":       func(ctx context.Context) error { _, _, err := a.balances.GetAndPut(ctx, 1, 0); return err },
			"tag":               func(ctx context.Context) error { return a.caches.Invalidate(ctx, "account:1") },
			"SQL function": func(context.Context) error {
				s.exec("select xacache_invalidate('other', null, 'account:1')")
				return nil
			},
			"clear": a.balances.Clear,
		} {
			b.get(1)
			b.get(2)
			require.NoError(s, change(s.ctx), name)
			assert.True(s, b.has(1), "%s: it has not polled", name)
			b.sync()
			assert.False(s, b.has(1), name)
			assert.Equal(s, name != "clear", b.has(2), name)
		}
	})
}

func TestWriterKeepsItsOwnValue(t *testing.T) {
	a := newSite(t).start(setup{})
	a.set(5, 1)
	a.sync()
	assert.EqualValues(t, 5, a.get(1))
	assert.Zero(t, a.loads.Load())
}

func TestWhatDoesNotCommitIsNotPublished(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{})
	b.get(1)
	undo := errors.New("undo")
	require.ErrorIs(t, a.tm.Run(s.ctx, func(ctx context.Context) error { return errors.Join(a.write(ctx, 5, 1), undo) }), undo)
	require.NoError(t, a.tm.Run(s.ctx, func(ctx context.Context) error {
		_ = a.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error { return errors.Join(a.write(ctx, 5, 1), undo) })
		return a.write(ctx, 5, 2)
	}))
	s.exec("create table once (n int unique deferrable initially deferred)")
	require.ErrorIs(t, a.tm.Run(s.ctx, func(ctx context.Context) error {
		_, err := a.db.Exec(ctx, "insert into once values (1), (1)") // fails at the commit
		return errors.Join(err, a.write(ctx, 5, 1))
	}), xa.ErrRolledBack)
	b.sync()
	assert.True(t, b.has(1))
}

func TestChangeIsPublishedWithTheRowAndNotBefore(t *testing.T) {
	writers(t, func(s *site, with setup) {
		a, b := s.start(with), s.start(setup{})
		b.get(1)
		finish := a.pausedAt(step.Prepared, func() error { return a.trySet(5, 1) })
		b.sync()
		assert.True(s, b.has(1))
		require.NoError(s, finish())

		finish = a.pausedAt(step.Applied, func() error { return a.trySet(6, 1) })
		b.sync()
		assert.EqualValues(s, 6, b.get(1), "the writer has yet to publish it at home")
		require.NoError(s, finish())
	})
}

func TestChangeCostsNoRoundTrip(t *testing.T) {
	s := newSite(t)
	for protocol, want := range map[postgres.Protocol]int64{postgres.Auto: 2, postgres.TwoPhase: 3} {
		proxy, dsn := pgtest.Proxy(t, s.dsn)
		r := s.start(setup{dsn: dsn, protocol: protocol, dir: t.TempDir()})
		var trips []int64 // the least has neither a statement to prepare nor a chore beside it
		for balance := range int64(10) {
			before := proxy.RoundTrips()
			r.set(1, balance)
			trips = append(trips, proxy.RoundTrips()-before)
		}
		assert.Equal(t, want, slices.Min(trips), "protocol %v", protocol)
	}
}

func TestLongTransactionNeitherHidesNorStalls(t *testing.T) {
	s := newSite(t)
	s.start(setup{cluster: brisk})
	a, b := s.start(setup{dir: t.TempDir(), protocol: postgres.TwoPhase}), s.start(setup{cluster: brisk, cache: cache.Config[int64, int64]{Tags: tagged}})
	for id := range int64(4) {
		b.get(id + 1)
	}
	open, err := s.admin.Begin(s.ctx)
	require.NoError(t, err)
	defer open.Rollback(s.ctx)
	_, err = open.Exec(s.ctx, "select xacache_invalidate('account:1')")
	require.NoError(t, err)
	finishPrepared := a.pausedAt(step.Prepared, func() error { return a.trySet(5, 2) })

	a.set(5, 3)
	b.sync()
	assert.Equal(t, []bool{true, true, false}, []bool{b.has(1), b.has(2), b.has(3)})
	s.eventually("the later change is deleted", func() bool { return s.count("xacache_changes") == 0 })

	require.NoError(t, open.Commit(s.ctx))
	require.NoError(t, finishPrepared())
	b.sync()
	assert.Equal(t, []bool{false, false}, []bool{b.has(1), b.has(2)})
	s.eventually("the earlier ones are deleted too", func() bool { return s.count("xacache_changes") == 0 })
}

func TestBacklogOfManyPages(t *testing.T) {
	s := newSite(t)
	b := s.start(setup{cache: cache.Config[int64, int64]{Tags: tagged}})
	for id := range int64(4) {
		b.get(id + 1)
	}
	early, err := s.admin.Begin(s.ctx)
	require.NoError(t, err)
	defer early.Rollback(s.ctx)
	_, err = early.Exec(s.ctx, "select xacache_invalidate('account:1')")
	require.NoError(t, err)
	for _, last := range []string{"none", "account:2", "account:3"} {
		s.exec("select xacache_invalidate(variadic array_agg(n::text) || $1::text) from generate_series(1, 2100) as n", last)
	}
	b.sync()
	assert.Equal(t, []bool{true, false, false, true}, []bool{b.has(1), b.has(2), b.has(3), b.has(4)})
	require.NoError(t, early.Commit(s.ctx))
	b.sync()
	assert.False(t, b.has(1))
}

func TestHugeTransactionClearsTheOthers(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{})
	b.get(1)
	entries := map[int64]int64{}
	for id := range int64(10_001) {
		entries[1000+id] = 1
	}
	require.NoError(t, a.balances.PutAll(s.ctx, entries))
	b.sync()
	assert.False(t, b.has(1))
	assert.Zero(t, s.count("xacache_changes where length(data) > 100"))
}

func TestRemoteChangeDefeatsALoadInFlight(t *testing.T) {
	for name, change := range map[string]func(a *replica){
		"key": func(a *replica) { a.set(5, 1) },
		"tag": func(a *replica) { a.exec("update account set balance = 5; select xacache_invalidate('accounts')") },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			a, b := s.start(setup{}), s.start(setup{cache: cache.Config[int64, int64]{Tags: tagged}})
			finish := b.pausedLoading(1)
			change(a)
			b.sync()
			late := b.getLater(1)
			require.NoError(t, finish())
			assert.EqualValues(t, 5, <-late, "a later read does not join the load")
			assert.EqualValues(t, 5, b.get(1))

			finish = b.pausedLoading(2)
			s.exec("update account set balance = 6 where id = 2")
			a.put(2, 6)
			b.sync()
			require.NoError(t, finish())
			assert.False(t, b.has(2))
		})
	}
}

func TestRemoteChangeTurnsAnUnpublishedPutIntoARemoval(t *testing.T) {
	for _, noLoader := range []bool{false, true} {
		t.Run(fmt.Sprint("noLoader=", noLoader), func(t *testing.T) {
			s := newSite(t)
			a, b := s.start(setup{}), s.start(setup{noLoader: noLoader})

			tx := b.begin()
			require.NoError(t, b.balances.PutAll(tx, map[int64]int64{1: 0, 2: 0}))
			a.set(5, 1)
			b.sync()
			require.NoError(t, b.tm.Commit(tx))
			assert.Equal(t, []bool{false, true}, []bool{b.has(1), b.has(2)}, "before it was prepared")

			finish := b.pausedAt(step.Decided, func() error { return b.trySet(6, 3) })
			a.set(7, 3)
			b.sync()
			require.NoError(t, finish())
			assert.False(t, b.has(3), "after it had committed")
		})
	}
}

// A key that a local transaction has locked cannot be removed, and must not hold up the others.
func TestLockedKeyIsHiddenAndDoesNotStallTheStream(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{cache: cache.Config[int64, int64]{Isolation: isolation.RepeatableRead}})
	b.get(1)
	b.get(2)
	before, holder := b.begin(), b.begin()
	assert.Zero(t, b.getIn(before, 2))
	require.NoError(t, b.balances.LockAll(holder, 1))

	a.set(5, 1, 2)
	b.sync()
	assert.Equal(t, []bool{false, false}, []bool{b.has(1), b.has(2)}, "the changes appear together")
	assert.EqualValues(t, 5, b.get(1))
	assert.False(t, b.has(1), "no fill is kept meanwhile")
	during := b.begin()
	assert.EqualValues(t, 5, b.getIn(during, 2))

	require.NoError(t, b.tm.Rollback(holder))
	s.eventually("the key is cached again", func() bool { return b.get(1) == 5 && b.has(1) })
	assert.Zero(t, b.getIn(before, 1), "a snapshot reads its snapshot")
	assert.EqualValues(t, 5, b.getIn(during, 1))
}

func TestTwoDatabases(t *testing.T) {
	writers(t, func(s *site, with setup) {
		annex := siteAt(s.T, pgtest.Database(s))
		with.rowsDSN = annex.dsn
		a, b := s.start(with), s.start(setup{rowsDSN: annex.dsn})
		b.get(1)

		// The first database to commit is the cluster's, whichever protocol it has.
		firstCommit := step.Decided
		if with.protocol == postgres.TwoPhase && with.dir != "" {
			firstCommit = step.BranchCommitted
		}
		finish := a.pausedAt(firstCommit, func() error { return a.trySet(5, 1) })
		late := s.start(setup{rowsDSN: annex.dsn})
		b.sync()
		for _, r := range []*replica{b, late} {
			assert.Zero(s, r.get(1))
			assert.False(s, r.has(1), "the row is about to change")
			r.get(2)
			assert.True(s, r.has(2))
		}
		require.NoError(s, finish())
		for _, r := range []*replica{b, late} {
			assert.EqualValues(s, 5, r.get(1))
			r.sync()
			assert.EqualValues(s, 5, r.get(1))
			assert.True(s, r.has(1))
		}
	})
}

func TestThroughPgBouncer(t *testing.T) {
	s := newSite(t)
	with := setup{dsn: pgtest.Bouncer(t, s.dsn, 2), cluster: brisk, cache: cache.Config[int64, int64]{Sharing: cache.PushPull}}
	a, b := s.start(with), s.start(with)
	b.get(1)
	a.set(5, 1)
	b.sync()
	assert.EqualValues(t, 5, b.get(1))
	assert.EqualValues(t, 1, b.loads.Load())
	s.eventually("the change is deleted", func() bool { return s.count("xacache_changes") == 0 })
}

func TestManagersAreMatchedByName(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{manager: cache.ManagerConfig{Name: "orders"}})
	other := s.start(setup{manager: cache.ManagerConfig{Name: "billing"}})
	other.get(1)
	a.put(1, 5)
	other.sync()
	assert.True(t, other.has(1))
}

func TestChangeThatCannotBeReadDropsEverything(t *testing.T) {
	s := newSite(t)
	b := s.start(setup{})
	b.get(1)
	s.exec(`insert into xacache_changes (marks, data) values ('{}', '\x09ffff')`)
	b.sync()
	assert.False(t, b.has(1))
	b.get(1)
	b.sync()
	assert.True(t, b.has(1))
}

func TestKeyOfAnotherTypeClearsTheCache(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{})
	require.NoError(t, a.caches.Destroy(s.ctx, "balances"))
	renamed, err := cache.Create(a.caches, "balances", cache.Config[string, int64]{AutoCommit: true})
	require.NoError(t, err)
	b.get(1)
	require.NoError(t, renamed.Put(s.ctx, "one", 5))
	b.sync()
	assert.False(t, b.has(1))
}

func TestCacheCreatedAfterTheChange(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{})
	require.NoError(t, b.caches.Destroy(s.ctx, "balances"))
	tx := b.begin()
	a.set(5, 1)
	b.sync()
	var err error
	b.balances, err = cache.Create(b.caches, "balances", cache.Config[int64, int64]{AutoCommit: true, Loader: b.load})
	require.NoError(t, err)
	require.NoError(t, b.balances.Put(tx, 1, 0))
	require.NoError(t, b.tm.Commit(tx))
	assert.EqualValues(t, 5, b.get(1))
}
