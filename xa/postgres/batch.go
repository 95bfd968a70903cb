package postgres

import (
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

var (
	errBatchClosed   = errors.New("batch already closed")
	errNoMoreResults = errors.New("no more results in batch")
)

// batchResults is the application's view of a batch's reply. It runs the queries' callbacks in place of pgx, so
// that they can read buffered results, and run statements of their own.
type batchResults struct {
	reply  *reply
	unread []*pgx.QueuedQuery
	rows   *rows // the latest, which may still be open
	// pending says that the branch is waiting for the callbacks.
	pending bool

	closed bool
	err    error // the first that was reported from memory or by a callback; after Close, its result
}

func newBatchResults(r *reply, queries []*pgx.QueuedQuery) *batchResults {
	results := &batchResults{reply: r, unread: queries}
	if results.pending = slices.ContainsFunc(queries, func(query *pgx.QueuedQuery) bool { return query.Fn != nil }); results.pending {
		r.branch.AddPendingBatches(1)
	}
	r.branch.Suspend(r)
	return results
}

func (r *batchResults) Exec() (pgconn.CommandTag, error) {
	result := r.next(func() *rows {
		tag, err := r.reply.batch.Exec()
		return &rows{closed: true, tag: tag, err: r.reply.resultEnded(tag, err)}
	})
	result.Close()
	return result.tag, result.err
}

func (r *batchResults) Query() (pgx.Rows, error) {
	result := r.query()
	return result, result.err
}

func (r *batchResults) QueryRow() pgx.Row { return (*row)(r.query()) }

func (r *batchResults) query() *rows {
	return r.next(func() *rows { return r.reply.open(r.reply.batch.Query()) })
}

// next returns the next result, from memory or else through read.
func (r *batchResults) next(read func() *rows) *rows {
	if r.closed {
		return &rows{closed: true, err: cmp.Or(r.err, errBatchClosed)}
	}
	r.closeRows()
	if len(r.unread) > 0 {
		r.unread = r.unread[1:]
	}
	reply := r.reply
	reply.lock()
	defer reply.unlock()
	if reply.types != nil && r.err == nil {
		r.err = reply.branch.CanRead()
	}
	switch {
	case r.err != nil:
		r.rows = &rows{closed: true, err: r.err}
	case len(reply.ahead) > 0:
		r.rows, reply.ahead = reply.ahead[0], reply.ahead[1:]
	case reply.live:
		reply.unopened--
		r.rows = read()
	default:
		r.rows = &rows{closed: true, err: cmp.Or(reply.err, errNoMoreResults)}
	}
	return r.rows
}

// closeRows ends the latest result. As in pgx, its failure is that of the rest of the batch.
func (r *batchResults) closeRows() {
	if r.rows != nil {
		if r.rows.Close(); r.rows.detached && r.err == nil {
			r.err = r.rows.err
		}
		r.rows = nil
	}
}

func (r *batchResults) Close() error {
	if r.closed {
		return r.err
	}
	defer r.finish() // if a callback panics
	// pgx would skip the results that have no callback, and their tags with them.
	for len(r.unread) > 0 && !r.failed() {
		callback := r.unread[0].Fn
		if callback == nil {
			if _, err := r.Exec(); err != nil {
				break // the reply's end repeats it
			}
		} else if err := callback(r); err != nil {
			r.err = cmp.Or(r.err, err)
		}
	}
	r.finish()
	return r.err
}

// failed reports whether a result has failed, after which no callback runs.
func (r *batchResults) failed() bool {
	if r.rows != nil && r.rows.err != nil {
		r.err = cmp.Or(r.err, r.rows.err)
	}
	r.closeRows()
	return r.err != nil
}

func (r *batchResults) finish() {
	if r.closed {
		return
	}
	r.closeRows()
	r.closed = true
	reply := r.reply
	reply.lock()
	defer reply.unlock()
	for _, result := range reply.ahead {
		result.close(nil)
	}
	if reply.ahead = nil; r.pending {
		reply.branch.AddPendingBatches(-1)
	}
	if reply.withheld {
		reply.branch.UnreadFailures.Add(-1)
	}
	if reply.live {
		reply.end(cmp.Or(reply.err, r.err))
		r.err = reply.err
	} else {
		r.err = cmp.Or(reply.err, r.err)
	}
}

func (r *batchResults) Tx() pgx.Tx { return nil }
