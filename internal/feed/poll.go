package feed

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/mvcc"
)

const (
	// pageRows is how many changes a poll reads, apart from the rest of the last one's transaction.
	pageRows = 2000
	// pageBytes ends a page in the same way, so that a backlog of large changes neither fills the memory nor
	// makes every poll time out.
	pageBytes = 4 << 20
	// maxPageRows is where that rest is cut off. The replica then drops all it holds.
	maxPageRows = 20_000
)

// page is what one snapshot of the database shows.
type page struct {
	now     change.Position // its epoch is zero if there is no tick
	trimmed change.Position // the changes that it includes may be gone
	tickAge time.Duration

	changes     []mvcc.Arrival
	rows, bytes int    // that were read for them
	lastID      uint64 // of the last one's transaction
	held        []mvcc.Arrival
	unreadable  error // why some change is missing from either list
	notices     []notice
}

// isFull reports whether more changes may follow.
func (p *page) isFull() bool { return p.rows >= pageRows || p.bytes >= pageBytes }

func (s schema) headSQL() string {
	return "select pg_catalog.pg_current_snapshot()::text, coalesce(epoch, 0), coalesce(trimmed, " + nowhere + ")::text, " +
		"coalesce(extract(epoch from pg_catalog.now() - at), 0)::float8, " + useIndexOrder +
		" from (select) as one left join (" + s.lastTick() + ") as tick on true"
}

const changeColumns = "select txid::text as id, held, coalesce(transaction, ''), data"

// othersSQL has the changes that are for one manager, and not from its own feed.
func (s schema) othersSQL() string {
	return " from " + s.changes + " where (manager is null or manager = $1::bytea) and origin <> $2::int8 and "
}

// changesSQL asks for the two halves of since apart. Asked for both in order, the planner walks the whole
// index, or sorts the whole backlog for each page.
func (s schema) changesSQL() string {
	const page = " order by txid fetch first %d rows with ties"
	half := func(condition string) string {
		return fmt.Sprintf("(select * from (select *%s%s"+page+") as half limit %d)", s.othersSQL(), condition, pageRows, maxPageRows)
	}
	from := snapshotParameter(3)
	rows := fmt.Sprintf("select * from (%s union all %s) as c"+page,
		half("txid = any (array(select pg_catalog.pg_snapshot_xip("+from+")))"), half("txid >= pg_catalog.pg_snapshot_xmax("+from+")"), pageRows)
	const bytes = "pg_catalog.sum(pg_catalog.octet_length(data)) over (order by txid range "
	return fmt.Sprintf("%s from (select *, %sunbounded preceding) - %[2]scurrent row) as earlier from (%s) as c) as c where earlier < %d order by txid",
		changeColumns, bytes, rows, pageBytes)
}

func (s schema) heldSQL() string { return changeColumns + s.othersSQL() + "held" }

// poll reads the changes that have committed since one position, and the notices since another.
func (f *Feed) poll(ctx context.Context, t *timeout, from, noticed change.Position, withHeld bool) (p *page, err error) {
	err = f.transactWithin(ctx, t, f.polls, beginRead, func(batch *pgx.Batch) {
		p = new(page)
		batch.Queue(f.sql.head).QueryRow(p.readHead)
		if withHeld {
			batch.Queue(f.sql.held, f.manager, f.origin).Query(func(rows pgx.Rows) (err error) {
				p.held, err = p.readChanges(rows)
				return err
			})
		}
		if from.Epoch == 0 {
			return
		}
		batch.Queue(f.sql.changes, f.manager, f.origin, from.Snapshot()).Query(func(rows pgx.Rows) (err error) {
			if p.changes, err = p.readChanges(rows); p.rows >= maxPageRows {
				p.changes, p.unreadable = nil, fmt.Errorf("database transaction %d has too many changes to follow; invalidate one wider tag instead", p.lastID)
			}
			return err
		})
		batch.Queue(f.sql.notices, f.manager, f.origin, noticed.Snapshot()).Query(p.readNotices)
	})
	return p, err
}

func (p *page) readHead(row pgx.Row) (err error) {
	var now, trimmed string
	var epoch int64
	var age float64
	if err := row.Scan(&now, &epoch, &trimmed, &age, nil); err != nil {
		return err
	}
	if p.now, err = change.ParseSnapshot(epoch, now); err == nil {
		p.trimmed, err = change.ParseSnapshot(epoch, trimmed)
	}
	p.tickAge = time.Duration(age * float64(time.Second)).Abs() // a clock that went back must not stop the ticks
	return err
}

func (p *page) readChanges(rows pgx.Rows) (arrivals []mvcc.Arrival, err error) {
	var id string
	var data []byte
	var arrival mvcc.Arrival
	p.rows, p.bytes = 0, 0
	_, err = pgx.ForEachRow(rows, []any{&id, &arrival.Held, &arrival.Transaction, &data}, func() (err error) {
		if arrival.Record, err = change.DecodeRecord(data); err != nil {
			p.unreadable = fmt.Errorf("the change of database transaction %s: %w", id, err)
		} else {
			arrivals = append(arrivals, arrival)
		}
		p.rows, p.bytes = p.rows+1, p.bytes+len(data)
		p.lastID, err = strconv.ParseUint(id, 10, 64)
		return err
	})
	return arrivals, err
}
