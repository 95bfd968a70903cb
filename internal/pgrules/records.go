package pgrules

import (
	"context"
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/xacache/xacache/internal/participant"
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
	return Statement{SQL: t.insert, HasRecord: true, Owner: owner, Seq: int64(record.Seq), Data: data}, nil
}

// withTables runs use on one of the resource's own connections.
func (r *Resource) withTables(ctx context.Context, use func(*tables, Conn) error) error {
	t, err := r.resolve(ctx)
	if err != nil {
		return err
	}
	return r.own(ctx, func(conn Conn) error { return use(t, conn) })
}

// Enroll is participant.RecordTable's.
func (r *Resource) Enroll(ctx context.Context, run txid.Run) error {
	return r.withTables(ctx, func(t *tables, conn Conn) error {
		if err := t.create(ctx, conn); err != nil {
			return err
		}
		script := []string{beginWrite, flushCommit, limitIdling, t.insertWatermark(run.Owner(), 0) + "nothing"}
		if run.Anonymous {
			script = append(script, fmt.Sprintf("with gone as (delete from %s where anonymous and owner <> %s "+
				"and trimmed_at < pg_catalog.now() - interval '1 day' returning owner) "+
				"delete from %s where owner in (select owner from gone)", t.watermarks, literal(run.Owner()), t.records))
		}
		_, err := conn.Query(ctx, append(script, "commit")...)
		return r.explainTables(err)
	})
}

// insertWatermark returns a statement that lacks only the action on a conflict.
func (t *tables) insertWatermark(owner string, watermark uint64) string {
	return fmt.Sprintf("insert into %s (owner, watermark, anonymous, trimmed_at) values (%s, %d, %t, pg_catalog.now()) on conflict (owner) do ",
		t.watermarks, literal(owner), bigint(watermark), isAnonymous(owner))
}

// isAnonymous reads the form that txid.Run.Owner gives.
func isAnonymous(owner string) bool { return strings.Contains(owner, "-") }

func bigint(n uint64) int64 { return int64(min(n, math.MaxInt64)) }

// ReadRecords is participant.RecordTable's.
func (r *Resource) ReadRecords(ctx context.Context, owner string, first, last uint64) (participant.Page, error) {
	t, err := r.resolve(ctx)
	if err != nil {
		return participant.Page{}, err
	}
	reply, err := r.read(ctx, fmt.Sprintf("select kind, seq::text, data from ("+
		"select 'watermark' as kind, watermark as seq, '' as data from %[1]s where owner = %[3]s union all "+
		"select 'record', seq, pg_catalog.encode(data, 'hex') from %[2]s where owner = %[3]s and seq between %[4]d and %[5]d"+
		") as page order by page.seq", t.watermarks, t.records, literal(owner), bigint(first), bigint(last)))
	if isMissing(err) {
		return participant.Page{}, nil
	}
	if err != nil {
		return participant.Page{}, fmt.Errorf("read commit records: %w", r.explainTables(err))
	}
	return pageOf(reply, func(row []string) ([]byte, error) { return hex.DecodeString(row[2]) })
}

// pageOf reads rows that begin with a kind and a number. It takes each record's data from data.
func pageOf(reply Reply, data func(row []string) ([]byte, error)) (participant.Page, error) {
	var page participant.Page
	for _, row := range reply.Rows {
		number, err := strconv.ParseUint(row[1], 10, 63)
		if err != nil {
			return participant.Page{}, fmt.Errorf("damaged %s: %w", row[0], err)
		}
		if row[0] != "record" {
			page.Enrolled, page.Watermark = true, number
			continue
		}
		record := participant.Record{Seq: number}
		if record.Data, err = data(row); err != nil {
			return participant.Page{}, fmt.Errorf("damaged record %d: %w", number, err)
		}
		page.Records = append(page.Records, record)
	}
	return page, nil
}

// Trim is participant.RecordTable's.
func (r *Resource) Trim(ctx context.Context, owner string, through uint64, keep []uint64, check func(participant.Page) error) error {
	return r.withTables(ctx, func(t *tables, conn Conn) error {
		// The lock orders this after an earlier Trim whose commit is still on its way.
		reply, err := conn.Query(ctx, beginWrite, flushCommit, limitIdling, exclusively(t.records+owner), t.deleteRecords(owner, through, keep))
		if isMissing(err) {
			if err := check(participant.Page{}); err != nil {
				return err
			}
		}
		if err != nil {
			return fmt.Errorf("delete commit records: %w", r.explainTables(err))
		}
		var garbage int64
		earlier, err := pageOf(reply, func(row []string) ([]byte, error) {
			size, err := strconv.ParseInt(row[2], 10, 64)
			garbage += size + recordOverhead
			return nil, err
		})
		if err != nil {
			return err
		}
		if err := check(earlier); err != nil {
			return err
		}
		if len(earlier.Records) == 0 && earlier.Watermark == through && (!isAnonymous(owner) || reply.value() == "recent") {
			return nil
		}
		upsert := t.insertWatermark(owner, through) + "update set watermark = excluded.watermark, trimmed_at = excluded.trimmed_at"
		if _, err := conn.Query(ctx, upsert, "commit"); err != nil {
			return fmt.Errorf("delete commit records: %w", r.explainTables(err))
		}
		if r.garbage.Add(garbage) >= vacuumAfterBytes {
			r.garbage.Store(0)
			_, _ = conn.Query(ctx, "vacuum (skip_locked) "+t.records) // if this role may not, autovacuum will
		}
		return nil
	})
}

// deleteRecords returns a statement whose rows are the watermark and each deleted record with its size.
func (t *tables) deleteRecords(owner string, through uint64, keep []uint64) string {
	kept := make([]string, len(keep))
	for i, seq := range keep {
		kept[i] = strconv.FormatInt(bigint(seq), 10)
	}
	return fmt.Sprintf("with deleted as (delete from %[2]s where owner = %[3]s and seq <= %[4]d and seq <> all ('{%[5]s}'::int8[]) "+
		"returning seq, pg_catalog.octet_length(data) as size) select kind, seq::text, size::text from ("+
		"select case when trimmed_at > pg_catalog.now() - interval '1 hour' then 'recent' else 'old' end as kind, "+
		"watermark as seq, 0 as size from %[1]s where owner = %[3]s union all select 'record', seq, size from deleted"+
		") as page order by page.seq", t.watermarks, t.records, literal(owner), bigint(through), strings.Join(kept, ","))
}

// Retire is participant.RecordTable's.
func (r *Resource) Retire(ctx context.Context, owner string) error {
	return r.withTables(ctx, func(t *tables, conn Conn) error {
		where := " where owner = " + literal(owner)
		_, err := conn.Query(ctx, beginWrite, flushCommit, "delete from "+t.records+where, "delete from "+t.watermarks+where, "commit")
		if isMissing(err) {
			return nil
		}
		return r.explainTables(err)
	})
}
