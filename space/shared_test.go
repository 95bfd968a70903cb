package space_test

import (
	"context"
	"database/sql"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// across runs a test on two replicas of a new space.
func across(t *testing.T, name string, config space.Config, test func(here, there replica)) {
	t.Run(name, func(t *testing.T) {
		config.Name = newSpaceName()
		test(replicaOn(t, rulesDB(t), config), replicaOn(t, rulesDB(t), config))
	})
}

func TestReplicasShareASpace(t *testing.T) {
	across(t, "a write and a rollback reach those who wait elsewhere", space.Config{}, func(here, there replica) {
		tx := there.begin()
		waiting := there.start(tx, take, anyJob)
		here.write(here.ctx, job{ID: 1})
		assert.Equal(here, 1, waiting.result())

		here.refuse(here.ctx, read, anyJob)
		waiting = here.start(here.ctx, read, anyJob)
		there.rollback(tx)
		assert.Equal(here, 1, waiting.result())
		assert.Equal(here, 1, contents(here.fixture, here.ctx, space.Detailed(anyJob))[0].Rollbacks)
	})
	across(t, "an IfExists waits for a write, also for one of very many", space.Config{}, func(here, there replica) {
		for _, count := range []int{1, 200} {
			tx := there.begin()
			jobs := make([]job, count)
			for i := range jobs {
				jobs[i].ID = count + i
			}
			_, err := space.WriteBatch(tx, there.s, jobs, time.Hour)
			require.NoError(here, err)
			waiting := here.start(here.ctx, readIfExists, jobWith(count))
			there.commit(tx)
			assert.Equal(here, count, waiting.result())
		}
	})
	across(t, "an absence lock holds back a match and nothing else", space.Config{}, func(here, there replica) {
		tx, writer := here.begin(), there.begin()
		here.do(tx, readIfExists, space.Like(job{"mail", 1}))
		there.write(there.ctx, job{"mail", 2}, job{"print", 1})
		there.write(writer, job{"mail", 1})
		committing := there.block(func() (int, error) { return 0, there.tm.Commit(writer) })
		assert.Equal(here, []int{2, 1}, here.jobs())
		here.commit(tx)
		committing.result()
	})
	across(t, "very many absence locks hold back every write", space.Config{}, func(here, there replica) {
		tx := here.begin()
		for id := 1; id <= 70; id++ {
			here.do(tx, readIfExists, jobWith(id))
		}
		writing := there.block(func() (int, error) {
			_, err := there.s.Write(there.ctx, job{ID: 70}, time.Hour)
			return 0, err
		})
		var locks int
		require.NoError(here, here.db.QueryRow(tx, `select count(*) from pg_locks where pid = pg_backend_pid() and objsubid = 1`).Scan(&locks))
		assert.Less(here, locks, 70)
		here.rollback(tx)
		writing.result()
	})
	across(t, "a circle through both ends after the lock timeout", space.Config{LockWait: 50 * time.Millisecond}, func(here, there replica) {
		here.write(here.ctx, job{ID: 1}, job{ID: 2})
		first, second := here.begin(), there.begin()
		here.do(first, take, jobWith(1))
		there.do(second, take, jobWith(2))
		var both errgroup.Group
		both.Go(func() error { _, err := take(first, here.s, jobWith(2)); return err })
		both.Go(func() error { _, err := take(second, there.s, jobWith(1)); return err })
		assert.ErrorIs(here, both.Wait(), xa.ErrConflict)
	})
	across(t, "a lease can be renewed and cancelled elsewhere", space.Config{}, func(here, there replica) {
		first, second := here.write(here.ctx, job{ID: 1}), here.write(here.ctx, job{ID: 2})
		tx := here.begin()
		here.do(tx, take, jobWith(1))
		there.expire(first)
		require.NoError(here, there.s.Cancel(there.ctx, second))
		here.rollback(tx)
		assert.Empty(here, here.jobs())
	})
	across(t, "events cross, and a named registration moves", space.Config{}, func(here, there replica) {
		in := here.notify(here.ctx, anyJob, space.NotifyOptions{Name: "audit", Handback: "\x00'"})
		there.write(there.ctx, job{ID: 1})
		there.do(there.ctx, take, anyJob)
		in.expect(1)
		_, err := space.Notify(there.ctx, there.s, anyJob, time.Hour, space.NotifyOptions{Name: "audit"}, in.listen)
		assert.ErrorContains(here, err, "call Reattach")

		moved := there.newInbox()
		_, err = space.Reattach(there.ctx, there.s, "audit", moved.listen)
		require.NoError(here, err)
		here.write(here.ctx, job{ID: 2})
		assert.Equal(here, space.Event[job]{Registration: in.ID, Seq: 1<<40 + 1, Handback: "\x00'", Entry: job{ID: 2}}, moved.next())
		require.NoError(here, here.s.Cancel(here.ctx, in.Lease))
		here.expectSilence(in, moved)
	})
	across(t, "a replica counts what the others have written", space.Config{MaxEntries: 1}, func(here, there replica) {
		here.write(here.ctx, job{ID: 1})
		_, err := there.s.Write(there.ctx, job{ID: 2}, time.Hour)
		assert.ErrorIs(here, err, space.ErrFull)
	})
}

func TestASharedSpaceInASnapshot(t *testing.T) {
	for _, level := range []sql.IsolationLevel{sql.LevelRepeatableRead, sql.LevelSerializable} {
		across(t, level.String(), space.Config{}, func(here, there replica) {
			begin := func() context.Context {
				tx, err := here.tm.BeginWith(here.ctx, txm.Options{Isolation: level})
				require.NoError(here, err)
				return tx
			}
			withSnapshot := func() context.Context {
				tx := begin()
				_, err := here.db.Exec(tx, `select 1`)
				require.NoError(here, err)
				return tx
			}
			idle, old := begin(), withSnapshot()
			waiting := here.start(idle, take, anyJob)
			there.write(there.ctx, job{ID: 1}, job{ID: 2})
			assert.Equal(here, 1, waiting.result(), "an idle worker has no snapshot yet")
			for _, op := range []operation{take, readIfExists} {
				_, err := op(old, here.s, jobWith(2))
				assert.ErrorIs(here, err, xa.ErrConflict, "neither a wait for ever nor a false absence")
			}
			here.rollback(old)
			assert.Zero(here, here.do(idle, takeIfExists, jobWith(1)), "its own take is no conflict")
			here.commit(idle)

			old = withSnapshot()
			there.do(there.ctx, take, anyJob)
			_, err := take(old, here.s, anyJob)
			assert.ErrorIs(here, err, xa.ErrConflict, "the job is in the snapshot, and is not done twice")
		})
	}
}

func TestIdleWorkersHoldNoConnection(t *testing.T) {
	const workers = 20
	proxy, dsn := pgtest.Proxy(t, pgtest.Database(t))
	pool := pgtest.Pool(t, dsn, 1)
	f := replicaOn(t, openDB(t, pool, postgres.Config{}), space.Config{})
	var group errgroup.Group
	for range workers {
		group.Go(func() error {
			return f.tm.Run(f.ctx, func(ctx context.Context) error { _, err := take(ctx, f.s, anyJob); return err })
		})
	}
	f.until("all are waiting", func() bool { return f.stats().Waiters == workers })
	before, acquired := proxy.RoundTrips(), pool.Stat().AcquireCount()
	f.until("the server has been polled", func() bool { return proxy.RoundTrips() >= before+6 })
	assert.Zero(t, pool.Stat().AcquiredConns())
	assert.Equal(t, acquired, pool.Stat().AcquireCount(), "only the poller has asked")

	proxy.CutAll()
	_, err := space.WriteBatch(f.ctx, f.s, make([]job, workers), time.Hour)
	require.NoError(t, err)
	require.NoError(t, group.Wait())

	// A wait that the caller gives up leaves the transaction usable, even if it was a wait for the pool.
	holder, tx := f.begin(), f.begin()
	f.write(holder, job{ID: 1})
	brief, cancel := context.WithTimeout(tx, time.Millisecond)
	defer cancel()
	_, err = take(brief, f.s, anyJob)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	f.commit(holder)
	assert.Equal(t, 1, f.do(tx, take, anyJob))
	f.commit(tx)

	f.write(f.ctx, job{ID: 2})
	proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: cutproxy.Contains("\x0bcommit\x00")})
	_, err = take(f.ctx, f.s, anyJob)
	assert.ErrorIs(t, err, xa.ErrOutcomeUnknown, "a commit whose reply is lost says so")
}

