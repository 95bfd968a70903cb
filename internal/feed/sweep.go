package feed

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"
)

// About once a second some replica adds a tick: a row with the database's snapshot. The same statement
// deletes the shared values that are outdated, and the changes that a tick older than the retention
// includes. So a change is kept for that long from its commit, however early it was written.

// won is the condition that the statement has made its tick.
const won = " and exists (select from tick)"

func (f *Feed) tickPause() time.Duration { return min(time.Second, f.config.Retention/4) }

// startEpochSQL also deletes the changes whose ids this server has yet to reach. They came with a dump, and
// would be news to every poll.
func (s schema) startEpochSQL() string {
	return "with tick as (insert into " + s.ticks + " select (select coalesce(max(id), 0) + 1 from " + s.ticks + "), pg_catalog.now(), $1::int8, " +
		"$2::text::pg_catalog.regclass, pg_catalog.pg_current_snapshot(), " + nowhere + ", " + nowhere +
		" where not exists (" + s.lastTick() + ") on conflict do nothing returning id) " +
		"delete from " + s.changes + " where txid >= pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot()) and not held" + won
}

// startEpoch makes the first tick, unless another replica is quicker.
func (f *Feed) startEpoch(ctx context.Context) error {
	return f.transact(ctx, f.polls, beginWrite, func(batch *pgx.Batch) {
		batch.Queue(f.sql.startEpoch, rand.Int64()|1, f.sql.ticks)
	})
}

// horizonSQL selects the last tick if the next is due, and the newest that is past the retention.
func (s schema) horizonSQL() string {
	return "select tick.id, tick.epoch, tick.snapshot::text, tick.horizon::text, tick.trimmed::text, " +
		"coalesce(old.id, 0), coalesce(old.snapshot, tick.horizon)::text from (" + s.lastTick() + ") as tick left join lateral " +
		"(select id, snapshot from " + s.ticks + " where epoch = tick.epoch and at < pg_catalog.now() - $2::int8 * interval '1 microsecond' " +
		"order by id desc limit 1) as old on true " +
		"where tick.at not between pg_catalog.now() - $1::int8 * interval '1 microsecond' and pg_catalog.clock_timestamp()"
}

// sweepSQL has the row of horizonSQL as its parameters. Its parts share one snapshot, which is the new
// tick's, and do nothing if another replica has made that tick.
func (s schema) sweepSQL() string {
	swept, horizon, trimmed, nextHorizon := snapshotParameter(3), snapshotParameter(4), snapshotParameter(5), snapshotParameter(7)
	expired := " from " + s.changes + " as c where " + since("c", horizon) + " and " + within("c", nextHorizon) + " and not held"
	return "with tick as (insert into " + s.ticks + " select id + 1, pg_catalog.now(), epoch, home, pg_catalog.pg_current_snapshot(), " +
		nextHorizon + ", case when exists (select" + expired + ") then " + nextHorizon + " else trimmed end " +
		"from " + s.ticks + " where id = $1::int8 and epoch = $2::int8 on conflict do nothing returning id), " +

		"old_changes as (delete" + expired + won + "), " +
		"old_ticks as (delete from " + s.ticks + " where id < $6::int8" + won + "), " +

		"doomed (place) as (select ctid from " + s.values + " where expires <= pg_catalog.now() " +
		// Any value, by a new change.
		"union select hit.ctid from " + s.changes + " as c, lateral (select ctid from " + s.values + " as v where " + outdates + " offset 0) as hit " +
		"where " + since("c", swept) + " and (select min(mark) from " + s.values + ") is not null " +
		// A new value, by an earlier change.
		"union select ctid from " + s.values + " as v where " + since("v", swept) + " and (not " + verifiable("$2::int8", trimmed) +
		" or exists (select from " + s.changes + " as c where " + since("c", "v.basis") + " and " + within("c", swept) + " and " + outdates + "))), " +

		// A key that is loaded again has no change to outdate its earlier values. The function keeps the
		// planner off the index on txid.
		"repeated (place) as (select older.ctid from " + s.values + " as v, lateral (select ctid from " + s.values +
		" where mark = v.mark and (manager, cache, key) = (v.manager, v.cache, v.key) and pg_catalog.xid8lt(txid, v.txid) offset 0) as older " +
		"where v.ctid = any (array(select ctid from " + s.values + " as v where " + since("v", swept) + " except select place from doomed))) " +

		"delete from " + s.values + " where ctid = any (array(select place from doomed union select place from repeated))" + won
}

func (f *Feed) keepSwept() {
	var sweeping trouble
	for {
		select {
		case <-f.running.Done():
			return
		case <-f.sweepDue:
			sweeping.note(f, "cannot delete the cluster's old changes", f.sweep(f.running))
		}
	}
}

func (f *Feed) sweep(ctx context.Context) error {
	var id, epoch, oldID int64
	var swept, horizon, trimmed, nextHorizon string
	due := false
	err := f.transact(ctx, f.side, beginRead, func(batch *pgx.Batch) {
		batch.Queue(f.sql.horizon, f.tickPause().Microseconds(), f.config.Retention.Microseconds()).QueryRow(func(row pgx.Row) error {
			err := row.Scan(&id, &epoch, &swept, &horizon, &trimmed, &oldID, &nextHorizon)
			if due = err == nil; errors.Is(err, pgx.ErrNoRows) {
				return nil
			}
			return err
		})
	})
	if err != nil || !due {
		return err
	}
	return f.transactWithin(ctx, sweepTimeout, f.side, beginWrite, func(batch *pgx.Batch) {
		batch.Queue("select " + useIndexes + ", " + unsynced)
		batch.Queue(f.sql.sweep, id, epoch, swept, horizon, trimmed, oldID, nextHorizon)
	})
}
