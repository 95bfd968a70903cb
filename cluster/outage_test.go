package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	following = "following the cluster's changes"
	beating   = "sending the cluster's heartbeats"
)

// lively loses contact soon after the database has gone.
var lively = cluster.Config{MaxStaleness: 500 * time.Millisecond, DeadAfter: time.Second}

// condition returns what is wrong with a background task on the cluster's database, or nil.
func (r *replica) condition(task string) error {
	_, database := participant.Of(r.db)
	for _, c := range database.Conditions() {
		if c.Task == task {
			return c.Err
		}
	}
	return nil
}

// The side connections are idle through the outage, and the polls' is in use.
func TestReplicaHealsAfterItsConnectionsAreForgotten(t *testing.T) {
	s := newSite(t)
	s.ctx = connpool.WithInterval(s.ctx, 200*time.Millisecond)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	a := s.start(setup{cache: sharing(cache.Pull), noLoader: true})
	b := s.start(setup{dsn: dsn, cluster: lively, cache: sharing(cache.Pull), noLoader: true})
	defer proxy.CutAll()
	a.put(1, 5)
	s.eventually("it caches", func() bool { return b.get(1) == 5 && b.balances.Stats().Entries == 1 })

	proxy.BlackHole()
	a.put(2, 6)
	s.eventually("the report", func() bool { return b.condition(following) != nil })
	require.ErrorContains(t, b.condition(following), "serves no hits")
	require.ErrorContains(t, b.tm.Recovery().Report().Err(), "serves no hits")
	synced := make(chan error, 1)
	go func() { synced <- b.node.Sync(s.ctx) }()

	proxy.Forget()
	proxy.Accept()
	returned := time.Now()
	require.NoError(t, <-synced)
	assert.Less(t, time.Since(returned), 8*time.Second, "the lost poll has waited out its own deadline")
	s.eventually("it serves hits", func() bool { return b.condition(following) == nil && b.get(1) == 5 && b.get(2) == 6 })
	s.exec("create table returned as select now() as at")
	s.eventually("it sends heartbeats", func() bool {
		return b.condition(beating) == nil && s.count("xacache_roster, returned where heartbeat > at") > 0
	})
}

func TestCloseEndsInABlackHole(t *testing.T) {
	s := newSite(t)
	s.ctx = connpool.WithInterval(s.ctx, 200*time.Millisecond)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	b := s.start(setup{dsn: dsn, cluster: lively, dir: t.TempDir(), cache: durable})
	defer proxy.CutAll()
	b.set(5, 1)
	proxy.BlackHole()
	defer proxy.Accept()
	s.eventually("a poll is lost", func() bool { return b.condition(following) != nil })

	require.NoError(t, b.tm.Close())
	began := time.Now()
	require.ErrorContains(t, b.node.Close(), "leave the roster")
	assert.Less(t, time.Since(began), 10*time.Second)
	assert.NoError(t, b.condition(following), "a closed node reports nothing")
	assert.NoError(t, b.condition(beating))
}

// A lock holds the poll up for many of the monitor's intervals, as a slow server would.
func TestSlowPollIsNotTakenForLost(t *testing.T) {
	s := newSite(t)
	s.ctx = connpool.WithInterval(s.ctx, 200*time.Millisecond)
	b := s.start(setup{dsn: withParameters(s.dsn, "lock_timeout=500&statement_timeout=1000")})
	b.sync()
	blocker, err := s.admin.Begin(s.ctx)
	require.NoError(t, err)
	defer blocker.Rollback(s.ctx)
	_, err = blocker.Exec(s.ctx, "lock table xacache_changes")
	require.NoError(t, err)
	synced := make(chan error, 1)
	go func() { synced <- b.node.Sync(s.ctx) }()
	s.eventually("one poll has waited for long", func() bool {
		return s.count("pg_stat_activity where datname = current_database() and wait_event_type = 'Lock' and xact_start < now() - interval '1.5 s'") == 1
	})
	require.NoError(t, blocker.Rollback(s.ctx))
	require.NoError(t, <-synced)
}

