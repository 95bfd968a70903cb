package sqlxa

import (
	"cmp"
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"
)

// rows presents a real connection's results to the handle. It holds the turn until they are closed.
type rows struct {
	inner *sql.Rows // nil once closed, and for a savepoint command
	stmt  *sql.Stmt // set if the query was prepared
	turn  *turn

	// These describe the present result set.
	names   []string
	types   []*sql.ColumnType // read on demand
	targets []any
}

func (r *rows) describe() (err error) {
	r.names, err = r.inner.Columns()
	r.types, r.targets = nil, make([]any, len(r.names))
	return err
}

func (r *rows) Columns() []string { return r.names }

func (r *rows) Next(dest []driver.Value) error {
	if r.inner == nil {
		return io.EOF
	}
	r.turn.resume()
	if !r.inner.Next() {
		// Rows close themselves at the end unless another result set follows.
		if _, closed := r.inner.Columns(); closed != nil || r.inner.Err() != nil {
			return cmp.Or(r.finish(nil), io.EOF)
		}
		r.turn.pause()
		return io.EOF
	}
	for i := range dest {
		r.targets[i] = (*any)(&dest[i])
	}
	if err := r.inner.Scan(r.targets...); err != nil {
		return r.finish(err)
	}
	r.turn.sawRows()
	r.turn.pause()
	return nil
}

func (r *rows) HasNextResultSet() bool { return r.inner != nil }

func (r *rows) NextResultSet() error {
	if r.inner == nil {
		return io.EOF
	}
	r.turn.resume()
	if !r.inner.NextResultSet() {
		return cmp.Or(r.finish(nil), io.EOF)
	}
	if err := r.describe(); err != nil {
		return r.finish(err)
	}
	r.turn.pause()
	return nil
}

func (r *rows) Close() error {
	if r.inner == nil {
		return nil
	}
	r.turn.resume()
	return r.finish(nil)
}

func (r *rows) finish(err error) error {
	closeErr := r.inner.Close()
	err = cmp.Or(r.inner.Err(), err, closeErr)
	if r.inner = nil; r.stmt != nil {
		r.stmt.Close()
	}
	return r.turn.end(err)
}

func (r *rows) column(i int) *sql.ColumnType {
	if r.types == nil && r.inner != nil {
		r.types, _ = r.inner.ColumnTypes() // fails only once cancelled, which the next call reports
	}
	if r.types == nil {
		return new(sql.ColumnType)
	}
	return r.types[i]
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type {
	if kind := r.column(i).ScanType(); kind != nil {
		return kind
	}
	return reflect.TypeFor[any]()
}

func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.column(i).DatabaseTypeName() }
func (r *rows) ColumnTypeLength(i int) (int64, bool)    { return r.column(i).Length() }
func (r *rows) ColumnTypeNullable(i int) (bool, bool)   { return r.column(i).Nullable() }

func (r *rows) ColumnTypePrecisionScale(i int) (int64, int64, bool) { return r.column(i).DecimalSize() }
