package cluster_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/xa"
)

var durable = cache.Config[int64, int64]{Durable: true, Tags: tagged}

func TestReplicaThatHasLostContactServesNoHits(t *testing.T) {
	s := newSite(t)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	const bound = 200 * time.Millisecond
	b := s.start(setup{dsn: dsn, rowsDSN: s.dsn, cluster: cluster.Config{MaxStaleness: bound, DeadAfter: time.Hour}})
	s.eventually("it caches", func() bool { return b.get(1) == 0 && b.get(2) == 0 && b.has(1) && b.has(2) })

	proxy.BlackHole()
	s.start(setup{}).set(5, 1)
	time.Sleep(bound) // the promise itself
	assert.EqualValues(t, 5, b.get(1))
	assert.False(t, b.has(2))
	assert.GreaterOrEqual(t, b.node.Lag(), bound)

	proxy.Accept()
	s.eventually("it serves what has not changed", func() bool { return b.has(2) })
	assert.EqualValues(t, 5, b.get(1))
}

func TestSyncFailsWithoutTheDatabase(t *testing.T) {
	s := newSite(t)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	b := s.start(setup{dsn: dsn, cache: cache.Config[int64, int64]{Strict: true}})
	b.get(1)
	proxy.Refuse()
	require.ErrorContains(t, b.node.Sync(s.ctx), `cannot catch up with the other replicas: database "home"`)
	_, _, err := b.balances.Get(s.ctx, 1)
	require.ErrorContains(t, err, "cannot catch up")
	proxy.Accept()
	assert.True(t, b.has(1))
	proxy.CutAll()
	b.sync()
}

func TestStrictCache(t *testing.T) {
	for _, level := range []isolation.Level{isolation.ReadCommitted, isolation.RepeatableRead} {
		t.Run(level.String(), func(t *testing.T) {
			s := newSite(t)
			a, b := s.start(setup{}), s.start(setup{cache: cache.Config[int64, int64]{Strict: true, Isolation: level}})
			b.get(1)
			b.get(1)
			assert.EqualValues(t, 1, b.loads.Load())
			a.set(5, 1)
			assert.EqualValues(t, 5, b.get(1))

			a.set(6, 1)
			tx := b.begin()
			require.NoError(t, b.balances.Put(tx, 2, 0)) // takes the snapshot
			assert.EqualValues(t, 6, b.getIn(tx, 1))
		})
	}
}

func TestConcurrentSyncsShareARoundTripThatStartsAfterThem(t *testing.T) {
	s := newSite(t)
	proxy, err := cutproxy.Start(pgtest.Addr(t, s.dsn), cutproxy.Options{Delay: 10 * time.Millisecond})
	require.NoError(t, err)
	t.Cleanup(proxy.Close)
	a := s.start(setup{})
	b := s.start(setup{dsn: pgtest.Via(t, s.dsn, proxy.Addr())})
	b.get(1)
	b.sync()

	// The table is locked after the poll's snapshot is taken, so that poll is under way and too old.
	blocker, err := s.admin.Begin(s.ctx)
	require.NoError(t, err)
	defer blocker.Rollback(s.ctx)
	_, err = blocker.Exec(s.ctx, "lock table xacache_values")
	require.NoError(t, err)
	var syncs sync.WaitGroup
	syncs.Go(func() { assert.NoError(t, b.node.Sync(s.ctx)) })
	s.eventually("the poll waits", func() bool {
		return s.count("pg_locks where not granted and relation = 'xacache_values'::regclass") > 0
	})
	a.set(5, 1)

	before := proxy.RoundTrips()
	const callers = 100
	for range callers {
		syncs.Go(func() {
			assert.NoError(t, b.node.Sync(s.ctx))
			found, err := b.balances.Contains(s.ctx, 1)
			assert.NoError(t, err)
			assert.False(t, found)
		})
	}
	require.NoError(t, blocker.Rollback(s.ctx))
	syncs.Wait()
	assert.Less(t, proxy.RoundTrips()-before, int64(callers/4))
}

func TestTokenLetsAClientReadItsOwnWrite(t *testing.T) {
	s := newSite(t)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	a, b := s.start(setup{}), s.start(setup{dsn: dsn})
	b.get(1)
	a.set(5, 1)
	token, err := a.node.Token(s.ctx)
	require.NoError(t, err)
	assert.Regexp(t, `^[0-9a-z_.-]+$`, token)
	require.NoError(t, b.node.SyncTo(s.ctx, token))
	assert.EqualValues(t, 5, b.get(1))

	proxy.Refuse()
	require.NoError(t, b.node.SyncTo(s.ctx, token), "it needs no round trip now")
	require.NoError(t, b.node.SyncTo(s.ctx, ""))
	for _, bad := range []string{"x", "1_1.1", "1_1.5.7", token + "-x", "'; drop table account"} {
		require.ErrorIs(t, b.node.SyncTo(s.ctx, bad), cluster.ErrBadToken, bad)
	}
	proxy.Accept()
}

