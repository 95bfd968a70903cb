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
	script := []string{beginWrite, flushCommit, limitIdling, t.insertWatermark(run.Owner(), 0) + "nothing"}
	if run.Anonymous {
		script = append(script, fmt.Sprintf("with gone as (delete from %s where anonymous and owner <> %s "+
			"and trimmed_at < pg_catalog.now() - interval '1 day' returning owner) "+
			"delete from %s where owner in (select owner from gone)", t.watermarks, QuoteText(run.Owner()), t.records))
	}
	_, err := conn.Query(ctx, append(script, "commit")...)
	return t.Explain(err)
}

// insertWatermark returns a statement that lacks only the action on a conflict.
func (t *tables) insertWatermark(owner string, watermark uint64) string {
	return fmt.Sprintf("insert into %s (owner, watermark, anonymous, trimmed_at) values (%s, %d, %t, pg_catalog.now()) on conflict (owner) do ",
		t.watermarks, QuoteText(owner), sqlresource.Bigint(watermark), sqlresource.IsAnonymous(owner))
}

func (t *tables) Select(ctx context.Context, conn Conn, owner string, first, last uint64) (Reply, error) {
	return onPrimary(ctx, conn, fmt.Sprintf("select kind, seq::text, data from ("+
		"select 'watermark' as kind, watermark as seq, '' as data from %[1]s where owner = %[3]s union all "+
		"select 'record', seq, pg_catalog.encode(data, 'hex') from %[2]s where owner = %[3]s and seq between %[4]d and %[5]d"+
		") as page order by page.seq", t.watermarks, t.records, QuoteText(owner), sqlresource.Bigint(first), sqlresource.Bigint(last)))
}

func (t *tables) BeginTrim(ctx context.Context, conn Conn, trim sqlresource.Trim) (Reply, error) {
	return conn.Query(ctx, beginWrite, flushCommit, limitIdling, exclusively(t.records+trim.Owner), t.deleteRecords(trim))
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
	if t.garbage.Add(garbage) >= vacuumAfterBytes {
		t.garbage.Store(0)
		_, _ = conn.Query(ctx, "vacuum (skip_locked) "+t.records) // if this role may not, autovacuum will
	}
	return nil
}

// deleteRecords returns a statement whose rows are the watermark and each deleted record with its size.
func (t *tables) deleteRecords(trim sqlresource.Trim) string {
	return fmt.Sprintf("with deleted as (delete from %[2]s where owner = %[3]s and seq <= %[4]d and seq <> all ('{%[5]s}'::int8[]) "+
		"returning seq, pg_catalog.octet_length(data) as size) select kind, seq::text, size::text from ("+
		"select case when trimmed_at > pg_catalog.now() - interval '1 hour' then 'recent' else 'old' end as kind, "+
		"watermark as seq, 0 as size from %[1]s where owner = %[3]s union all select 'record', seq, size from deleted"+
		") as page order by page.seq", t.watermarks, t.records, QuoteText(trim.Owner), sqlresource.Bigint(trim.Through), trim.KeepList())
}

func (t *tables) Retire(ctx context.Context, conn Conn, owner string) error {
	where := " where owner = " + QuoteText(owner)
	_, err := conn.Query(ctx, beginWrite, flushCommit, "delete from "+t.records+where, "delete from "+t.watermarks+where, "commit")
	return err
}
