//go:build unix

package replicas

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/childtest"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
)

const (
	// patience bounds every wait for something that must happen. Only a failing test spends it.
	patience = time.Minute
	// After each fault every replica must have this many more hits in each cache, and this many commits.
	hitsPerRound, commitsPerRound = 30, 5

	withLog = 0 // the replica that has one
)

var seed = flag.Uint64("seed", 0, "seed of the faults and the load; zero picks one")

func TestMain(m *testing.M) {
	childtest.Serve(serve)
	pgtest.Main(m)
}

func TestThreeReplicasUnderLoadAndFaults(t *testing.T) {
	chosen := cmp.Or(*seed, rand.Uint64())
	t.Logf("-seed %d", chosen)
	w := newWorld(t, rand.New(rand.NewPCG(chosen, 0)))
	defer w.judgeReads()
	// Being prepared, it stays open through the crash too.
	w.exec(0, fmt.Sprintf(`begin; update item set version = version + 1 where key = 0;
		select xacache_invalidate('%s'); prepare transaction 'long'`, tagOf(0)))
	for i := range w.replicas {
		w.start(i)
	}
	w.keepBusy()

	anyReplica, diskless := func() int { return w.random.IntN(3) }, func() int { return 1 + w.random.IntN(2) }
	faults := []func(){
		func() { w.kill(withLog, step.Decided) },
		func() { w.kill(diskless(), step.Decided) },
		func() { w.kill(anyReplica(), step.Prepared) },
		func() { w.pause(withLog, step.Prepared) },
		func() { w.pause(diskless(), step.Decided) },
		func() { w.cut(anyReplica(), (*cutproxy.Proxy).Refuse) },
		func() { w.cut(anyReplica(), (*cutproxy.Proxy).BlackHole) },
		func() { w.forget(anyReplica()) },
		w.crashDatabase,
	}
	for _, i := range w.random.Perm(len(faults)) {
		faults[i]()
		w.keepBusy()
	}

	for _, r := range w.replicas {
		r.process.Send(order{Drain: true})
	}
	w.awaitDrained()
	w.await("no branch is prepared", func() bool { return w.count(0, "pg_prepared_xacts where gid <> 'long'") == 0 })
	w.await("no change is held", func() bool { return w.count(0, "xacache_changes where held") == 0 })
	w.awaitDrained() // of the jobs that those branches gave back
	ordered := w.numbers(0, "select id from ordered order by 1")
	assert.NotEmpty(t, ordered)
	assert.Equal(t, ordered, w.numbers(1, "select job from done order by 1"), "each job is done once")

	w.exec(0, "commit prepared 'long'")
	time.Sleep(2 * maxStaleness)
	w.awaitProgress("hits", nobody, func(p progress) bool { return p.leastHits() >= 2*keyCount })
}

// world is the databases and the replicas, as the test sees them.
type world struct {
	*testing.T
	random   *rand.Rand
	server   *pgserver.Server
	pools    [2]*pgxpool.Pool
	replicas [3]*replica

	mu        sync.Mutex
	sightings []sighting
	hits      [cacheCount]uint64
}

type replica struct {
	plan     plan
	proxy    *cutproxy.Proxy
	process  *childtest.Process[order]
	progress progress // in the present wait, under the world's mutex
}

func newWorld(t *testing.T, random *rand.Rand) *world {
	w := &world{T: t, random: random, server: pgtest.Start(t, map[string]string{"max_prepared_transactions": "32", "fsync": "off"})}
	dsns := [2]string{w.server.DSN("postgres"), w.server.DSN("annex")}
	for i, dsn := range dsns {
		w.pools[i] = pgtest.Pool(t, dsn, 2)
	}
	w.exec(0, "create database annex")
	w.exec(0, cluster.DDL("")+"create table ordered (id bigserial)")
	w.exec(1, "create table done (job int8)") // with no key, so that a duplicate shows
	for i := range dsns {
		w.exec(i, fmt.Sprintf("create table item (key int primary key, version int8); insert into item select generate_series(%d, %d, 2), 0", i, keyCount-1))
	}
	for i := range w.replicas {
		r := &replica{plan: plan{Name: fmt.Sprint("replica-", i)}}
		r.proxy, r.plan.DSNs[0] = pgtest.Proxy(t, dsns[0])
		r.plan.DSNs[1] = pgtest.Via(t, dsns[1], r.proxy.Addr())
		w.replicas[i] = r
	}
	w.replicas[withLog].plan.Dir = t.TempDir()

	var witnesses sync.WaitGroup
	t.Cleanup(witnesses.Wait)
	for _, pool := range w.pools {
		witnesses.Go(func() { w.witness(t.Context(), pool) })
	}
	return w
}

// witness keeps reading a database's rows, whenever it is up.
func (w *world) witness(ctx context.Context, pool *pgxpool.Pool) {
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		s := sighting{Source: witness, Began: now()}
		rows, _ := pool.Query(context.WithoutCancel(ctx), "select key, version from item")
		_, _ = pgx.ForEachRow(rows, []any{&s.Key, &s.Version}, func() error {
			s.Ended = now()
			w.mu.Lock()
			defer w.mu.Unlock()
			w.sightings = append(w.sightings, s)
			return nil
		})
	}
}

func (w *world) start(i int) {
	r := w.replicas[i]
	r.plan.Seed = w.random.Uint64()
	r.process = childtest.Start[order](w.T, r.plan, func(e event) {
		assert.Empty(w, e.Heuristic)
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, s := range e.Sightings {
			s.Replica = i
			w.sightings = append(w.sightings, s)
		}
		for c, hits := range e.Progress.Hits {
			w.hits[c] += hits
			r.progress.Hits[c] += hits
		}
		r.progress.Commits += e.Progress.Commits
		r.progress.Stalls += e.Progress.Stalls
		r.progress.Drains += e.Progress.Drains
	})
}

func (w *world) judgeReads() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.Logf("%d sightings, with hits of %v in the caches %v", len(w.sightings), w.hits, cacheNames)
	for fault, reads := range judge(w.sightings) {
		w.Errorf("%d %s, such as %s", len(reads), fault, reads[0])
	}
}

func (w *world) exec(database int, sql string) {
	w.Helper()
	_, err := w.pools[database].Exec(w.Context(), sql)
	require.NoError(w, err)
}

func (w *world) numbers(database int, query string) []int64 {
	w.Helper()
	rows, _ := w.pools[database].Query(w.Context(), query)
	numbers, err := pgx.CollectRows(rows, pgx.RowTo[int64])
	require.NoError(w, err)
	return numbers
}

func (w *world) count(database int, from string) int64 {
	return w.numbers(database, "select count(*) from "+from)[0]
}