func TestDurableCacheIsWarmAfterARestart(t *testing.T) {
	s := newSite(t)
	a, with := s.start(setup{}), setup{dir: t.TempDir(), cache: durable}
	b := s.start(with)
	b.set(1, 1, 2, 3)
	b.close()

	a.set(5, 2)
	s.exec("select xacache_invalidate('account:3')")
	b = s.start(with)
	assert.Equal(t, []bool{true, false, false}, []bool{b.has(1), b.has(2), b.has(3)})
}

func TestDormantCacheFollowsToo(t *testing.T) {
	s := newSite(t)
	a, with := s.start(setup{}), setup{dir: t.TempDir(), cache: durable}
	b := s.start(with)
	b.set(1, 1, 2)
	b.close()

	b = s.start(setup{dir: with.dir, name: "another"})
	a.set(5, 2)
	b.sync()
	b.close()
	b = s.start(with)
	assert.Equal(t, []bool{true, false}, []bool{b.has(1), b.has(2)})
}

func TestReplicaThatMissedDeletedChangesDropsEverything(t *testing.T) {
	s := newSite(t)
	a, with := s.start(setup{cluster: brisk}), setup{dir: t.TempDir(), cache: durable}
	stopped, asleep := s.start(with), s.start(setup{})
	stopped.get(1)
	stopped.get(2)
	stopped.close()
	asleep.get(2)

	s.eventually("ticks pass the retention", func() bool { return s.count("xacache_ticks where id = 1") == 0 })
	asleep.sync()
	assert.True(t, asleep.has(2), "it has missed nothing")

	a.set(5, 1)
	s.eventually("the change is deleted", func() bool { return s.count("xacache_changes") == 0 })
	asleep.sync()
	assert.False(t, asleep.has(2))
	stopped = s.start(with)
	assert.Equal(t, []bool{false, false}, []bool{stopped.has(1), stopped.has(2)})
	stopped.close()
	assert.False(t, s.start(with).has(1), "on disk too")
}

func TestEntriesFromBeforeTheFirstJoinAreDropped(t *testing.T) {
	s := newSite(t)
	with := setup{dir: t.TempDir(), cache: durable, alone: true}
	b := s.start(with)
	b.get(1)
	require.True(t, b.has(1))
	b.close()
	with.alone = false
	assert.False(t, s.start(with).has(1))
}

// The put is in the commit record's write set, and the log never hears of it before the restart.
func TestRedoneWriteSetDoesNotOutliveARemoteChange(t *testing.T) {
	s := newSite(t)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	a := s.start(setup{})
	with := setup{dir: t.TempDir(), cache: durable, dsn: dsn, completion: 200 * time.Millisecond}
	b := s.start(with)
	tx := b.begin()
	require.NoError(t, b.write(tx, 5, 1, 2))
	proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: cutproxy.Contains("balances"), OnFire: proxy.Refuse})
	require.ErrorIs(t, b.tm.Commit(tx), xa.ErrOutcomeUnknown)
	b.close()
	require.Equal(t, 2, s.count("account where balance = 5"))

	a.set(6, 1)
	with.dsn, with.completion = "", 0
	b = s.start(with)
	assert.Equal(t, 1, b.tm.Recovery().Report().Committed)
	assert.EqualValues(t, 6, b.get(1))
	s.eventually("the key is cached again", func() bool { return b.get(1) == 6 && b.has(1) })
	b.close()
	assert.EqualValues(t, 6, s.start(with).get(1))
}

func TestDatabaseRestart(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, nil)
	s := siteAt(t, server.DSN("postgres"))
	b := s.start(setup{})
	b.get(1)

	require.NoError(t, server.Restart(s.ctx, pgserver.Fast))
	b.sync()
	assert.True(t, b.has(1), "a clean restart loses nothing")

	require.NoError(t, server.Restart(s.ctx, pgserver.Immediate))
	a := s.start(setup{})
	s.admin.Reset()
	s.eventually("the server has used more ids than before", func() bool {
		a.put(2, 0)
		return s.count("xacache_changes") > 20
	})
	b.sync()
	assert.False(t, b.has(1), "a crash may have lost commits")
	s.eventually("it caches again", func() bool {
		_, _, _ = b.balances.Get(s.ctx, 1) // its pool's first connections are dead
		return b.has(1)
	})
	a.set(5, 1)
	b.sync()
	assert.False(t, b.has(1))
}

func TestClosedNode(t *testing.T) {
	s := newSite(t)
	b := s.start(setup{dir: t.TempDir()})
	b.get(1)
	require.NoError(t, b.node.Close())
	require.NoError(t, b.node.Close())
	assert.False(t, b.has(1))
	require.ErrorIs(t, b.node.Sync(s.ctx), cluster.ErrClosed)
	require.ErrorIs(t, b.trySet(5, 1), cache.ErrClosed)
	assert.Zero(t, s.count("account where balance = 5"))
}

func TestSyncEndsWithItsContext(t *testing.T) {
	s := newSite(t)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	b := s.start(setup{dsn: dsn})
	proxy.BlackHole()
	defer proxy.Accept()
	ctx, cancel := context.WithTimeout(s.ctx, time.Millisecond)
	defer cancel()
	require.ErrorIs(t, b.node.Sync(ctx), context.DeadlineExceeded)
}
