package postgres

import (
	"errors"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/xacache/xacache/internal/pgrules"
)

// reply is all that the server sends for one query or batch. It holds its branch's turn until it is closed or
// has been buffered. After that it no longer touches the connection, which may have another user.
type reply struct {
	branch *pgrules.Branch

	// mu is shared with the goroutine that buffers. It also guards the reply's rows.
	mu   sync.Mutex
	live bool // it holds the turn
	// batch is pgx's, for the application's batch and for a query that rode with BEGIN.
	batch pgx.BatchResults
	// isBatch says that the application closes the reply. Otherwise it ends with its one result.
	isBatch  bool
	unopened int         // results that batch has yet to begin
	current  *rows       // the result that the connection is delivering, or nil
	ahead    []*rows     // results that were opened for buffering, before the application asked for them
	types    *pgtype.Map // a copy of the connection's, made when buffering begins
	err      error       // the first from the server; once it is not live, its result
	withheld bool        // err counts among the branch's unread failures
}

// lock and unlock enclose each of the reader's steps.
func (r *reply) lock() {
	r.mu.Lock()
	if r.live {
		r.branch.Resume()
	}
}

func (r *reply) unlock() {
	if r.live {
		r.branch.Pause()
	}
	r.mu.Unlock()
}

// open makes rows of pgx's next result.
func (r *reply) open(inner pgx.Rows, err error) *rows {
	result := &rows{reply: r, inner: inner, conn: inner.Conn(), types: inner.TypeMap()}
	r.current = result
	if err != nil {
		result.close(err)
	}
	return result
}

// resultEnded is told of each result's error, and returns the error for its reader.
func (r *reply) resultEnded(tag pgconn.CommandTag, err error) error {
	r.current = nil
	noteTag(r.branch, tag)
	if !r.isBatch {
		r.end(err)
		return r.err
	}
	if _, server := errors.AsType[*pgconn.PgError](err); server && r.err == nil {
		r.err = err
	}
	return r.branch.Explain(err)
}

// end gives up the turn.
func (r *reply) end(err error) {
	if r.batch != nil {
		err = closeAfter(r.batch, err)
	}
	r.live = false
	r.err = r.branch.Leave(err)
}

// BufferNext is sqlbranch.Results's.
func (r *reply) BufferNext() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.live && r.types == nil {
		r.types = copyTypes(pgxOf(r.branch).TypeMap())
	}
	switch {
	case !r.live:
	case r.current != nil:
		r.current.bufferNext()
	case r.unopened > 0:
		r.unopened--
		result := r.open(r.batch.Query())
		result.detach()
		r.ahead = append(r.ahead, result)
	default:
		err := closeAfter(r.batch, r.err)
		if r.withheld = err != nil; r.withheld {
			r.branch.UnreadFailures.Add(1)
		}
		r.end(err)
	}
	return r.live
}

// copyTypes returns a map for buffered rows, because the connection's changes as other statements use it.
func copyTypes(types *pgtype.Map) *pgtype.Map {
	copied := types.Copy()
	copied.TryWrapScanPlanFuncs, copied.TryWrapEncodePlanFuncs = types.TryWrapScanPlanFuncs, types.TryWrapEncodePlanFuncs
	return copied
}
