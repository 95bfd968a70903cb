package sqlxa

import (
	"context"
	"database/sql"
	"errors"
	"sync"
)

var errLeaseOver = errors.New("sqlxa: the transaction's connection has been closed")

// lease is a real connection that a branch, or the resource itself, has taken. It is a sqlresource.Wire.
type lease struct {
	conn *sql.Conn
	// calling is held during each call on conn, which must not be closed just then.
	calling sync.Mutex

	mu     sync.Mutex
	cancel context.CancelFunc // of the latest call
	over   bool
}

// call runs use with a context that Interrupt ends. The caller cancels it once the results are closed.
func (l *lease) call(ctx context.Context, use func(context.Context) error) (context.CancelFunc, error) {
	ctx, cancel := context.WithCancel(ctx)
	l.calling.Lock()
	defer l.calling.Unlock()
	l.mu.Lock()
	l.cancel = cancel
	over := l.over
	l.mu.Unlock()
	if over {
		return cancel, errLeaseOver
	}
	return cancel, use(ctx)
}

func (l *lease) Exec(ctx context.Context, text string) error {
	cancel, err := l.call(ctx, func(ctx context.Context) error {
		_, err := l.conn.ExecContext(ctx, text)
		return err
	})
	cancel()
	return err
}

func (l *lease) Rows(ctx context.Context, text string) (all [][]string, err error) {
	cancel, err := l.call(ctx, func(ctx context.Context) error {
		rows, err := l.conn.QueryContext(ctx, text)
		if err != nil {
			return err
		}
		defer rows.Close()
		for more := true; more; more = rows.Err() == nil && rows.NextResultSet() {
			for rows.Next() {
				row, err := scanText(rows)
				if err != nil {
					return err
				}
				all = append(all, row)
			}
		}
		return rows.Err()
	})
	cancel()
	return all, err
}

func scanText(rows *sql.Rows) ([]string, error) {
	columns, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	row, targets := make([]string, len(columns)), make([]any, len(columns))
	for i := range row {
		targets[i] = (*text)(&row[i])
	}
	return row, rows.Scan(targets...)
}

// text scans null as empty.
type text string

func (t *text) Scan(value any) error {
	var nullable sql.NullString
	err := nullable.Scan(value)
	*t = text(nullable.String)
	return err
}

// end reports whether its caller is the one to give the connection up.
func (l *lease) end() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cancel != nil {
		l.cancel()
	}
	first := !l.over
	l.over = true
	return first
}

func (l *lease) Close(reusable bool) {
	switch {
	case !l.end():
	case reusable:
		_ = l.conn.Close() // fails only if database/sql has found it bad, and closed it
	default:
		discard(l.conn)
	}
}

// Interrupt relies on the cancellation to stop the statement, and to close rows that nobody is reading.
func (l *lease) Interrupt(ctx context.Context) {
	if !l.end() {
		return
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		l.calling.Lock()
		defer l.calling.Unlock()
		discard(l.conn)
	}()
	select {
	case <-closed:
	case <-ctx.Done():
	}
}