func TestOnlyWhatWaitingCanCureCountsAgainstReadiness(t *testing.T) {
	s := newSite(t)
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	b := s.start(setup{dsn: dsn, cluster: lively})
	both := func(state func(error) bool) func() bool {
		return func() bool { return state(b.condition(following)) && state(b.condition(beating)) }
	}
	well := both(func(err error) bool { return err == nil })

	proxy.Refuse()
	s.eventually("both fail", both(func(err error) bool { return err != nil && !health.IsForOperator(err) }))
	proxy.Accept()
	s.eventually("both are well", well)

	s.exec("alter table xacache_changes rename to changes")
	s.exec("alter table xacache_roster rename to roster")
	s.eventually("both need an operator", both(health.IsForOperator))
	s.exec("alter table changes rename to xacache_changes")
	s.exec("alter table roster rename to xacache_roster")
	s.eventually("both are well again", well)
}

func TestOwnConnectionsHonourThePoolsLifetime(t *testing.T) {
	s := newSite(t)
	b := s.start(setup{dsn: withParameters(s.dsn, "pool_max_conn_lifetime=300ms&pool_health_check_period=100ms&application_name=replica"), cluster: lively})
	b.sync()
	s.exec("create table joined as select now() as at")
	s.eventually("every connection is replaced", func() bool {
		return s.count("pg_stat_activity, joined where datname = current_database() and application_name = 'replica' and backend_start < at") == 0
	})
	b.sync()
}

// All sessions end, and for a while the name leads to a standby, which keeps the sessions that it is given.
func TestReplicaLeavesAStandby(t *testing.T) {
	t.Parallel()
	standby := pgtest.Start(t, map[string]string{"fsync": "off"})
	other := siteAt(t, standby.DSN("postgres"))
	other.exec(cluster.DDL("") + "do $$ begin execute format('copy (select) to %L', current_setting('data_directory') || '/standby.signal'); end $$")
	require.NoError(t, standby.Restart(t.Context(), pgserver.Fast))

	s := siteAt(t, pgtest.Database(t))
	proxy, dsn := pgtest.Proxy(t, s.dsn)
	config, err := pgxpool.ParseConfig(dsn)
	require.NoError(t, err)
	var misled atomic.Bool
	config.BeforeConnect = func(_ context.Context, conn *pgx.ConnConfig) error {
		if misled.Load() {
			conn.Config = other.admin.Config().ConnConfig.Config
		}
		return nil
	}
	pool, err := pgxpool.NewWithConfig(s.ctx, config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	db, err := postgres.New(s.ctx, pool, postgres.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	_, caches := s.newParts(s.dsn, postgres.Config{})
	require.NoError(t, s.tryJoin(db, caches, lively))
	b := &replica{site: s, db: db}

	misled.Store(true)
	proxy.CutAll()
	s.eventually("the polls and the heartbeats reach the standby", func() bool {
		return strings.Contains(fmt.Sprint(b.condition(following)), "during recovery") && strings.Contains(fmt.Sprint(b.condition(beating)), "during recovery")
	})
	assert.False(t, health.IsForOperator(b.condition(following)))
	misled.Store(false)
	s.eventually("both are back on the primary", func() bool { return b.condition(following) == nil && b.condition(beating) == nil })
}

// The value's own change is in the last page, and would remove a copy that was fetched after the first.
func TestPushedValueArrivesAfterALargeCatchUp(t *testing.T) {
	s := newSite(t)
	with := setup{cache: sharing(cache.Push), noLoader: true}
	a, b := s.start(with), s.start(with)
	for page := range 3 {
		s.exec(fmt.Sprintf("select xacache_invalidate(variadic array(select '%d:' || generate_series(1, 2000)))", page))
	}
	a.put(1, 5)
	b.sync()
	s.eventually("it arrives unasked", func() bool { return b.balances.Stats().Entries == 1 })
	assert.EqualValues(t, 5, b.get(1))
}
