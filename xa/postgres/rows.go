package postgres

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

var errRowsClosed = errors.New("rows is closed")

// rows is one result of a reply. It reads from the connection, except for what has been buffered.
type rows struct {
	reply *reply // nil if the query was never sent
	conn  *pgx.Conn

	// These belong to the reader.
	closed bool
	tag    pgconn.CommandTag
	err    error

	// These are under the reply's mutex.
	inner  pgx.Rows // nil once the connection has delivered the whole result
	types  *pgtype.Map
	fields []pgconn.FieldDescription // a copy, made on demand
	onRow  bool                      // Next has returned true
	row    [][]byte                  // a copy of the reader's row, or nil while inner has it
	unread [][][]byte
	// detached says that buffering has begun.
	detached bool
	endTag   pgconn.CommandTag
	endErr   error
}

func (r *rows) Next() bool {
	if r.closed {
		return false
	}
	r.reply.lock()
	defer r.reply.unlock()
	var err error
	if r.detached {
		err = r.reply.branch.CanRead()
	}
	switch {
	case err != nil:
	case len(r.unread) > 0:
		r.onRow, r.row = true, r.unread[0]
		r.discard(1)
		return true
	case r.inner != nil && r.fetch():
		if r.onRow, r.row = true, nil; r.detached {
			r.copyRow()
		}
		return true
	}
	r.close(err)
	return false
}

func (r *rows) fetch() bool {
	if r.reply.branch.Revoked() || !r.inner.Next() {
		r.finish(nil)
		return false
	}
	return true
}

// finish closes inner.
func (r *rows) finish(err error) {
	if err == nil {
		r.describe()
	}
	r.inner.Close()
	r.endTag, err = r.inner.CommandTag(), cmp.Or(err, r.inner.Err())
	r.inner = nil
	r.endErr = r.reply.resultEnded(r.endTag, err)
}

// describe copies the field descriptions, whose memory the connection's next result reuses.
func (r *rows) describe() {
	if r.fields == nil && r.inner != nil {
		r.fields = slices.Clone(r.inner.FieldDescriptions())
	}
}

// copyRow takes the reader's row out of the connection's buffer, which reading ahead overwrites.
func (r *rows) copyRow() {
	if r.describe(); r.onRow && r.row == nil && r.inner != nil {
		r.row = cloneRow(r.inner.RawValues())
	}
}

func cloneRow(values [][]byte) [][]byte {
	row := make([][]byte, len(values))
	for i, value := range values {
		row[i] = bytes.Clone(value)
	}
	return row
}

// sizeOf estimates the memory that a buffered row keeps.
func sizeOf(row [][]byte) int {
	const perRow, perValue = 24, 32
	size := perRow + perValue*len(row)
	for _, value := range row {
		size += len(value)
	}
	return size
}

// detach ends the reader's dependence on the connection's memory.
func (r *rows) detach() {
	r.copyRow()
	r.detached, r.types = true, r.reply.types
}

func (r *rows) bufferNext() {
	if r.detach(); r.fetch() {
		row := cloneRow(r.inner.RawValues())
		r.unread = append(r.unread, row)
		r.reply.branch.AddBuffered(sizeOf(row))
	}
}

// discard lets go of the next n buffered rows.
func (r *rows) discard(n int) {
	for _, row := range r.unread[:n] {
		r.reply.branch.AddBuffered(-sizeOf(row))
	}
	clear(r.unread[:n])
	r.unread = r.unread[n:]
}

func (r *rows) Close() { _ = r.fail(nil) } // Err reports it

// fail closes the rows because of err, which may be nil, and returns their error.
func (r *rows) fail(err error) error {
	if !r.closed {
		r.reply.lock()
		defer r.reply.unlock()
		r.close(err)
	}
	return cmp.Or(r.err, err)
}

func (r *rows) close(err error) {
	if r.inner != nil {
		r.finish(err)
		err = nil // it is in endErr
	}
	r.discard(len(r.unread))
	r.closed, r.row, r.tag, r.err = true, nil, r.endTag, cmp.Or(err, r.endErr)
}

func (r *rows) Scan(dest ...any) error {
	if r.closed {
		return cmp.Or(r.err, errRowsClosed)
	}
	if len(dest) == 1 {
		if scanner, ok := dest[0].(pgx.RowScanner); ok { // which calls these rows again
			if err := scanner.ScanRow(r); err != nil {
				return r.fail(err)
			}
			return nil
		}
	}
	return r.decode(func() error {
		if slices.ContainsFunc(dest, mayKeepBytes) {
			r.copyRow()
		}
		if r.row == nil && !r.detached {
			return r.inner.Scan(dest...)
		}
		return pgx.ScanRow(r.types, r.fields, r.row, dest...)
	})
}

// mayKeepBytes reports whether a target is handed the row's own memory, as pgtype.DriverBytes is.
func mayKeepBytes(target any) bool {
	switch target.(type) {
	case pgtype.BytesScanner, pgtype.CompositeIndexScanner, *[]pgtype.DriverBytes:
		return true
	}
	return false
}

func (r *rows) Values() (values []any, err error) {
	if r.closed {
		return nil, cmp.Or(r.err, errRowsClosed)
	}
	err = r.decode(func() (err error) {
		if r.detached {
			values, err = decodeRow(r.types, r.fields, r.row)
		} else {
			values, err = r.inner.Values()
		}
		return err
	})
	return values, err
}

// decode runs use on the reader's row, and closes the rows if that fails.
func (r *rows) decode(use func() error) (err error) {
	r.reply.mu.Lock()
	defer r.reply.mu.Unlock()
	if r.detached {
		err = r.reply.branch.CanRead()
	}
	if err == nil {
		err = r.reply.branch.LockDecoding()
	}
	if err == nil {
		defer r.reply.branch.UnlockDecoding()
		err = use()
	}
	if err != nil {
		r.close(err)
	}
	return r.err
}

// decodeRow gives each column the Go type that [pgx.Rows.Values] would.
func decodeRow(types *pgtype.Map, fields []pgconn.FieldDescription, row [][]byte) ([]any, error) {
	if len(row) != len(fields) {
		return nil, errors.New("there is no current row; call Next first")
	}
	values := make([]any, len(row))
	for i, field := range fields {
		var err error
		switch kind, known := types.TypeForOID(field.DataTypeOID); {
		case row[i] == nil:
		case known:
			values[i], err = kind.Codec.DecodeValue(types, field.DataTypeOID, field.Format, row[i])
		case field.Format == pgx.TextFormatCode:
			values[i] = string(row[i])
		default:
			values[i] = bytes.Clone(row[i])
		}
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

func (r *rows) RawValues() [][]byte {
	if r.closed {
		return nil
	}
	r.reply.mu.Lock()
	defer r.reply.mu.Unlock()
	r.copyRow()
	return r.row
}

func (r *rows) FieldDescriptions() []pgconn.FieldDescription {
	if r.reply == nil {
		return nil
	}
	r.reply.mu.Lock()
	defer r.reply.mu.Unlock()
	r.describe()
	return r.fields
}

func (r *rows) TypeMap() *pgtype.Map {
	if r.reply == nil {
		return nil
	}
	r.reply.mu.Lock()
	defer r.reply.mu.Unlock()
	return r.types
}

func (r *rows) Err() error                    { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag { return r.tag }
func (r *rows) Conn() *pgx.Conn               { return r.conn }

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
