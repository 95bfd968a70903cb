package postgres

import (
	"cmp"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/pgrules"
)

var errBatchClosed = errors.New("batch already closed")

// batchResults holds its branch's turn until it is closed.
type batchResults struct {
	branch *pgrules.Branch
	inner  pgx.BatchResults
	unread []pgx.QueuedQuery
	rows   *rows // the latest, which may still be open

	closed bool
	err    error // the first from the server; after Close, its result
}

func (r *batchResults) Exec() (pgconn.CommandTag, error) {
	if r.closed {
		return pgconn.CommandTag{}, cmp.Or(r.err, errBatchClosed)
	}
	r.advance()
	tag, err := r.inner.Exec()
	noteTag(r.branch, tag)
	return tag, r.pause(err)
}

func (r *batchResults) Query() (pgx.Rows, error) {
	result := r.query()
	return result, result.err
}

func (r *batchResults) QueryRow() pgx.Row { return (*row)(r.query()) }

func (r *batchResults) query() *rows {
	if r.closed {
		return &rows{closed: true, err: cmp.Or(r.err, errBatchClosed)}
	}
	r.advance()
	r.rows = &rows{branch: r.branch, batch: r}
	return r.rows.start(r.inner.Query())
}

// advance prepares to read the next result.
func (r *batchResults) advance() {
	if r.rows != nil {
		r.rows.Close()
	}
	r.branch.Resume()
	if len(r.unread) > 0 {
		r.unread = r.unread[1:]
	}
}

// pause returns to the application after a result that ended with err.
func (r *batchResults) pause(err error) error {
	r.branch.Pause()
	if _, server := errors.AsType[*pgconn.PgError](err); server && r.err == nil {
		r.err = err
	}
	return r.branch.Explain(err)
}

func (r *batchResults) Close() error {
	if r.closed {
		return r.err
	}
	// pgx would skip these results, and their tags with them.
	for len(r.unread) > 0 && r.unread[0].Fn == nil {
		if _, err := r.Exec(); err != nil {
			break // the batch's Close repeats it
		}
	}
	r.advance()
	r.closed = true
	r.err = r.branch.Leave(closeAfter(r.inner, r.err))
	return r.err
}

func (r *batchResults) Tx() pgx.Tx { return nil }
