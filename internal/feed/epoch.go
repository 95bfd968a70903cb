package feed

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/pgrules"
)

// Changes and values whose ids this server has yet to reach came with a dump. Every poll would read them again, so
// a new epoch deletes them.
const restored = "txid >= pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot())"

// purgeSQL deletes one batch of those, from an id on. It returns how many, and the last one's id.
func purgeSQL(table, condition string) string {
	return fmt.Sprintf("with gone as (delete from %[1]s where ctid = any (array(select ctid from %[1]s where txid >= $1::int8::text::xid8 and %[2]s "+
		"order by txid limit $2::int8)) returning txid::text::int8) select count(*), coalesce(max(txid), 0) from gone", table, condition)
}

func (s schema) startEpochSQL() string {
	return "insert into " + s.ticks + " select (select coalesce(max(id), 0) + 1 from " + s.ticks + "), pg_catalog.now(), $1::int8, " +
		"(select oid " + s.relationRow(pgrules.TicksTable) + "), pg_catalog.pg_current_snapshot(), " + nowhere + ", " + nowhere +
		" where not exists (" + s.lastTick() + ") on conflict do nothing"
}

// startEpoch makes the first tick, unless another replica is quicker.
func (f *Feed) startEpoch(ctx context.Context, t *timeout, batchRows int64) error {
	for _, purge := range []string{f.sql.purgeChanges, f.sql.purgeValues} {
		for deleted, from := batchRows, int64(0); deleted == batchRows; {
			cursor := from // which a second try must not move
			err := f.transactWithin(ctx, t, f.polls, beginWrite, func(batch *pgx.Batch) {
				batch.Queue("select " + useIndexOrder)
				batch.Queue(purge, cursor, batchRows).QueryRow(func(row pgx.Row) error { return row.Scan(&deleted, &from) })
			})
			if err != nil {
				return err
			}
		}
	}
	return f.transactWithin(ctx, t, f.polls, beginWrite, func(batch *pgx.Batch) {
		batch.Queue(f.sql.startEpoch, rand.Int64()|1)
	})
}
