package feed

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/health"
)

// current is the definition that the sweep and the pull must agree with, stated for one value v.
const current = `not exists (select from xacache_changes as c where c.marks && v.marks and (c.manager is null or c.manager = v.manager)
	and not pg_visible_in_snapshot(c.txid, v.basis) and not (c.origin = v.origin and c.stamp <= v.stamp) and %s)`

// The transactions have ids that initdb used, so all have ended.
func TestSweepAndPullKeepExactlyTheCurrentValues(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	keys := []string{"0", "1", "2", "3", "4", "5"}
	var kept, dropped int
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		someMarks := func(key int) string {
			return arrayOf([]int64{x.feed.keyMark("c", keys[key]), int64(random.IntN(6))})
		}
		batch := new(pgx.Batch)
		batch.Queue("with a as (delete from xacache_changes), b as (delete from xacache_values) delete from xacache_ticks")
		batch.Queue("insert into xacache_ticks values (1, now(), 1, 'xacache_ticks'::regclass, '100:104:100,101,102,103', '1:1:', '1:1:')")
		for id := 100; id < 140; id++ {
			for range random.IntN(3) {
				batch.Queue("insert into xacache_changes (txid, origin, stamp, manager, marks, data) values ($1::text::xid8, $2, $3, nullif($4::bytea, ''), $5::text::int8[], '')",
					strconv.Itoa(id), random.IntN(3), id+random.IntN(8), []byte([]string{"m", "other", ""}[random.IntN(3)]), someMarks(random.IntN(len(keys))))
			}
			basis, key := change.Position{Next: uint64(id + random.IntN(30))}, random.IntN(len(keys))
			for open := uint64(100); open < basis.Next; open++ {
				if random.IntN(12) == 0 {
					basis.Open = append(basis.Open, open)
				}
			}
			batch.Queue("insert into xacache_values values ($1::text::xid8, now(), now() + '1 day', 1, $2, $3, $4, 1, $5::text::pg_snapshot, $6::text::int8[], 'm', 'c', $7, $8)",
				strconv.Itoa(id), random.IntN(3), id+random.IntN(30), x.feed.keyMark("c", keys[key]), basis.Snapshot(), someMarks(key), []byte(keys[key]), (&change.Shared{}).Encode())
		}
		require.NoError(t, x.admin.SendBatch(t.Context(), batch).Close())
		ids := func(query string) []uint64 {
			rows, _ := x.admin.Query(t.Context(), query)
			ids, err := pgx.CollectRows(rows, pgx.RowTo[uint64])
			require.NoError(t, err)
			return ids
		}
		currentValues := "select txid::text::int8 as id, key from xacache_values as v where " + fmt.Sprintf(current, "true")
		newest := "select max(id) from (" + currentValues + ") as v group by key order by key"
		kept, dropped = kept+len(ids(newest)), dropped+len(keys)-len(ids(newest))

		pull := func() (writers []uint64) {
			values, err := x.feed.Pull(t.Context(), "c", keys)
			require.NoError(t, err)
			for _, value := range values {
				writers = append(writers, value.Writer)
			}
			return writers
		}
		s, want := x.feed.newSweeper(), ids(newest)
		if seed%2 == 0 {
			s.rows = 10
		}
		for more := true; more; {
			require.True(t, slices.Equal(ids(newest), pull()), "seed %d", seed)
			var err error
			more, err = s.sweepBatch(t.Context(), 0)
			require.NoError(t, err)
			require.Zero(t, x.count("xacache_values as v, (select snapshot from xacache_ticks order by id desc limit 1) as tick "+
				"where pg_visible_in_snapshot(v.txid, snapshot) and not "+fmt.Sprintf(current, "pg_visible_in_snapshot(c.txid, snapshot)")),
				"seed %d: a tick includes an outdated value", seed)
		}
		left := ids("select txid::text::int8 from xacache_values order by key")
		require.Equal(t, ids(newest), left, "seed %d", seed)
		if seed%2 != 0 { // in smaller batches a value may give way to a later one, which a still later change outdates
			require.Equal(t, want, left, "seed %d", seed)
		}
	}
	assert.Greater(t, min(kept, dropped), 20, "the cases are too much alike")
}

