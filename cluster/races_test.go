package cluster_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// endPrepared does what an operator might to the database's one prepared branch.
func (s *site) endPrepared(verb string) {
	s.Helper()
	var gid string
	require.NoError(s, s.admin.QueryRow(s.ctx, "select quote_literal(gid) from pg_prepared_xacts where database = current_database()").Scan(&gid))
	s.exec(verb + " prepared " + gid)
}

func TestHeuristicOutcomeLeavesNoReplicaWrong(t *testing.T) {
	for name, c := range map[string]struct {
		at        step.Step
		interfere func(home, annex *site, abort func())
		want      int64
	}{
		"the rows are rolled back":     {step.Decided, func(_, annex *site, _ func()) { annex.endPrepared("rollback") }, 0},
		"the news is rolled back":      {step.Decided, func(home, _ *site, _ func()) { home.endPrepared("rollback") }, 5},
		"the rows of an abort commit":  {step.Prepared, func(_, annex *site, abort func()) { annex.endPrepared("commit"); abort() }, 5},
		"the news of an abort commits": {step.Prepared, func(home, _ *site, abort func()) { home.endPrepared("commit"); abort() }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			annex := siteAt(t, pgtest.Database(t))
			a := s.start(setup{cache: sharing(cache.Pull), rowsDSN: annex.dsn, protocol: postgres.TwoPhase, dir: t.TempDir()})
			b := s.start(setup{cache: sharing(cache.Pull), rowsDSN: annex.dsn})
			b.get(1)

			ctx, abort := context.WithCancel(s.ctx)
			defer abort()
			finish := a.pausedAt(c.at, func() error {
				return a.tm.Run(ctx, func(ctx context.Context) error { return a.write(ctx, 5, 1) })
			})
			c.interfere(s, annex, abort)
			require.ErrorIs(t, finish(), xa.ErrHeuristic)
			for _, r := range []*replica{a, b} {
				r.sync()
				assert.Equal(t, c.want, r.get(1))
				assert.True(t, r.has(1), "the key is not held for good")
			}
		})
	}
}

// With no loader to fall back on, a shared cache may not turn a put into a removal.
func TestPutOfAHeldKeyWaitsItsTurn(t *testing.T) {
	s := newSite(t)
	with := setup{cache: sharing(cache.PushPull), noLoader: true, rowsDSN: siteAt(t, pgtest.Database(t)).dsn}
	a, b := s.start(with), s.start(with)
	with.manager.LockWait = 300 * time.Millisecond
	impatient := s.start(with)
	finish := a.pausedAt(step.Decided, func() error { return a.trySet(5, 1) })
	assert.ErrorIs(t, impatient.balances.Put(s.ctx, 1, 7), xa.ErrConflict)

	var putting sync.WaitGroup
	putting.Go(func() { assert.NoError(t, b.balances.Put(s.ctx, 1, 6)) })
	s.eventually("the put has its lock, or has committed", func() bool {
		return s.count("xacache_values") > 1 ||
			s.count("pg_locks, pg_database d where d.oid = database and datname = current_database() and locktype = 'advisory' and mode = 'ShareLock'") > 0
	})
	require.NoError(t, finish())
	putting.Wait()
	for _, r := range []*replica{a, b} {
		r.sync()
		assert.EqualValues(t, 6, r.get(1))
	}
}

func TestPrivateLoadIsNotReadFromBehindAVeiledTag(t *testing.T) {
	s := newSite(t)
	annex := siteAt(t, pgtest.Database(t))
	a := s.start(setup{rowsDSN: annex.dsn})
	b := s.start(setup{rowsDSN: annex.dsn, cache: cache.Config[int64, int64]{Tags: tagged, Strict: true}})
	finish := a.pausedAt(step.Decided, func() error {
		return a.tm.Run(s.ctx, func(ctx context.Context) error {
			if _, err := a.rows.Exec(ctx, "update account set balance = 5"); err != nil {
				return err
			}
			return a.caches.Invalidate(ctx, "accounts")
		})
	})
	tx := b.begin()
	assert.Zero(t, b.getIn(tx, 1))
	annex.endPrepared("commit")
	assert.EqualValues(t, 5, b.getIn(tx, 1))
	require.NoError(t, finish())
}

