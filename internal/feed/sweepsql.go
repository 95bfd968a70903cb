package feed

import (
	"fmt"

	"github.com/xacache/xacache/internal/pgrules"
)

const (
	// sweptTicks is how many ticks a batch deletes at most.
	sweptTicks = 1000
	// bytesOfMarks is about the size of an array with one mark. It lets a row with many count as several.
	bytesOfMarks = 32
)

// stillOpen and unborn are the two halves of the condition that a row's transaction had ended in one snapshot and
// not in an earlier one. Each is a bounded index scan, and the ids of the first are the lower.
func stillOpen(from, to string) string {
	return fmt.Sprintf("txid = any (array(select id from pg_snapshot_xip(%s) as open (id) where pg_visible_in_snapshot(id, %s)))", from, to)
}

func unborn(from, to string) string {
	return fmt.Sprintf("txid >= pg_snapshot_xmax(%s) and txid < pg_snapshot_xmax(%s) and pg_visible_in_snapshot(txid, %[2]s)", from, to)
}

// between returns a query for the rows of both halves.
func between(columns, table, from, to string) string {
	return fmt.Sprintf("select %[1]s from %[2]s where %[3]s union all select %[1]s from %[2]s where %[4]s", columns, table, stillOpen(from, to), unborn(from, to))
}

func microsecondsParameter(n int) string {
	return fmt.Sprintf("$%d::int8 * interval '1 microsecond'", n)
}

func timeParameter(n int) string {
	return "(select to_timestamp(0) + " + microsecondsParameter(n) + ")"
}

// sharing is the condition that some value has been stored since the table was last empty. It reads no row.
func (s schema) sharing() string {
	return "(select pg_relation_size(oid) > 0 " + s.relationRow(pgrules.ValuesTable) + ")"
}

// planSQL has a row for readPlan if the next tick is due. Its parameters are the pause, the retention, the sweeper's
// three cursors and the size of a batch.
func (s schema) planSQL() string {
	const now, rows = "pg_current_snapshot()", "$6::int8"
	cutoff := "now() - " + microsecondsParameter(2)
	ticks := " from " + s.ticks + " where id >= case when tick.epoch = $3::int8 then $4::int8 else 0 end"
	// The search stops at the first tick within the retention. One from the future, after the clock has gone back, does not count.
	firstYoung := fmt.Sprintf("select id from (select id, at%s order by id limit %d) as t where at between %s and clock_timestamp() limit 1", ticks, sweptTicks, cutoff)
	old := fmt.Sprintf("select * from (select id, at, epoch, snapshot%s and id < coalesce((%s), tick.id + 1) order by id limit %d) as t "+
		"where at < %s order by id desc limit 1", ticks, firstYoung, sweptTicks, cutoff)

	lastSwept := func(table string) string {
		return fmt.Sprintf("(select txid::text::int8 from (select txid, sum(pg_column_size(marks)) over (order by txid rows unbounded preceding) as bytes "+
			"from %s where %s) as t where bytes >= %d * %s limit 1)", table, unborn("tick.snapshot", now), bytesOfMarks, rows)
	}
	trimmable := func(half string) string {
		return fmt.Sprintf("(select txid from %s where %s and not held order by txid limit %s + 1)", s.changes, half, rows)
	}
	partlyTrimmed := fmt.Sprintf("select txid::text::int8 from (%s union all %s order by txid offset %s limit 1) as t",
		trimmable(stillOpen("tick.horizon", "goal.horizon")), trimmable(unborn("tick.horizon", "goal.horizon")), rows)
	lastExpired := "select expires from " + s.values + " where expires > " + timeParameter(5) + " and expires <= now() order by expires offset " + rows + " limit 1"

	return "select tick.id, tick.epoch, tick.snapshot::text, tick.horizon::text, tick.trimmed::text, " + now + "::text, goal.horizon::text, " +
		"coalesce(case when " + s.sharing() + " then least(" + lastSwept(s.changes) + ", " + lastSwept(s.values) + ") end, 0), " +
		"coalesce((select id" + ticks + " order by id limit 1), 0), coalesce(old.id, 0), coalesce((" + partlyTrimmed + "), 0), " +
		"(extract(epoch from coalesce(expiry.expires, now())) * 1000000)::int8, expiry.expires is not null " +
		"from (select * from (" + s.lastTick() + ") as t where at not between now() - " + microsecondsParameter(1) + " and clock_timestamp() " +
		"or $1::int8 = 0 offset 0) as tick left join lateral (" + old + ") as old on true " +
		"cross join lateral (select case when old.epoch = tick.epoch then old.snapshot else tick.horizon end as horizon) as goal " +
		"left join (" + lastExpired + ") as expiry on true"
}