// One long transaction has most of the changes, and is open at the tick that the horizon starts from.
func TestEachBatchSaysWhatItHasDeleted(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	s := x.feed.newSweeper()
	s.rows = 10
	long := x.connect()
	_, err := long.Exec(t.Context(), "begin; select xacache_invalidate(variadic array(select generate_series(1, 35)::text))")
	require.NoError(t, err)
	age := func() {
		x.drain(s)
		x.exec("update xacache_ticks set at = at - interval '2 hours'")
	}
	x.repeat("15", "perform xacache_invalidate('t')")
	age()
	x.drain(s)
	_, err = long.Exec(t.Context(), "commit")
	require.NoError(t, err)
	x.repeat("15", "perform xacache_invalidate('t')")
	x.exec("insert into xacache_changes (marks, data, held) select '{}', '', true from generate_series(1, 20)")
	age()
	x.exec("select xacache_invalidate('young'); create table written as select txid, count(*) as changes from xacache_changes group by txid")

	batches := 0
	for more := true; more; batches++ {
		more, err = x.anotherSweeper(10).sweepBatch(t.Context(), 0)
		require.NoError(t, err)
		const last = ", (select * from xacache_ticks order by id desc limit 1) as tick where "
		require.Zero(t, x.count("written as w"+last+"changes > (select count(*) from xacache_changes where txid = w.txid) and not pg_visible_in_snapshot(txid, trimmed)"))
		require.Zero(t, x.count("xacache_changes"+last+"not held and pg_visible_in_snapshot(txid, horizon)"))
		require.Less(t, batches, 10)
	}
	assert.GreaterOrEqual(t, batches, 4)
	assert.Equal(t, []int{20, 1}, []int{x.count("xacache_changes where held"), x.count("xacache_changes where not held")})
}

// anotherSweeper has none of the cursors that are kept in memory.
func (x *fixture) anotherSweeper(rows int64) *sweeper {
	s := x.feed.newSweeper()
	s.rows = rows
	return s
}

// slowDown makes each new tick take that long.
func (x *fixture) slowDown(seconds string) {
	x.exec(`create function slow() returns trigger language plpgsql as $$ begin perform pg_sleep(` + seconds + `); return new; end $$;
		create trigger slow before insert on xacache_ticks for each row execute function slow()`)
}

func TestSweepHasATimeoutOfItsOwn(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	x.slowDown("1.2")
	x.exec("alter database " + x.admin.Config().Database + " set statement_timeout = '1s'")
	x.own = nil
	x.drain(x.feed.newSweeper())
	assert.Equal(t, 2, x.count("xacache_ticks"))
}

func TestTimeoutGrowsUntilASlowServerGetsThrough(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	x.slowDown("0.3")
	x.feed.config.Retention = 40 * time.Millisecond
	s := x.feed.newSweeper()
	s.writing.least = 100 * time.Millisecond
	ctx, cancel := context.WithTimeout(t.Context(), 40*time.Second)
	defer cancel()
	x.exec("update xacache_ticks set at = at - interval '1 hour'")
	s.sweep(ctx)
	assert.Equal(t, 1, x.count("xacache_ticks where id = 2"))
	assert.Less(t, s.rows, int64(sweepRows))
}

func TestFailingSweepIsReportedAndRetried(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	x.feed.config.Retention = 40 * time.Millisecond
	x.exec("alter table xacache_values rename to gone")
	var sweeping sync.WaitGroup
	sweeping.Go(func() { x.feed.newSweeper().sweep(t.Context()) })
	require.Eventually(t, func() bool { return x.feed.sweepState() != nil }, 40*time.Second, time.Millisecond)
	assert.True(t, health.IsForOperator(x.feed.sweepState()))

	x.exec("alter table gone rename to xacache_values")
	sweeping.Wait()
	require.NoError(t, x.feed.sweepState())

	x.feed.sweeping.Store(&sweepStatus{began: time.Now().Add(-2 * maxSweepDelay)})
	require.ErrorContains(t, x.feed.sweepState(), "fallen behind")
	assert.False(t, health.IsForOperator(x.feed.sweepState()))
}
