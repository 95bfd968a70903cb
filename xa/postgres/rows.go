package postgres

import (
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/xacache/xacache/internal/pgrules"
)

var errRowsClosed = errors.New("rows is closed")

// rows holds its branch's turn until it is closed. After that it no longer touches the connection,
// which may have another user.
type rows struct {
	branch *pgrules.Branch
	inner  pgx.Rows         // nil if the query was never sent
	opened pgx.BatchResults // the batch in which the query rode with BEGIN, if it did
	batch  *batchResults    // the application's batch, which keeps the turn, if the rows are part of one

	closed bool
	fields []pgconn.FieldDescription
	tag    pgconn.CommandTag
	err    error
}

func (r *rows) start(inner pgx.Rows, err error) *rows {
	r.inner = inner
	if err != nil {
		r.close(err)
		return r
	}
	r.fields = inner.FieldDescriptions()
	r.branch.Pause()
	return r
}

func (r *rows) Next() bool {
	if r.closed {
		return false
	}
	r.branch.Resume()
	if r.branch.Revoked() || !r.inner.Next() {
		r.close(nil)
		return false
	}
	r.branch.Pause()
	return true
}

func (r *rows) Close() {
	if !r.closed {
		r.close(nil)
	}
}

func (r *rows) close(err error) {
	r.closed = true
	r.branch.Resume()
	r.inner.Close()
	if err == nil {
		err = r.inner.Err()
	}
	r.tag = r.inner.CommandTag()
	noteTag(r.branch, r.tag)
	if r.batch != nil {
		r.err = r.batch.pause(err)
		return
	}
	if r.opened != nil {
		err = closeAfter(r.opened, err)
	}
	r.err = r.branch.Leave(err)
}

func (r *rows) Scan(dest ...any) error {
	if r.closed {
		return r.closedError()
	}
	if err := r.inner.Scan(dest...); err != nil {
		r.close(err)
		return r.err
	}
	return nil
}

func (r *rows) Values() ([]any, error) {
	if r.closed {
		return nil, r.closedError()
	}
	values, err := r.inner.Values()
	if err != nil {
		r.close(err)
	}
	return values, r.err
}

func (r *rows) closedError() error {
	if r.err != nil {
		return r.err
	}
	return errRowsClosed
}

func (r *rows) RawValues() [][]byte {
	if r.closed {
		return nil
	}
	return r.inner.RawValues()
}

func (r *rows) Err() error                                   { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }

func (r *rows) Conn() *pgx.Conn {
	if r.inner == nil {
		return nil
	}
	return r.inner.Conn()
}

func (r *rows) TypeMap() *pgtype.Map {
	if r.inner == nil {
		return nil
	}
	return r.inner.TypeMap()
}

// row is the first row of a query.
type row rows

func (r *row) Scan(dest ...any) error {
	all := (*rows)(r)
	defer all.Close() // if a Scanner panics
	for _, target := range dest {
		if _, borrowed := target.(*pgtype.DriverBytes); borrowed && !all.closed {
			return errors.New("cannot scan into *pgtype.DriverBytes from QueryRow")
		}
	}
	if !all.Next() {
		if all.err == nil {
			return pgx.ErrNoRows
		}
		return all.err
	}
	if all.Scan(dest...) == nil {
		all.Close()
	}
	return all.err
}