// sweepSQL carries out a batchPlan, and returns true. Its parts do nothing if another replica has made the tick.
func (s schema) sweepSQL() string {
	const won = " and exists (select from tick)"
	horizon, nextHorizon, old := snapshotParameter(6), snapshotParameter(7), snapshotParameter(8)
	return "with old_changes (place) as materialized (select ctid from (" + between("ctid, held", s.changes, horizon, nextHorizon) + ") as c where not held " +
		"union all (select ctid from " + s.changes + " where txid = $9::int8::text::xid8 and not held limit $10::int8)), " +

		// A replica is told that it has missed changes only if some are deleted.
		"tick as (insert into " + s.ticks + " select id + 1, now(), epoch, home, " + snapshotParameter(4) + ", " + nextHorizon +
		", case when exists (select from old_changes) then " + old + " else trimmed end " +
		"from " + s.ticks + " where id = $1::int8 and epoch = $2::int8 on conflict do nothing returning id), " +

		s.deadValuesSQL() + ", " +
		"deleted_changes as (delete from " + s.changes + " where ctid = any (array(select place from old_changes))" + won + "), " +
		"deleted_ticks as (delete from " + s.ticks + " where id >= $11::int8 and id < $12::int8" + won + "), " +
		"deleted_values as (delete from " + s.values + " where ctid = any (array(select place from dead))" + won + ") " +
		"select exists (select from tick)"
}

// deadValuesSQL returns the WITH items of sweepSQL that end in "dead (place)": the values that no reader may have.
func (s schema) deadValuesSQL() string {
	swept, nextSwept, trimmed := snapshotParameter(3), snapshotParameter(4), snapshotParameter(5)
	// OFFSET 0 keeps the planner to the index that the condition asks for.
	valuesWhere := func(condition string) string {
		return "lateral (select ctid, * from " + s.values + " where " + condition + " offset 0) as v"
	}
	// A new value is tried against the changes outside its basis. One that commits after the cursor of expiry has
	// passed it is caught here.
	return "fresh as materialized (select place, mark, manager, marks, basis, expires > now() and " + verifiable("$2::int8", trimmed) + " as usable " +
		"from (" + between("ctid as place, mark, manager, marks, basis, expires, epoch", s.values, swept, nextSwept) + ") as v), " +

		// An earlier one is tried against the new changes, if it has one of their marks.
		"candidates (place, manager, marks, checked) as materialized (select place, manager, marks, basis from fresh where usable union all " +
		"select ctid, manager, marks, " + swept + " from " + s.values + " where ctid = any (array(select distinct v.ctid " +
		"from (select distinct unnest(marks) as changed from (" + between("marks", s.changes, swept, nextSwept) + ") as c where " + s.sharing() + ") as c, " +
		valuesWhere("marks && array[changed]") + " where " + within("v", swept) + "))), " +
		s.outdatedSQL("txid < pg_snapshot_xmax("+nextSwept+")") + ", " +
		"stale (place) as materialized (select place from outdated union select place from fresh where not usable), " +

		// A key that is loaded again has no change to outdate its earlier values.
		"repeated (place) as (select place from (select v.ctid as place, rank() over (partition by mark, manager, cache, key order by txid desc) " +
		"from (select distinct mark as stored from fresh where usable) as keys, " + valuesWhere("mark = stored") +
		" where " + within("v", nextSwept) + " and epoch = $2::int8 and expires > now() and not " + among("v.ctid", "select place from stale") + ") as v where rank > 1), " +

		"dead (place) as (select place from stale union all select place from repeated " +
		"union all select ctid from " + s.values + " where expires > " + timeParameter(13) + " and expires <= " + timeParameter(14) + ")"
}
