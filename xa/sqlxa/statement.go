package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
)

// statement is a stand-in's driver.Stmt. It belongs to no transaction: each execution finds its own.
type statement struct {
	conn     *standIn
	query    string
	prepared bool
}

var errNeedsContext = errors.New("sqlxa: call the method that takes a context")

func (s *statement) Close() error                               { return nil }
func (s *statement) NumInput() int                              { return -1 }
func (s *statement) Exec([]driver.Value) (driver.Result, error) { return nil, errNeedsContext }
func (s *statement) Query([]driver.Value) (driver.Rows, error)  { return nil, errNeedsContext }

// prepareOn costs a round trip only the first time on each real connection.
func (s *statement) prepareOn(ctx context.Context, on runner) (*sql.Stmt, error) {
	return on.PrepareContext(context.WithValue(ctx, keepKey{}, true), s.query)
}

func (s *statement) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	var result sql.Result = new(copiedResult) // that of a savepoint command
	turn, err := s.conn.run(ctx, s.query, func(ctx context.Context, on runner) (err error) {
		if !s.prepared {
			result, err = on.ExecContext(ctx, s.query, arguments(args)...)
			return err
		}
		stmt, err := s.prepareOn(ctx, on)
		if err != nil {
			return err
		}
		defer stmt.Close()
		result, err = stmt.ExecContext(ctx, arguments(args)...)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The result is copied because the real one's methods lock a connection that may by then be another's.
	var copied copiedResult
	copied.id, copied.idErr = result.LastInsertId()
	if copied.count, copied.countErr = result.RowsAffected(); copied.count > 0 {
		turn.sawRows()
	}
	return &copied, turn.end(nil)
}

func (s *statement) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	r := new(rows)
	turn, err := s.conn.run(ctx, s.query, func(ctx context.Context, on runner) (err error) {
		if !s.prepared {
			r.inner, err = on.QueryContext(ctx, s.query, arguments(args)...)
			return err
		}
		if r.stmt, err = s.prepareOn(ctx, on); err != nil {
			return err
		}
		if r.inner, err = r.stmt.QueryContext(ctx, arguments(args)...); err != nil {
			r.stmt.Close()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if r.turn = turn; r.inner != nil {
		if err := r.describe(); err != nil {
			return nil, r.finish(err)
		}
		turn.pause()
	}
	return r, nil
}

func arguments(args []driver.NamedValue) []any {
	values := make([]any, len(args))
	for i, arg := range args {
		if values[i] = arg.Value; arg.Name != "" {
			values[i] = sql.Named(arg.Name, arg.Value)
		}
	}
	return values
}

type copiedResult struct {
	id, count       int64
	idErr, countErr error
}

func (r *copiedResult) LastInsertId() (int64, error) { return r.id, r.idErr }
func (r *copiedResult) RowsAffected() (int64, error) { return r.count, r.countErr }