// Stock settings allow no PREPARE TRANSACTION, and the manager has no log.
func TestAJobAndItsRowsAreOnePlainCommit(t *testing.T) {
	direct := pgtest.Start(t, nil).DSN("postgres")
	pool := pgtest.Pool(t, pgtest.Bouncer(t, direct, 3), 3)
	for name, protocol := range map[string]postgres.Protocol{"auto": postgres.Auto, "two_phase": postgres.TwoPhase} {
		t.Run(name, func(t *testing.T) {
			db := openDB(t, pool, postgres.Config{Protocol: protocol, Schema: name})
			f := replicaOn(t, db, space.Config{})
			_, err := db.Exec(f.ctx, `drop table if exists done; create table done (job int)`)
			require.NoError(t, err)
			in := f.notify(f.ctx, anyJob, onWrite)
			work := func(ctx context.Context) error {
				id := f.do(ctx, take, space.Like(job{Kind: "new"}))
				f.write(ctx, job{"done", id})
				_, err := db.Exec(ctx, `insert into done values ($1)`, id)
				return err
			}
			f.write(f.ctx, job{"new", 1}, job{"new", 2})
			undo := errors.New("undo")
			require.NoError(t, f.tm.Run(f.ctx, func(ctx context.Context) error {
				assert.ErrorIs(t, f.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
					return errors.Join(work(ctx), work(ctx), undo)
				}), undo)
				return work(ctx)
			}))
			var done []int
			require.NoError(t, db.QueryRow(f.ctx, `select array_agg(job) from done`).Scan(&done))
			assert.Equal(t, []int{1}, done)
			assert.Equal(t, []job{{"new", 2}, {"done", 1}}, contents(f.fixture, f.ctx, anyJob))
			in.expect(1, 2, 1)
		})
	}
}

