package feed

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/change"
)

// storeValues begins an insert of values, whose rows come from the columns mark, marks, stamp and expires. Their basis
// has exactly one transaction open, a very old one. A real snapshot has those of other tests, and each costs a step.
const storeValues = "insert into xacache_values (mark, marks, stamp, expires, epoch, origin, notice, basis, manager, cache, key, data) " +
	"select *, 1, 2, 1, format('3:%s:3', pg_snapshot_xmax(pg_current_snapshot()))::pg_snapshot, 'm', 'c', mark::text::bytea, '' from "

const storeChange = "insert into xacache_changes (origin, manager, data, marks, stamp) select 2, 'm', '', "

// assertLinear allows ten times the size a little more than ten times the work, as indexes get deeper.
func assertLinear(t *testing.T, small, large work) {
	t.Helper()
	t.Logf("buffers: %.0f, then %.0f; rows: %.0f, then %.0f", small.buffers, large.buffers, small.rows, large.rows)
	assert.Less(t, large.buffers, 16*small.buffers)
	assert.Less(t, large.rows, 12*small.rows)
}

func assertConstant(t *testing.T, small, large work) {
	t.Helper()
	t.Logf("buffers: %.0f, then %.0f", small.buffers, large.buffers)
	assert.Less(t, large.buffers, 2*small.buffers)
}

func TestSweepIsLinearAndReadsNoDeadRowAgain(t *testing.T) {
	const pastRetention = "update xacache_ticks set at = at - interval '2 hours'"
	for name, c := range map[string]struct {
		batch      int64
		fill       func(x *fixture, s *sweeper, n string)
		valuesLeft func(n int) int
	}{
		"puts of one key": {sweepRows, func(x *fixture, _ *sweeper, n string) {
			x.repeat(n, storeChange+"'{7}', i; "+storeValues+"(select 7 as mark, '{7,0}'::int8[], i, now() + '1 day') as v")
		}, func(int) int { return 1 }},
		"loads of one key": {sweepRows, func(x *fixture, _ *sweeper, n string) {
			x.repeat(n, storeValues+"(select 7 as mark, '{7,0}'::int8[], i, now() + '1 day') as v")
		}, func(int) int { return 1 }},
		"puts of many keys": {100, func(x *fixture, _ *sweeper, n string) {
			x.repeat(n, storeChange+"array[i], i; "+storeValues+"(select i as mark, array[i, 0], i, now() + '1 day') as v")
		}, func(n int) int { return n }},
		"two transactions that put every key": {sweepRows, func(x *fixture, s *sweeper, n string) {
			for stamp := range 2 {
				x.drain(s)
				x.exec(fmt.Sprintf("%sarray(select generate_series(1, %s)), %d; %s(select i as mark, array[i, 0], %[3]d, now() + '1 day' from generate_series(1, %[2]s) as i) as v",
					storeChange, n, stamp, storeValues))
			}
		}, func(n int) int { return n }},
		"a tag that is invalidated often, and then loaded": {sweepRows, func(x *fixture, _ *sweeper, n string) {
			x.repeat(n, "insert into xacache_changes (marks, data) values ('{-1}', '')")
			x.exec(storeValues + "(select i as mark, array[i, 0, -1], 0, now() + '1 day' from generate_series(1, " + n + ") as i) as v")
		}, func(n int) int { return n }},
		"expired values": {100, func(x *fixture, s *sweeper, n string) {
			x.exec(storeValues + "(select i as mark, array[i, 0], 0, now() + '1 day' from generate_series(1, " + n + ") as i) as v")
			x.drain(x.feed.newSweeper())
			x.exec("update xacache_values set expires = clock_timestamp()")
		}, func(int) int { return 0 }},
		"old changes": {100, func(x *fixture, s *sweeper, n string) {
			x.repeat(n, "perform xacache_invalidate('t')")
			x.drain(s)
			x.exec(pastRetention)
		}, nil},
		"old changes of one transaction": {100, func(x *fixture, s *sweeper, n string) {
			x.exec("select xacache_invalidate(variadic array(select generate_series(1, " + n + ")::text))")
			x.drain(s)
			x.exec(pastRetention)
		}, nil},
		"old ticks": {100, func(x *fixture, _ *sweeper, n string) {
			x.exec("insert into xacache_ticks select generate_series(2, " + n + " / 4), at, epoch, home, snapshot, horizon, trimmed from xacache_ticks; " + pastRetention)
		}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var busy, idle [2]work
			for i, n := range []int{300, 3000} {
				x := newFixture(t)
				x.holdSnapshot()
				s := x.feed.newSweeper()
				s.rows = c.batch
				c.fill(x, s, strconv.Itoa(n))
				busy[i] = x.measure(func() { x.drain(s) })
				x.drain(s)
				idle[i] = x.measure(func() { x.drain(s) })

				assert.LessOrEqual(t, busy[i].mostDeleted, float64(max(2*c.batch, sweptTicks)))
				if c.valuesLeft != nil {
					assert.Equal(t, c.valuesLeft(n), x.count("xacache_values"))
				} else {
					assert.Zero(t, x.count("xacache_changes"))
					assert.Equal(t, 1, x.count("xacache_ticks where at < now() - interval '1 hour'"))
				}
			}
			assertLinear(t, busy[0], busy[1])
			assertConstant(t, idle[0], idle[1])
		})
	}
}

