package pgspace

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/tuple"
)

func TestASweepHasItsOwnTimeoutAndGoesOnAfterAFailure(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Database(t)
	m := newManual(t, pgtest.Pool(t, dsn, 2), "")
	m.fill(3*batchSize, jobTerm, longAgo)
	m.exec(`create function trouble() returns trigger language plpgsql as $$ begin
		if old.id = 1 then perform pg_sleep(2.1); end if;
		if old.id = 2500 and nextval('public.tries') = 1 then raise 'trouble'; end if;
		return old; end $$;
		create sequence tries; create trigger trouble before delete on @entries for each row execute function trouble()`)
	limited := newManual(t, pgtest.Pool(t, dsn+"&statement_timeout=2000", 2), "").here
	_, err := limited.sweep(m.ctx)
	require.ErrorContains(t, err, "trouble")
	assert.InDelta(t, batchSize, m.number("select count(*) from @entries"), 2, "the batches before the failure stay done")
	_, err = limited.sweep(m.ctx)
	require.NoError(t, err)
	assert.Zero(t, m.number("select count(*) from @entries"))
}

func TestASweepGetsPastEntriesThatExpireTogether(t *testing.T) {
	m := newManualAlone(t)
	m.fill(2*batchSize+1, jobTerm, "1")
	m.fill(batchSize+1, jobTerm, "2")
	m.exec("insert into @amendments (space, id, expires) select space, id, %s from @entries where expires = 2", forever)
	m.fill(1, jobTerm, "3")
	m.fill(1, jobTerm, "@now()")
	m.sweep()
	assert.Equal(t, batchSize+2, m.number("select count(*) from @entries"), "those renewed, and one that has only just expired")
}

func TestASweepKeepsTheRenewalOfAnUncommittedEntry(t *testing.T) {
	m := newManualAlone(t)
	entries := []tuple.Entry{{Terms: jobs[0], Lease: tuple.Lease{Expires: time.Now().Add(time.Hour).UnixNano()}}}
	b := m.beginWrite(entries...)
	_, err := m.there.Renew(m.ctx, tuple.Lease{ID: entries[0].ID})
	require.NoError(t, err)
	m.churn()
	m.sweep()
	require.NoError(t, b.solo.Commit(m.ctx))
	assert.Zero(t, m.find(m.ctx, tuple.Query{Patterns: jobs})[0].Expires)
}

func TestBackgroundTroubleShowsInHealth(t *testing.T) {
	f := newFixture(t)
	conditions := f.here.rules.Health.Conditions
	await := func(count int) {
		for len(conditions()) != count {
			require.NoError(t, sleep.For(f.ctx, firstPause), "%v", conditions())
		}
	}
	f.listen("")
	f.exec("alter table @events rename to away")
	await(1)
	assert.Equal(t, `polling the shared space "s"`, conditions()[0].Task)
	assert.True(t, health.IsForOperator(conditions()[0].Err))
	f.exec("alter table away rename to xacache_space_events")
	await(0)

	m := newManual(t, f.pool, "")
	m.here.sweeping.began = time.Now().Add(-2 * maxLag)
	behind := m.here.rules.Health.Conditions()
	require.Len(t, behind, 1)
	assert.ErrorContains(t, behind[0].Err, "behind")
	assert.False(t, health.IsForOperator(behind[0].Err))
	require.NoError(t, m.here.Close())
	assert.Empty(t, m.here.rules.Health.Conditions())
}

func TestAFetchOfLargeEventsIsLimited(t *testing.T) {
	m := newManualAlone(t)
	m.listen("")
	require.NoError(t, m.write(m.there, 3, bytesPerFetch/2))
	for _, delivered := range []int{2, 1, 0} {
		_, err := m.here.fetchEvents(m.ctx)
		require.NoError(t, err)
		for _, r := range m.here.registrations {
			assert.Len(t, r.delivered, delivered)
		}
	}
}

func TestCallsInProgressShareTheLimitOnMarks(t *testing.T) {
	b := newBranch(&Store{}, nil)
	asked := map[mark]bool{}
	var releases []func()
	for i := range byte(4*maxMarks - 1) {
		marks, release := b.writeMarks([]tuple.Entry{{Terms: []tuple.Term{{i, 1}}}})
		for _, m := range marks {
			asked[m] = true
		}
		releases = append(releases, release)
	}
	assert.LessOrEqual(t, len(asked), maxMarks+1)
	for _, release := range releases {
		release()
	}
	assert.Zero(t, b.reserved)
}

func TestTheDDLRunsAgainWithoutLockingAnything(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t), 3)
	for _, schema := range []string{"", `a $body$ "'\ @@if`} {
		m := newManual(t, pool, schema)
		m.beginWrite(tuple.Entry{}) // a conflicting lock would wait for it
		migration, err := pool.Begin(m.ctx)
		require.NoError(t, err)
		defer migration.Rollback(m.ctx)
		_, err = migration.Exec(m.ctx, "set local lock_timeout = 1;"+DDL(schema))
		require.NoError(t, err)
		var locks []string
		require.NoError(t, migration.QueryRow(m.ctx, "select array(select relation::regclass || ' ' || mode from pg_locks where pid = pg_backend_pid() "+
			"and locktype = 'relation' and mode not in ('AccessShareLock', 'RowExclusiveLock'))").Scan(&locks))
		assert.Empty(t, locks)
		require.NoError(t, migration.Commit(m.ctx))
	}
}
