package sqlresource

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

// The names of the tables.
const (
	RecordsTable    = "xacache_commits"
	WatermarksTable = "xacache_watermarks"
)

// Tables is a dialect's SQL for participant.RecordTable.
//
// Its replies have a row for the watermark and one for each record, the records in order. A row is a kind,
// a number and a detail. A record's kind is "record". The watermark's is "recent" if it was set in the
// last hour, and otherwise anything else.
type Tables interface {
	Enroll(ctx context.Context, conn Conn, run txid.Run) error
	Retire(ctx context.Context, conn Conn, owner string) error

	// Select gives each record's data in hexadecimal.
	Select(ctx context.Context, conn Conn, owner string, first, last uint64) (Reply, error)

	// BeginTrim begins a transaction that waits for any other Trim of the owner, whose commit may still be
	// on its way, and returns the records that are to go. CommitTrim is given that reply.
	BeginTrim(ctx context.Context, conn Conn, trim Trim) (Reply, error)
	CommitTrim(ctx context.Context, conn Conn, trim Trim, doomed Reply) error

	// IsMissing reports whether err says that the tables do not exist.
	IsMissing(err error) bool
	// Explain adds the remedy to an error about the tables, and returns any other, or nil, as it is.
	Explain(err error) error
}

// Trim is the arguments of participant.RecordTable's Trim.
type Trim struct {
	Owner   string
	Through uint64
	Keep    []uint64
}

// KeepList returns Keep with commas between.
func (t Trim) KeepList() string {
	kept := make([]string, len(t.Keep))
	for i, seq := range t.Keep {
		kept[i] = strconv.FormatInt(Bigint(seq), 10)
	}
	return strings.Join(kept, ",")
}

// IsAnonymous reads the form that txid.Run.Owner gives.
func IsAnonymous(owner string) bool { return strings.Contains(owner, "-") }

// Bigint returns the nearest number that the tables can hold.
func Bigint(n uint64) int64 { return int64(min(n, math.MaxInt64)) }

// withTables runs use on one of the resource's own connections.
func (r *Resource) withTables(ctx context.Context, use func(Tables, Conn) error) error {
	t, err := r.dialect.Tables(ctx)
	if err != nil {
		return err
	}
	return r.Own(ctx, func(conn Conn) error { return use(t, conn) })
}

// Enroll is participant.RecordTable's.
func (r *Resource) Enroll(ctx context.Context, run txid.Run) error {
	return r.withTables(ctx, func(t Tables, conn Conn) error { return t.Enroll(ctx, conn, run) })
}

// ReadRecords is participant.RecordTable's.
func (r *Resource) ReadRecords(ctx context.Context, owner string, first, last uint64) (page participant.Page, err error) {
	err = r.withTables(ctx, func(t Tables, conn Conn) error {
		reply, err := t.Select(ctx, conn, owner, first, last)
		switch {
		case t.IsMissing(err):
			return nil
		case err != nil:
			return fmt.Errorf("read commit records: %w", t.Explain(err))
		}
		page, _, err = pageOf(reply, true)
		return err
	})
	return page, err
}

func pageOf(reply Reply, withData bool) (page participant.Page, recent bool, err error) {
	for _, row := range reply.Rows {
		number, err := strconv.ParseUint(row[1], 10, 63)
		if err != nil {
			return participant.Page{}, false, fmt.Errorf("damaged %s: %w", row[0], err)
		}
		if row[0] != "record" {
			page.Enrolled, page.Watermark, recent = true, number, row[0] == "recent"
			continue
		}
		record := participant.Record{Seq: number}
		if withData {
			if record.Data, err = hex.DecodeString(row[2]); err != nil {
				return participant.Page{}, false, fmt.Errorf("damaged record %d: %w", number, err)
			}
		}
		page.Records = append(page.Records, record)
	}
	return page, recent, nil
}

// Trim is participant.RecordTable's.
func (r *Resource) Trim(ctx context.Context, owner string, through uint64, keep []uint64, check func(participant.Page) error) error {
	trim := Trim{owner, through, keep}
	return r.withTables(ctx, func(t Tables, conn Conn) error {
		reply, err := t.BeginTrim(ctx, conn, trim)
		if t.IsMissing(err) {
			if err := check(participant.Page{}); err != nil {
				return err
			}
		}
		if err != nil {
			return fmt.Errorf("delete commit records: %w", t.Explain(err))
		}
		earlier, recent, err := pageOf(reply, false)
		if err != nil {
			return err
		}
		if err := check(earlier); err != nil {
			return err
		}
		if len(earlier.Records) == 0 && earlier.Watermark == through && (recent || !IsAnonymous(owner)) {
			return nil
		}
		if err := t.CommitTrim(ctx, conn, trim, reply); err != nil {
			return fmt.Errorf("delete commit records: %w", t.Explain(err))
		}
		return nil
	})
}

// Retire is participant.RecordTable's.
func (r *Resource) Retire(ctx context.Context, owner string) error {
	return r.withTables(ctx, func(t Tables, conn Conn) error {
		if err := t.Retire(ctx, conn, owner); !t.IsMissing(err) {
			return t.Explain(err)
		}
		return nil
	})
}