// Nothing has been swept, so every value must be tried against the changes.
func TestPullIsLinear(t *testing.T) {
	t.Parallel()
	var pulls [2]work
	for i, n := range []int{200, 2000} {
		x := newFixture(t)
		keys, marks := make([]string, n), make([]int64, n)
		for k := range keys {
			keys[k] = strconv.Itoa(k)
			marks[k] = x.feed.keyMark("c", keys[k])
		}
		// The first key is hot, and then one transaction puts them all.
		x.repeat(strconv.Itoa(n), fmt.Sprintf("%s'{%d}', i; %s(select %[2]d as mark, '{%[2]d,0}'::int8[], i, now() + '1 day') as v", storeChange, marks[0], storeValues))
		x.exec(fmt.Sprintf("%s'%s', %d; %s(select m as mark, array[m, 0], %[3]d, now() + '1 day' from unnest('%[2]s'::int8[]) as m) as v", storeChange, arrayOf(marks), n+1, storeValues))
		x.exec("update xacache_values set data = $1", (&change.Shared{}).Encode())
		pulls[i] = x.measure(func() {
			values, err := x.feed.Pull(t.Context(), "c", keys)
			require.NoError(t, err)
			assert.Len(t, values, n)
		})
	}
	assertLinear(t, pulls[0], pulls[1])
}

func TestDirectoryIsListedInPages(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	// The first page ends among the values of one mark, and only the last of those is announced.
	x.exec("drop index xacache_values_marks; " + storeValues +
		fmt.Sprintf("(select least(i, %d) as mark, '{}'::int8[], i, now() from generate_series(1, %d) as i union all select %[2]d, '{}', 0, now()) as v; ", listedRows-1, listedRows+2) +
		fmt.Sprintf("update xacache_values set notice = 0 where stamp between %d and %d", listedRows-1, listedRows+1))
	marks, err := x.feed.listMarks(t.Context())
	require.NoError(t, err)
	assert.Len(t, marks, listedRows)
}

func TestNewEpochDeletesRestoredChangesInBatches(t *testing.T) {
	t.Parallel()
	var purges [2]work
	for i, n := range []int{300, 3000} {
		x := newFixture(t)
		x.holdSnapshot()
		x.exec("delete from xacache_ticks; select xacache_invalidate('kept')")
		x.exec("insert into xacache_changes (txid, marks, data) select (1000000000 + i)::text::xid8, '{}', '' from generate_series(1, $1::int) as i", n)
		purges[i] = x.measure(func() { require.NoError(t, x.feed.startEpoch(t.Context(), new(timeout), 100)) })
		assert.EqualValues(t, 100, purges[i].mostDeleted)
		assert.Equal(t, []int{1, 1}, []int{x.count("xacache_changes"), x.count("xacache_ticks")})
	}
	assertLinear(t, purges[0], purges[1])
}