func TestPulledValueIsNotAheadOfTheRestOfItsTransaction(t *testing.T) {
	s := newSite(t)
	with := setup{cache: sharing(cache.Pull), noLoader: true}
	a, b := s.start(with), s.start(with)
	a.set(4, 1, 2)
	b.sync()
	assert.EqualValues(t, 4, b.get(2))
	a.set(5, 1, 2)
	assert.Equal(t, []int64{5, 5}, []int64{b.get(1), b.get(2)})
}

func TestAnotherManagersTagLeavesSharedValuesAlone(t *testing.T) {
	s := newSite(t)
	with := setup{cache: sharing(cache.Pull), noLoader: true}
	s.start(with).put(1, 5)
	stranger := s.start(setup{manager: cache.ManagerConfig{Name: "other"}})
	require.NoError(t, stranger.caches.Invalidate(s.ctx, "accounts"))
	assert.EqualValues(t, 5, s.start(with).get(1))
}

func TestReloadsOfAKeyDoNotPileUp(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{cache: sharing(cache.Pull)})
	for balance := 1; balance <= 3; balance++ {
		s.exec("update account set balance = $1", balance)
		_, _, err := a.balances.Load(s.ctx, 1)
		require.NoError(t, err)
		s.eventually("it is shared", func() bool { return s.count("xacache_values") == balance })
	}
	b := s.start(setup{cache: sharing(cache.Pull), cluster: brisk, noLoader: true})
	s.eventually("the older ones are deleted", func() bool { return s.count("xacache_values") == 1 })
	assert.EqualValues(t, 3, b.get(1))
}

func TestChangesInADumpFromABusierServerAreNotFollowed(t *testing.T) {
	s := newSite(t)
	s.start(setup{}).close()
	s.exec(`select xacache_invalidate('accounts');
update xacache_changes set txid = '4000000000';
update xacache_ticks set home = 0`)
	b := s.start(setup{cache: cache.Config[int64, int64]{Tags: tagged}})
	b.get(1)
	b.sync()
	assert.True(t, b.has(1))
}

// A trigger on each row of a migration writes more changes than a replica should read into memory.
func TestTransactionWithEndlessChangesDropsEverything(t *testing.T) {
	s := newSite(t)
	b := s.start(setup{})
	b.get(1)
	s.exec("select xacache_invalidate(variadic array_agg(n::text)) from generate_series(1, 20001) as n; select xacache_invalidate('last')")
	var heard sync.Map
	defer b.caches.OnInvalidate(func(_ context.Context, tags []string) { heard.Store(tags[0], true) })()
	b.sync()
	_, last := heard.Load("last")
	assert.False(t, last)
	assert.False(t, b.has(1))
	b.get(1)
	b.sync()
	assert.True(t, b.has(1), "and that is the end of it")
}

// A replica remembers only so many changes for the sake of an old transaction.
func TestPutThatIsOlderThanTheRememberedChangesIsARemoval(t *testing.T) {
	s := siteAt(t, pgtest.Database(t)) // not in parallel: under the race detector, so many changes need a core
	a, b := s.start(setup{}), s.start(setup{noLoader: true})
	old := b.begin()
	require.NoError(t, b.balances.PutAll(old, map[int64]int64{1: 0, 2: 0}))
	a.put(1, 5)
	b.sync()
	other, err := cache.Create(a.caches, "other", cache.Config[int64, int64]{AutoCommit: true})
	require.NoError(t, err)
	keys := make([]int64, 10_000)
	for i := range keys {
		keys[i] = int64(i)
	}
	for range 11 {
		require.NoError(t, other.RemoveAll(s.ctx, keys))
		b.sync()
	}
	require.NoError(t, b.tm.Commit(old))
	assert.Equal(t, []bool{false, false}, []bool{b.has(1), b.has(2)})
	b.put(2, 0)
	assert.True(t, b.has(2))
}

// A call that held its key while it waited for the pool would block the transactions that have drained it.
func TestRemoveTakesItsConnectionBeforeItsKey(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{manager: cache.ManagerConfig{LockWait: 2 * time.Second}})
	var open []context.Context
	for range 8 {
		tx := a.begin()
		_, err := a.db.Exec(tx, "select")
		require.NoError(t, err)
		open = append(open, tx)
	}
	var removing sync.WaitGroup
	removing.Go(func() {
		_, err := a.balances.Remove(s.ctx, 1)
		assert.NoError(t, err)
	})
	defer removing.Wait()
	time.Sleep(200 * time.Millisecond) // too short a sleep can only hide the fault
	require.NoError(t, a.balances.Put(open[0], 1, 5))
	assert.NoError(t, a.tm.Commit(open[0]))
}
