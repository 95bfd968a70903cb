package feed

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/pgrules"
)

const (
	// callTimeout bounds each of the feed's calls, unless that kind of call has shown that it needs longer.
	callTimeout = 10 * time.Second
	// maxCallTimeout is the longest that any gets.
	maxCallTimeout = time.Hour

	queryCanceled = "57014"
)

// Our own transactions state their mode, because the session's defaults are the application's.
const (
	beginRead  = "begin isolation level repeatable read read only"
	beginWrite = "begin isolation level read committed read write"

	// ownSettings replaces every other setting that our statements depend on. Its parameter is the timeout in
	// milliseconds. With sequential scans off, a plan that was made for an empty table does not scan a full one.
	ownSettings = "select pg_catalog.set_config('statement_timeout', $1::text, true), pg_catalog.set_config('lock_timeout', '0', true), " +
		"pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true), pg_catalog.set_config('bytea_output', 'hex', true), " +
		"pg_catalog.set_config('enable_seqscan', 'off', true), pg_catalog.set_config('jit', 'off', true) " +
		"where not exists (" + pgrules.OwnTimeouts + ")"
	// useIndexOrder keeps a table with no statistics from being sorted for each page.
	useIndexOrder = "pg_catalog.set_config('enable_sort', 'off', true)"
	// unsynced suits what a crash loses in any case.
	unsynced = "pg_catalog.set_config('synchronous_commit', 'off', true)"
)

// Pool is a source of the feed's own connections. A call that is lost to a silent network ends soon after
// the network's return, whatever its deadline.
type Pool interface {
	Use(ctx context.Context, use func(context.Context, *pgx.Conn) error) error
	Close()
}

// timeout bounds one kind of call, for one goroutine. It grows while a live server is too slow for it, so
// that work of any size gets done. The zero value is callTimeout.
type timeout struct{ least, grown time.Duration }

func (t *timeout) limit() time.Duration {
	if t.least == 0 {
		return max(callTimeout, t.grown)
	}
	return max(t.least, t.grown)
}

// transact is transactWithin, for a call that is not worth more than callTimeout.
func (f *Feed) transact(ctx context.Context, pool Pool, begin string, queue func(*pgx.Batch)) error {
	return f.transactWithin(ctx, new(timeout), pool, begin, queue)
}

// transactWithin sends the statements that queue adds as one transaction, in one round trip, so a process that
// is paused holds none of its locks. A restart of the server leaves every idle connection dead, so a failure
// is tried once more on a new one. Queue must allow for that.
func (f *Feed) transactWithin(ctx context.Context, t *timeout, pool Pool, begin string, queue func(*pgx.Batch)) (err error) {
	limit := t.limit()
	for attempt := range 2 {
		batch := new(pgx.Batch)
		batch.Queue(begin)
		batch.Queue(ownSettings, strconv.FormatInt(limit.Milliseconds(), 10))
		queue(batch)
		batch.Queue("commit")

		began, connected := time.Now(), false
		bounded, cancel := context.WithTimeout(ctx, limit)
		err = pool.Use(bounded, func(ctx context.Context, conn *pgx.Conn) error {
			connected = true
			return conn.SendBatch(ctx, batch).Close()
		})
		timedOut := bounded.Err() != nil || sqlState(err) == queryCanceled
		cancel()
		switch {
		case err == nil:
			t.grown = min(2*time.Since(began), maxCallTimeout)
			return nil
		case ctx.Err() != nil:
			return f.failure(err)
		case attempt > 0 && connected && timedOut: // the new connection shows that the server is there
			t.grown = min(2*limit, maxCallTimeout)
		}
	}
	return f.failure(err)
}

func (f *Feed) failure(err error) error {
	return fmt.Errorf("database %q: %w", f.config.Database.Name(), err)
}

func sqlState(err error) string {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}
