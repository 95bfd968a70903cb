package pgrules

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strconv"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
)

const (
	// vacuumAfterBytes of deleted records, Trim vacuums. Autovacuum alone comes once a minute at best.
	vacuumAfterBytes = 4 << 20
	// vacuumAfterFraction makes Trim also wait for that part of the table's size. A vacuum reads every row that an
	// old snapshot keeps, so at a fixed interval the work would grow with the square of their number.
	vacuumAfterFraction = 4
	// recordOverhead is about what a record takes in the table and its index, beside its data.
	recordOverhead = 100
)

func (r *Resource) insertRecord(ctx context.Context, owner string, record *participant.Record) (Statement, error) {
	t, err := r.resolve(ctx)
	if err != nil {
		return Statement{}, err
	}
	data := record.Data
	if data == nil {
		data = []byte{} // not null
	}
	insert := t.insert
	if record.Checked {
		insert = t.checked
	}
	return Statement{SQL: insert, Args: []driver.Value{owner, int64(record.Seq), data}}, nil
}

func (t *tables) Enroll(ctx context.Context, conn Conn, run txid.Run) error {
	if err := t.create(ctx, conn); err != nil {
		return err
	}
	_, err := conn.Query(ctx, beginWrite, flushCommit, OwnTimeouts, t.insertWatermark(run.Owner(), 0)+"nothing", "commit")
	return t.Explain(err)
}

func (t *tables) SelectAbandoned(ctx context.Context, conn Conn, owner string, few bool) (Reply, error) {
	query := fmt.Sprintf("select owner from %s w where anonymous and owner <> %s and trimmed_at < pg_catalog.now() - interval '1 day'",
		t.watermarks, QuoteText(owner))
	if few {
		query += fmt.Sprintf(" and not exists (select from %s r where r.owner = w.owner offset %d)", t.records, sqlresource.FewRecords)
	}
	return conn.Query(ctx, beginRead, OwnTimeouts, fmt.Sprintf("%s limit %d", query, sqlresource.MaxAbandoned), "commit")
}

// insertWatermark returns a statement that lacks only the action on a conflict.
func (t *tables) insertWatermark(owner string, watermark uint64) string {
	return fmt.Sprintf("insert into %s (owner, watermark, anonymous, trimmed_at) values (%s, %d, %t, pg_catalog.now()) on conflict (owner) do ",
		t.watermarks, QuoteText(owner), sqlresource.Bigint(watermark), sqlresource.IsAnonymous(owner))
}

func (t *tables) Select(ctx context.Context, conn Conn, owner string, first, last uint64) (Reply, error) {
	return onPrimary(ctx, conn, preferIndexes, fmt.Sprintf("select kind, seq::pg_catalog.text, data from ("+
		"select 'watermark' as kind, watermark as seq, '' as data from %[1]s where owner = %[3]s union all "+
		"select 'record', seq, pg_catalog.encode(data, 'hex') from %[2]s where owner = %[3]s and seq between %[4]d and %[5]d"+
		") as page order by page.seq", t.watermarks, t.records, QuoteText(owner), sqlresource.Bigint(first), sqlresource.Bigint(last)))
}

func (t *tables) BeginTrim(ctx context.Context, conn Conn, trim sqlresource.Trim) (Reply, error) {
	return conn.Query(ctx, beginWrite, flushCommit, OwnTimeouts, preferIndexes, exclusively(t.lockName+trim.Owner), t.deleteRecords(trim))
}

func (t *tables) CommitTrim(ctx context.Context, conn Conn, trim sqlresource.Trim, deleted Reply) error {
	upsert := t.insertWatermark(trim.Owner, trim.Through) + "update set watermark = excluded.watermark, trimmed_at = excluded.trimmed_at"
	if _, err := conn.Query(ctx, upsert, "commit"); err != nil {
		return err
	}
	var garbage int64
	for _, row := range deleted.Rows {
		if size, err := strconv.ParseInt(row[2], 10, 64); err == nil && row[0] == "record" {
			garbage += size + recordOverhead
		}
	}
	if t.garbage.Add(garbage) >= max(vacuumAfterBytes, t.sizeAtVacuum.Load()/vacuumAfterFraction) {
		t.vacuum(ctx, conn)
	}
	return nil
}

// vacuum ignores errors, since autovacuum does the same work later.
func (t *tables) vacuum(ctx context.Context, conn Conn) {
	t.garbage.Store(0)
	reply, _ := conn.Query(ctx, "select pg_catalog.pg_total_relation_size("+oidOf(t.records)+")::pg_catalog.text")
	size, _ := strconv.ParseInt(reply.Value(), 10, 64)
	t.sizeAtVacuum.Store(size)
	_, _ = conn.Query(ctx, "vacuum (skip_locked) "+t.records)
}

// deleteRecords returns a statement whose rows are the watermark and each deleted record with its size.
func (t *tables) deleteRecords(trim sqlresource.Trim) string {
	deletion := func(condition string) string {
		return fmt.Sprintf("(delete from %s where owner = %s and %s returning seq, pg_catalog.octet_length(data) as size)",
			t.records, QuoteText(trim.Owner), condition)
	}
	// NOT IN with a subquery is hashed, where a comparison with an array may go through the array for each row.
	passed := deletion(fmt.Sprintf("seq between %d and %d and seq not in (select pg_catalog.unnest('{%s}'::bigint[]))",
		sqlresource.Bigint(trim.First), sqlresource.Bigint(trim.Through), sqlresource.List(trim.Keep)))
	released := deletion("seq = any ('{" + sqlresource.List(trim.Released) + "}'::bigint[])")
	return fmt.Sprintf("with passed as %s, released as %s select kind, seq::pg_catalog.text, size::pg_catalog.text from ("+
		"select case when trimmed_at > pg_catalog.now() - interval '1 hour' then 'recent' else 'old' end as kind, "+
		"watermark as seq, 0 as size from %s where owner = %s union all "+
		"select 'record', seq, size from passed union all select 'record', seq, size from released"+
		") as page order by page.seq", passed, released, t.watermarks, QuoteText(trim.Owner))
}

func (t *tables) Retire(ctx context.Context, conn Conn, owner string) error {
	where := " where owner = " + QuoteText(owner)
	_, err := conn.Query(ctx, beginWrite, flushCommit, OwnTimeouts, "delete from "+t.records+where, "delete from "+t.watermarks+where, "commit")
	return err
}
