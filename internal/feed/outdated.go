package feed

import "fmt"

// A change outdates a value if it has one of the value's marks, is for its manager or for all, and lies outside
// its basis. A replica's own locks order its changes, so one from the value's origin counts only if its stamp
// is later.
//
// To try each change against each value would be quadratic for a hot key, and for one change to many keys. A
// join on the marks could be too, since the planner cannot estimate these sets. So the changes and the values
// are grouped by mark, and each value makes binary searches among the changes of its groups.

// among returns the condition that an expression is in a query's only column. The array makes the planner
// expect few rows, so that it always builds a hash table, and IS TRUE keeps it from making a join instead.
func among(expression, query string) string {
	return fmt.Sprintf("((%s in (select unnest(array(%s)))) is true)", expression, query)
}

// outdatedSQL returns WITH items that end in "outdated (place)". They follow an item "candidates (place, manager,
// marks, checked)": values by their ctid, each with a snapshot whose changes are known not to outdate it. Only the
// changes that meet a condition are tried.
func (s schema) outdatedSQL(condition string) string {
	const (
		floor = "(select pg_snapshot_xmax(checked) from candidates order by 1 limit 1)"
		open  = "array(select distinct id from candidates, pg_snapshot_xip(checked) as open (id) where id < " + floor + ")"
		// The ranges of ids that lie outside the basis of value v.
		unseen = "select pg_snapshot_xmax(v.basis)::text::int8, 9223372036854775807 " +
			"union all select id::text::int8, id::text::int8 from pg_snapshot_xip(v.basis) as open (id)"
		// The changes in them, by position and newest first. In the select list a series is made only as far as it is read.
		positions = "select generate_series(width_bucket(high, g.txids), width_bucket(low - 1, g.txids) + 1, -1) as i from (" + unseen + ") as unseen (low, high)"
	)
	changes := "select txid, origin, stamp, manager, marks from " + s.changes
	ofChanges := func(column string) string {
		return fmt.Sprintf("array_agg(%s order by txid, origin, stamp) filter (where place is null)", column)
	}
	return "touches as materialized (select mark, manager, txid::text::int8, origin, stamp from (" +
		changes + " where txid >= " + floor + " and " + condition + " union all " + changes + " where txid = any (" + open + ")) as c, " +
		"unnest(marks) as mark where " + among("mark", "select unnest(marks) from candidates") + "), " +

		"groups (places, txids, origins, stamps) as materialized (select array_agg(place) filter (where place is not null), " +
		ofChanges("txid") + ", " + ofChanges("origin") + ", " + ofChanges("stamp") + " from (select *, null::tid as place from touches " +
		"union all select mark, scope, null, null, null, place from candidates, unnest(marks) as mark, unnest(array[manager, null]) as scope " +
		"where " + among("mark", "select mark from touches") + ") as both_kinds group by mark, manager having bool_or(place is null)), " +

		"outdated (place) as (select place from groups as g, unnest(g.places) as place, " +
		"lateral (select origin, stamp, basis from " + s.values + " where ctid = place offset 0) as v " +
		"where exists (select from (" + positions + ") as later where g.origins[i] <> v.origin or g.stamps[i] > v.stamp))"
}

// verifiable returns the condition that every change outside the basis of value v is still there to see.
func verifiable(epoch, trimmed string) string {
	return fmt.Sprintf("(v.epoch = %[1]s and pg_catalog.pg_snapshot_xmax(v.basis) >= pg_catalog.pg_snapshot_xmax(%[2]s) and not exists "+
		"(select from pg_catalog.pg_snapshot_xip(v.basis) as open (id) where pg_catalog.pg_visible_in_snapshot(id, %[2]s)))", epoch, trimmed)
}
