//go:build unix

package peers

import (
	"flag"
	"log/slog"
	"maps"
	"os"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/childtest"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	// patience bounds every wait for something that must happen. Only a failing test spends it.
	patience = 40 * time.Second
	// shortPatience is how long a replica may be silent. A busy machine can exceed it, so a test starts a
	// survivor only once the victim may be revoked.
	shortPatience = 400 * time.Millisecond

	victim   = "victim"
	survivor = "survivor"
)

func TestMain(m *testing.M) {
	childtest.Serve(serve)
	// These tests mostly wait. The command line still wins.
	if err := flag.Set("test.parallel", "5"); err != nil {
		panic(err)
	}
	os.Exit(mariatest.Wrap(pgtest.Wrap(m)).Run())
}

// await polls on the test's own goroutine, so that done may use require.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(25 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

// site is the databases of one cluster, as a test sees them.
type site struct {
	t        *testing.T
	dsns     map[string]string // for the replicas
	pools    map[string]*pgxpool.Pool
	mysql    string
	protocol postgres.Protocol
	written  int // the last value given out
}

func newSite(t *testing.T, others ...string) *site {
	t.Parallel()
	s := &site{t: t, dsns: map[string]string{}, pools: map[string]*pgxpool.Pool{}}
	for _, name := range append(others, home) {
		s.add(name, pgtest.Database(t))
	}
	return s
}

func (s *site) add(name, dsn string) {
	s.dsns[name], s.pools[name] = dsn, pgtest.Pool(s.t, dsn, 2)
	s.exec(name, `create table item as select 0 as value`)
}

// inTurn runs a case on the state that the earlier ones left, so its failure ends the test.
func (s *site) inTurn(name string, run func(t *testing.T)) {
	outer := s.t
	passed := outer.Run(name, func(t *testing.T) {
		s.t = t
		run(t)
	})
	if s.t = outer; !passed {
		outer.FailNow()
	}
}

func (s *site) deployment(host string) deployment {
	return deployment{Host: host, DSNs: maps.Clone(s.dsns), MySQL: s.mysql, Protocol: s.protocol, Patience: shortPatience}
}

// behindProxy puts a proxy between one replica and a database.
func (s *site) behindProxy(d deployment, database string) (proxy *cutproxy.Proxy) {
	proxy, d.DSNs[database] = pgtest.Proxy(s.t, d.DSNs[database])
	return proxy
}

// open starts a replica in this process.
func (s *site) open(d deployment, hook step.Hook) *replica {
	t := s.t
	t.Helper()
	r, err := openReplica(t.Context(), d, slog.New(slog.NewTextHandler(t.Output(), nil)).With("host", d.Host), hook)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.close()) })
	return r
}

func (s *site) openSurvivor() *replica { return s.open(s.deployment(survivor), nil) }

// openTrapped starts a survivor, and returns once it has reached a step of settling a peer.
func (s *site) openTrapped(at step.Step) (r *replica, release func()) {
	s.t.Helper()
	trap := newTrap(at)
	r = s.open(s.deployment("trapped"), trap.hook)
	s.t.Cleanup(trap.release)
	receive(s.t, trap.caught)
	return r, trap.release
}

func receive[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		require.FailNow(t, "gave up waiting")
	}
	return value
}

// next returns a write of a new value to the databases and the cache.
func (s *site) next(databases ...string) write {
	s.written++
	return write{Value: s.written, In: databases, Cache: true}
}

func (s *site) exec(database, statement string) {
	s.t.Helper()
	_, err := s.pools[database].Exec(s.t.Context(), statement)
	require.NoError(s.t, err)
}

func (s *site) number(database, query string, args ...any) (n int) {
	s.t.Helper()
	require.NoError(s.t, s.pools[database].QueryRow(s.t.Context(), query, args...).Scan(&n))
	return n
}

func (s *site) prepared() (count int) {
	for name := range s.pools {
		count += s.number(name, `select count(*) from pg_prepared_xacts where database = current_database()`)
	}
	return count
}

// idOf returns the id under which a host last sent a heartbeat.
func (s *site) idOf(host string) (id string) {
	s.t.Helper()
	require.NoError(s.t, s.pools[home].QueryRow(s.t.Context(),
		`select id from xacache_roster where host = $1 order by heartbeat desc limit 1`, host).Scan(&id))
	return id
}

func (s *site) records(id string) int {
	return s.number(home, `select count(*) from xacache_commits where owner = $1`, id)
}

// rows counts all that the cluster's database has of a replica.
func (s *site) rows(id string) int {
	return s.records(id) + s.number(home, `select (select count(*) from xacache_roster where id = $1) +
		(select count(*) from xacache_watermarks where owner = $1)`, id)
}

func (s *site) awaitSettled(id string) {
	s.t.Helper()
	await(s.t, "the replica is settled", func() bool {
		return s.number(home, `select count(*) from xacache_roster where id = $1 and standing <> 'settled'`, id) == 0
	})
}

func (s *site) awaitDismissed(id string) {
	s.t.Helper()
	await(s.t, "the replica's rows are gone", func() bool { return s.rows(id) == 0 })
}

// awaitHeartbeats returns once a replica has sent two more.
func (s *site) awaitHeartbeats(host string) {
	const latest = `select (extract(epoch from max(heartbeat)) * 1e6)::int8 from xacache_roster where host = $1`
	for range 2 {
		before := s.number(home, latest, host)
		await(s.t, "a heartbeat comes", func() bool { return s.number(home, latest, host) > before })
	}
}

// expect checks that nothing is prepared, and that the write is in all its databases or in none.
func (s *site) expect(w write, committed bool) {
	s.t.Helper()
	require.Zero(s.t, s.prepared(), "prepared branches")
	for _, name := range w.In {
		require.Equal(s.t, committed, s.number(name, `select value from item`) == w.Value, "whether %s has the write", name)
	}
}

// expectHealing commits through a replica that may have yet to notice that it was revoked.
func (s *site) expectHealing(run func(write) outcome, databases ...string) {
	s.t.Helper()
	w := s.next(databases...)
	await(s.t, "the replica commits again", func() bool {
		result := run(w)
		require.False(s.t, result.Unknown || result.Heuristic, result.Error)
		return result == outcome{}
	})
	s.expect(w, true)
}

func (s *site) through(r *replica) func(write) outcome {
	return func(w write) outcome { return r.write(s.t.Context(), w) }
}

// expectCached checks that a replica's cache agrees with the databases, and that no key is held back.
func (s *site) expectCached(r *replica) {
	t := s.t
	t.Helper()
	require.Zero(t, s.held())
	await(t, "the replica catches up", func() bool { return r.node.Sync(t.Context()) == nil })
	for name := range r.dbs {
		value, _, err := r.values.Get(t.Context(), name)
		require.NoError(t, err)
		require.Equal(t, s.number(name, `select value from item`), value, "the cached value of %s", name)
	}
}

// held counts the transactions whose keys the replicas may not cache.
func (s *site) held() int { return s.number(home, `select count(*) from xacache_changes where held`) }
