package pgspace

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa/postgres"
)

var (
	jobTerm = tuple.Term{1}
	jobs    = []tuple.Pattern{{jobTerm}}
	roomy   = tuple.Limits{Entries: 1e6, Bytes: 1e9, EventQueue: 1e5, LockWait: time.Hour}
)

// manual is a store that does its periodic work only when the test says so.
type manual struct {
	*fixture
	db *postgres.DB
}

func newManual(t *testing.T, pool *pgxpool.Pool, schema string) *manual {
	db, err := postgres.New(t.Context(), pool, postgres.Config{Schema: schema})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	m := &manual{&fixture{T: t, ctx: t.Context(), pool: pool}, db}
	m.here, m.there = m.open("s"), m.open("s")
	return m
}

func (m *manual) open(name string) *Store {
	s, err := open(m.ctx, m.db, tuple.Setup{Name: name, Logger: slog.New(slog.DiscardHandler), Limits: roomy})
	require.NoError(m, err)
	m.Cleanup(func() { assert.NoError(m, s.Close()) })
	return s
}

// fill adds entries as a write does, without the time that its trigger takes. The expiry is SQL, which may use the id.
func (m *manual) fill(count int, term tuple.Term, expires string) {
	m.Helper()
	m.exec("begin; set local session_replication_role = replica; "+
		"with e as (insert into @entries select $space, id, %[1]s, 'job', %[2]s, '' "+
		"from (select nextval(%[3]s) id from generate_series(1, %[4]d)) ids returning *) insert into @terms select terms[1], id from e; commit",
		m.here.sql(expires), termsSQL(m.here.salted([]tuple.Term{term})), m.here.sequence, count)
}

const (
	forever = "9223372036854775807"
	longAgo = "id"
)

func (m *manual) number(query string, arguments ...any) (n int) {
	m.Helper()
	require.NoError(m, m.pool.QueryRow(m.ctx, m.here.sql(query, arguments...)).Scan(&n))
	return n
}

func (m *manual) sweep() {
	m.Helper()
	_, err := m.here.sweep(m.ctx)
	require.NoError(m, err)
}

// advance raises the floors as far as they go, also those of the terms that the patterns have.
func (m *manual) advance(patterns []tuple.Pattern) {
	m.Helper()
	for more := true; more; {
		m.here.floors.use(m.here.saltedPatterns(slices.Repeat(patterns, 2)))
		var err error
		more, err = m.here.advance(m.ctx)
		require.NoError(m, err)
	}
}

func (m *manual) find(ctx context.Context, query tuple.Query) []tuple.Entry {
	m.Helper()
	query.Limit, query.NoWait = max(query.Limit, 1), true
	found, err := m.here.Find(ctx, query)
	require.NoError(m, err)
	return found
}

// keepSnapshot keeps the rows that are deleted from now on in the indexes, as a backup does.
func (m *manual) keepSnapshot() {
	dump, err := m.pool.Begin(m.ctx)
	require.NoError(m, err)
	m.Cleanup(func() { assert.NoError(m, dump.Rollback(context.Background())) })
	_, err = dump.Exec(m.ctx, "set transaction isolation level repeatable read; select")
	require.NoError(m, err)
}

// cost is how many buffers some work has used: in all, and for one statement at most.
type cost struct{ all, statement int }

func (m *manual) measure(work func()) cost {
	m.Helper()
	m.exec("select pg_stat_statements_reset()")
	work()
	const ours = " from pg_stat_statements where query like '%%xacache_space%%'"
	return cost{
		m.number("select sum(shared_blks_hit + shared_blks_read)::int" + ours),
		m.number("select max((shared_blks_hit + shared_blks_read) / calls)::int" + ours),
	}
}