func TestASharedSpaceCanBePrepared(t *testing.T) {
	db, log := rulesDB(t), openLog(t, t.TempDir())
	second := openDB(t, pgtest.Pool(t, pgtest.Database(t), 1), postgres.Config{Name: "second"})
	f := newFixture(t, newShared(t, db, space.Config{Name: newSpaceName()}), txm.Config{Log: log, Resources: []xa.Resource{db, second}})
	in := f.notify(f.ctx, anyJob, onWrite)
	f.write(f.ctx, job{ID: 1})
	tx := f.begin()
	f.write(tx, job{ID: f.do(tx, take, anyJob) + 1})
	f.do(tx, readIfExists, jobWith(3))
	_, err := second.Exec(tx, `create table done ()`)
	require.NoError(t, err)
	f.commit(tx)
	assert.Equal(t, []int{2}, f.jobs())
	in.expect(1, 2)
}

func TestTheTablesOfSharedSpaces(t *testing.T) {
	ctx, dsn := t.Context(), pgtest.Database(t)
	admin := pgtest.Pool(t, dsn, 2)
	exec := func(statements string) {
		_, err := admin.Exec(ctx, statements)
		require.NoError(t, err)
	}
	use := func(db *postgres.DB, name string) error {
		s, err := cluster.NewSpace(ctx, db, space.Config{Name: name})
		if err != nil {
			return err
		}
		err = space.Register[job](s, `it's \ 100%`)
		_, notified := space.Notify(ctx, s, anyJob, time.Hour, onWrite, func(context.Context, space.Event[job]) {})
		lease, written := s.Write(ctx, job{ID: 1}, time.Hour)
		_, renewed := s.Renew(ctx, lease, space.Forever-1)
		_, counted := s.Stats(ctx)
		_, taken := space.Take(ctx, s, anyJob)
		return errors.Join(err, notified, written, renewed, counted, taken, s.Close())
	}

	t.Run("are created once by many, under any name", func(t *testing.T) {
		db := openDB(t, admin, postgres.Config{Schema: `a "$$ @'%d $space`})
		var group errgroup.Group
		for _, name := range []string{"a", "b", `'; \ @ %s`} {
			group.Go(func() error { return use(db, name) })
		}
		assert.NoError(t, group.Wait())
	})
	t.Run("are refused in a newer format", func(t *testing.T) {
		exec(cluster.SpaceDDL("") + cluster.SpaceDDL(""))
		db := openDB(t, admin, postgres.Config{})
		require.NoError(t, use(db, "a"))
		exec(`update xacache_space_format set version = 2`)
		assert.ErrorContains(t, use(db, "a"), `have format "2"`)
	})
	t.Run("are described to a role that may not create them", func(t *testing.T) {
		limited, err := url.Parse(dsn)
		require.NoError(t, err)
		role := "worker_" + limited.Path[1:]
		limited.User = url.UserPassword(role, "secret")
		exec(`create role ` + role + ` login password 'secret'`)
		db := openDB(t, pgtest.Pool(t, limited.String(), 1), postgres.Config{Schema: "closed"})
		err = use(db, "a")
		require.Error(t, err)
		_, remedy, _ := strings.Cut(err.Error(), "have an administrator run:")
		exec(strings.ReplaceAll(remedy, "the_role", role))
		assert.NoError(t, use(db, "a"))
	})
	t.Run("are swept", func(t *testing.T) {
		f := replicaOn(t, openDB(t, admin, postgres.Config{Schema: "swept"}), space.Config{})
		in := f.notify(f.ctx, anyJob, onWrite)
		ids := map[int]space.Lease{}
		for id := 1; id <= 4; id++ {
			ids[id], _ = f.s.Write(f.ctx, job{ID: id}, time.Hour)
		}
		in.expect(1, 2, 3, 4)
		for id, term := range map[int]time.Duration{2: 3 * time.Hour, 3: time.Minute, 4: 3 * time.Hour} {
			_, err := f.s.Renew(f.ctx, ids[id], term)
			require.NoError(t, err)
		}
		f.do(f.ctx, take, jobWith(4))
		exec(`update swept.xacache_space_entries set expires = expires - 7200e6;
			update swept.xacache_space_amendments set expires = expires - 7200e6`)
		f.until("only job 2 has rows", func() bool {
			exec(`update swept.xacache_space_registrations set heard = heard - 7200e6; select swept.xacache_space_sweep('space')`)
			var left []uint64
			require.NoError(t, admin.QueryRow(ctx, `select array(select id from swept.xacache_space_entries
				union select id from swept.xacache_space_terms union select id from swept.xacache_space_amendments
				union select id from swept.xacache_space_events)`).Scan(&left))
			return len(left) == 1 && left[0] == ids[2].ID
		})

		exec(`update swept.xacache_space_registrations set attached = true`) // as its process does in time
		f.write(f.ctx, job{ID: 5})
		assert.Greater(t, in.next().Seq, uint64(5), "a listener that was taken for dead sees a gap")
	})
}

func TestBadSharedSpacesAreRefused(t *testing.T) {
	db := rulesDB(t)
	for message, config := range map[string]space.Config{
		"leave Config.Log nil": {Log: openLog(t, t.TempDir())},
		"has the same name":    {Name: db.Name()},
		"without NUL":          {Name: "a\x00"},
		"a limit is negative":  {MaxEntries: -1},
	} {
		_, err := cluster.NewSpace(t.Context(), db, config)
		assert.ErrorContains(t, err, message)
	}
	_, err := cluster.NewSpace(t.Context(), nil, space.Config{})
	assert.ErrorContains(t, err, "database is nil")
}
