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

// The limits of one clean-up after anonymous owners.
const (
	MaxAbandoned = 16
	FewRecords   = 1000
)

// Tables is a dialect's SQL for participant.RecordTable.
//
// Its replies have a row for the watermark and one for each record, the records in order. A row is a kind,
// a number and a detail. A record's kind is "record". The watermark's is "recent" if it was set in the
// last hour, and otherwise "old", or "watermark" where its age does not matter.
type Tables interface {
	Enroll(ctx context.Context, conn Conn, run txid.Run) error
	Retire(ctx context.Context, conn Conn, owner string) error

	// SelectAbandoned returns up to MaxAbandoned anonymous owners, other than this one, that have not trimmed for
	// a day. With few, it leaves out those that have more than FewRecords.
	SelectAbandoned(ctx context.Context, conn Conn, owner string, few bool) (Reply, error)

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
	// MarkIncurable marks an error with health.NeedsOperator if waiting cannot cure it.
	MarkIncurable(err error) error

	// State returns the embedded TrimState.
	State() *TrimState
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
	return r.withTables(ctx, func(t Tables, conn Conn) error {
		if err := t.Enroll(ctx, conn, run); err != nil || !run.Anonymous {
			return err
		}
		// A commit may be waiting for this, so an owner with many records is left to Trim.
		return retireAbandoned(ctx, t, conn, run.Owner(), true)
	})
}

// retireAbandoned deletes what anonymous owners have left. Each goes in one transaction, so that one which was only
// paused finds itself not enrolled, and never takes a missing record for a rollback.
func retireAbandoned(ctx context.Context, t Tables, conn Conn, self string, few bool) error {
	reply, err := t.SelectAbandoned(ctx, conn, self, few)
	for i := 0; i < len(reply.Rows) && err == nil; i++ {
		err = t.Retire(ctx, conn, reply.Rows[i][0])
	}
	return t.Explain(err)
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
		switch row[0] {
		case "watermark", "recent", "old":
			page.Enrolled, page.Watermark, recent = true, number, row[0] == "recent"
			continue
		case "record":
		default: // a record that passed for anything else would make its commit look rolled back
			return participant.Page{}, false, fmt.Errorf("the server sent %q for the kind of a row; check the connection's character set", row[0])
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

// Retire is participant.RecordTable's.
func (r *Resource) Retire(ctx context.Context, owner string) error {
	return r.withTables(ctx, func(t Tables, conn Conn) error {
		t.State().cursor.Store(nil) // an owner that enrols again starts from zero
		if err := t.Retire(ctx, conn, owner); !t.IsMissing(err) {
			return t.Explain(err)
		}
		return nil
	})
}