func TestWorkDoesNotOutgrowItsInput(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{"shared_preload_libraries": "pg_stat_statements", "fsync": "off", "autovacuum": "off"})
	pool := pgtest.Pool(t, server.DSN("postgres"), 3)
	_, err := pool.Exec(t.Context(), "create extension pg_stat_statements")
	require.NoError(t, err)

	schemas := 0
	// check runs a scenario at two sizes, and allows its cost to grow by that factor. One statement's may hardly grow.
	check := func(name string, factor float64, scenario func(m *manual, size int) cost) {
		t.Run(name, func(t *testing.T) {
			var costs []cost
			for _, size := range []int{2 * batchSize, 20 * batchSize} {
				t.Run(fmt.Sprint(size), func(t *testing.T) {
					schemas++
					m := newManual(t, pool, fmt.Sprint("s", schemas))
					for _, table := range []string{"@entries", "@amendments", "@events"} {
						m.exec("alter table " + table + " set (fillfactor = 10)") // so that buffers follow rows closely
					}
					// The planner is left to believe that the tables are empty.
					m.fill(200, jobTerm, forever)
					m.exec("delete from @entries where id < 200; delete from @terms where id < 200; analyze @entries, @terms, @amendments, @events; " +
						"delete from @entries; delete from @terms")
					costs = append(costs, scenario(m, size))
				})
			}
			require.Len(t, costs, 2)
			t.Logf("buffers: %+v, and at ten times the size %+v", costs[0], costs[1])
			assert.Less(t, float64(costs[1].all), factor*float64(costs[0].all)+20)
			assert.Less(t, costs[1].statement, 2*costs[0].statement+20)
		})
	}
	const constant, linear = 1.5, 16

	check("a sweep of expired entries behind renewed ones", linear, func(m *manual, size int) cost {
		m.fill(size, jobTerm, longAgo)
		m.exec("insert into @amendments (space, id, expires) select space, id, case when id %% 2 = 0 then id else %s end from @entries", forever)
		m.fill(size/2, jobTerm, longAgo)
		m.keepSnapshot()
		c := m.measure(m.sweep)
		for _, table := range []string{"@entries", "@terms", "@amendments"} {
			assert.Equal(m, size/2, m.number("select count(*) from "+table), table)
		}
		return c
	})
	check("a sweep of events that nobody waits for", linear, func(m *manual, size int) cost {
		m.listen("")
		m.exec("insert into @events select r, n, 0, 0, '', '' from generate_series(1, %d) n, "+
			"(select id from @registrations union values (-1), (1e9::int)) r (r)", size)
		m.keepSnapshot()
		c := m.measure(m.sweep)
		assert.Equal(m, size, m.number("select count(*) from @events"))
		assert.Equal(m, size, m.number("select count(*) from @events e join @registrations r on r.id = e.registration"))
		return c
	})
	check("an idle sweep beside an old snapshot", constant, func(m *manual, size int) cost {
		m.fill(size, jobTerm, longAgo)
		m.exec("insert into @amendments (space, id) select space, id from @entries; insert into @events select -1, id, 0, 0, '', '' from @entries;" +
			"insert into @registrations (space, id, expires, heard, handback, patterns) select space, id, 0, 0, '', '{}' from @entries")
		m.keepSnapshot()
		m.advance(jobs)
		m.sweep()
		assert.Zero(m, m.number("select count(*) from (select id from @entries union select id from @amendments "+
			"union select id from @events union select id from @registrations) rows"))
		return m.measure(func() { m.advance(jobs); m.sweep() })
	})
	check("a write, a take and a miss beside an old snapshot", constant, func(m *manual, size int) cost {
		m.fill(size, jobTerm, forever)
		m.keepSnapshot()
		m.exec("delete from @entries; delete from @terms")
		m.advance(jobs)
		m.find(m.ctx, tuple.Query{Patterns: jobs})
		return m.measure(func() {
			require.NoError(m, m.here.Write(m.ctx, []tuple.Entry{{Type: "job", Terms: jobs[0]}}))
			assert.Len(m, m.find(m.ctx, tuple.Query{Patterns: anything, Take: true}), 1)
			assert.Empty(m, m.find(m.ctx, tuple.Query{Patterns: jobs, Take: true, IfExists: true}))
		})
	})
	check("a take behind expired entries and an old one of another type", constant, func(m *manual, size int) cost {
		m.fill(1, tuple.Term{2}, forever)
		m.fill(size, jobTerm, longAgo)
		m.fill(2, jobTerm, forever)
		m.advance(jobs)
		take := func() { assert.Len(m, m.find(m.ctx, tuple.Query{Patterns: jobs, Take: true}), 1) }
		take()
		return m.measure(take)
	})
	check("a take late in a large transaction", constant, func(m *manual, size int) cost {
		m.fill(size+1, jobTerm, forever)
		b, err := m.here.join(m.ctx)
		require.NoError(m, err)
		defer b.solo.End(m.ctx)
		take := func(count int) {
			q := search{Query: tuple.Query{Patterns: m.here.saltedPatterns(jobs), Limit: count, Take: true}, branch: b, last: never}
			_, err := q.try(m.ctx)
			require.NoError(m, err)
			assert.Len(m, q.found, count)
		}
		take(size)
		return m.measure(func() { take(1) })
	})
	check("a fetch of events beside an old snapshot", constant, func(m *manual, size int) cost {
		m.listen("")
		m.exec("insert into @events select r.id, nextval(%s), 0, 0, '', '' from generate_series(1, %d), @registrations r", m.here.sequence, size)
		m.keepSnapshot()
		m.exec("delete from @events")
		m.advance(jobs)
		fetch := func() { _, err := m.here.fetchEvents(m.ctx); require.NoError(m, err) }
		fetch()
		return m.measure(fetch)
	})
	check("the delivery of a backlog of events", linear, func(m *manual, size int) cost {
		next := m.listen("")
		m.exec("insert into @events select r.id, nextval(%s), 0, 0, '', '' from generate_series(1, %d), @registrations r", m.here.sequence, size)
		m.keepSnapshot()
		m.advance(jobs)
		return m.measure(func() {
			for seq := uint64(0); seq < uint64(size); {
				_, err := m.here.fetchEvents(m.ctx)
				require.NoError(m, err)
				for last := min(seq+eventsPerFetch, uint64(size)); seq < last; {
					seq++
					require.Equal(m, seq, next())
				}
			}
		})
	})
	check("a Reattach after a backlog", linear, func(m *manual, size int) cost {
		m.listen("audit")
		m.exec("insert into @events select r.id, nextval(%s), 0, 0, '', '' from generate_series(1, %d), @registrations r", m.here.sequence, size)
		c := m.measure(func() { _, err := m.there.Reattach(m.ctx, "audit", ignore); require.NoError(m, err) })
		assert.Zero(m, m.number("select count(*) from @events"))
		return c
	})
	check("Stats", linear, func(m *manual, size int) cost {
		m.fill(size, jobTerm, forever)
		return m.measure(func() {
			stats, err := m.here.Stats(m.ctx)
			require.NoError(m, err)
			assert.Equal(m, map[string]int{"job": size}, stats.Entries)
		})
	})
	check("writes to a space that is full", constant, func(m *manual, size int) cost {
		m.fill(size, jobTerm, forever)
		m.here.limits.Entries = size
		require.ErrorIs(m, m.write(m.here, 1, 0), tuple.ErrFull)
		m.here.usage.due, m.here.usage.refuses = time.Now().Add(time.Hour), time.Now().Add(time.Hour)
		return m.measure(func() {
			require.ErrorIs(m, m.write(m.here, 1, 0), tuple.ErrFull)
			_, err := m.there.Find(m.ctx, tuple.Query{Patterns: jobs, Limit: 1, Take: true})
			require.NoError(m, err)
			require.NoError(m, m.write(m.here, 1, 0), "another process has taken the oldest")
			require.ErrorIs(m, m.write(m.here, 1, 0), tuple.ErrFull)
			require.NoError(m, m.here.Cancel(m.ctx, uint64(200+size)))
			require.NoError(m, m.write(m.here, 1, 0), "this process has taken a recent one")
		})
	})
}
