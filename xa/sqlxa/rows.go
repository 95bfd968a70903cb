package sqlxa

import (
	"cmp"
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"
	"sync"
)

// rows presents a real connection's results to the handle. In a transaction it holds the turn until they are
// closed, or have all been buffered.
type rows struct {
	conn *standIn
	turn *turn

	mu    sync.Mutex // shared with the goroutine that buffers
	inner *sql.Rows  // nil once closed, and for a savepoint command
	stmt  *sql.Stmt  // set if the query was prepared
	// The first set is the reader's, and the last is inner's.
	sets    []*resultSet
	targets []any
	// buffered says that some rows were read ahead, and so err, which ended inner, may have yet to be reported.
	buffered bool
	err      error
	withheld bool // err counts among the branch's unread failures
}

type resultSet struct {
	names    []string
	types    []*sql.ColumnType // read on demand
	unread   [][]driver.Value
	complete bool // inner has no more rows of it
}

// openSet describes inner's present result set.
func (r *rows) openSet() {
	names, err := r.inner.Columns()
	r.sets, r.targets = append(r.sets, &resultSet{names: names}), make([]any, len(names))
	if err != nil {
		r.finish(err)
	}
}

// fetch reads a row of the last set, and reports whether there was one. Scan copies any bytes.
func (r *rows) fetch(dest []driver.Value) bool {
	if !r.inner.Next() {
		r.sets[len(r.sets)-1].complete = true
		// Rows close themselves at the end unless another result set follows.
		if _, closed := r.inner.Columns(); closed != nil || r.inner.Err() != nil {
			r.finish(nil)
		}
		return false
	}
	for i := range dest {
		r.targets[i] = (*any)(&dest[i])
	}
	if err := r.inner.Scan(r.targets...); err != nil {
		r.finish(err)
		return false
	}
	r.turn.sawRows()
	return true
}

func (r *rows) fetchSet() {
	if r.inner.NextResultSet() {
		r.openSet()
	} else {
		r.finish(nil)
	}
}

// finish closes inner, and gives up the turn.
func (r *rows) finish(err error) {
	closeErr := r.inner.Close()
	err = cmp.Or(r.inner.Err(), err, closeErr)
	if r.inner = nil; r.stmt != nil {
		r.stmt.Close()
	}
	if r.withheld = err != nil && r.buffered && r.turn.ctx.Err() == nil; r.withheld {
		r.turn.branch.UnreadFailures.Add(1)
	}
	r.err = r.turn.end(err)
}

// BufferNext is sqlbranch.Results's.
func (r *rows) BufferNext() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.inner == nil {
		return false
	}
	r.buffered = true
	set := r.sets[len(r.sets)-1]
	r.describe(set)
	if set.complete {
		r.fetchSet()
	} else if row := make([]driver.Value, len(set.names)); r.fetch(row) {
		set.unread = append(set.unread, row)
		r.turn.branch.AddBuffered(sizeOf(row))
	}
	return r.inner != nil
}

// sizeOf estimates the memory that a buffered row keeps.
func sizeOf(row []driver.Value) int {
	const perRow, perValue = 24, 40
	size := perRow + perValue*len(row)
	for _, value := range row {
		switch value := value.(type) {
		case []byte:
			size += len(value)
		case string:
			size += len(value)
		}
	}
	return size
}

// lock and unlock enclose each of the reader's steps.
func (r *rows) lock() {
	r.mu.Lock()
	if r.inner != nil {
		r.turn.resume()
	}
}

func (r *rows) unlock() {
	if r.inner != nil {
		r.turn.pause()
	}
	r.mu.Unlock()
}

// takeErr returns the error that ended inner, once.
func (r *rows) takeErr() error {
	if r.withheld {
		r.withheld = false
		r.turn.branch.UnreadFailures.Add(-1)
	}
	err := r.err
	r.err = nil
	return err
}

func (r *rows) Next(dest []driver.Value) error {
	r.lock()
	defer r.unlock()
	if r.buffered {
		if err := r.turn.branch.CanRead(); err != nil {
			return err
		}
	}
	set := r.sets[0]
	switch {
	case len(set.unread) > 0:
		copy(dest, set.unread[0])
		r.discard(set, 1)
		return nil
	case len(r.sets) > 1:
		return io.EOF
	case r.inner != nil && !set.complete && r.fetch(dest):
		return nil
	}
	return cmp.Or(r.takeErr(), io.EOF)
}

// discard lets go of a set's next n buffered rows.
func (r *rows) discard(set *resultSet, n int) {
	for _, row := range set.unread[:n] {
		r.turn.branch.AddBuffered(-sizeOf(row))
	}
	clear(set.unread[:n])
	set.unread = set.unread[n:]
}

func (r *rows) HasNextResultSet() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.inner != nil || len(r.sets) > 1
}

func (r *rows) NextResultSet() error {
	r.lock()
	defer r.unlock()
	r.discard(r.sets[0], len(r.sets[0].unread))
	if len(r.sets) == 1 && r.inner != nil {
		r.fetchSet()
	}
	if len(r.sets) == 1 {
		return cmp.Or(r.takeErr(), io.EOF)
	}
	r.sets = r.sets[1:]
	return nil
}

func (r *rows) Close() error {
	r.lock()
	defer r.unlock()
	r.conn.openRows--
	for _, set := range r.sets {
		r.discard(set, len(set.unread))
	}
	if r.inner != nil {
		r.finish(nil)
	}
	return r.takeErr()
}

func (r *rows) Columns() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sets[0].names
}

// describe reads the types of a set while inner still has them. Any set before inner's has been described.
func (r *rows) describe(set *resultSet) {
	if set.types == nil && r.inner != nil {
		set.types, _ = r.inner.ColumnTypes() // fails only once cancelled, which the next call reports
	}
}

func (r *rows) column(i int) *sql.ColumnType {
	r.mu.Lock()
	defer r.mu.Unlock()
	set := r.sets[0]
	if r.describe(set); i >= len(set.types) {
		return new(sql.ColumnType)
	}
	return set.types[i]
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
