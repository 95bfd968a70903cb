package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"maps"

	"github.com/xacache/xacache/internal/sqltext"
)

// statement is a stand-in's driver.Stmt. It belongs to no transaction: each execution finds its own.
type statement struct {
	conn     *standIn
	query    string
	prepared bool
	// sets are those of the real connections on which it has been prepared.
	sets map[*preparedSet]struct{}
}

var errNeedsContext = errors.New("sqlxa: call the method that takes a context")

func (s *statement) NumInput() int                              { return -1 }
func (s *statement) Exec([]driver.Value) (driver.Result, error) { return nil, errNeedsContext }
func (s *statement) Query([]driver.Value) (driver.Rows, error)  { return nil, errNeedsContext }

// Close closes the statement on each real connection: at once where that is idle or the stand-in's own, and
// otherwise before whatever is next sent on it.
func (s *statement) Close() error {
	for set := range s.sets {
		set.release(s)
	}
	s.sets = nil
	if c := s.conn; c.plain != nil && c.openRows == 0 {
		_ = c.plain.Raw(func(conn any) error { // fails only if the connection is closed
			conn.(*realConn).statements.beforeUse(context.Background())
			return nil
		})
	}
	return nil
}

func (s *statement) preparedOn(set *preparedSet) {
	if _, known := s.sets[set]; known {
		return
	}
	if s.sets == nil {
		s.sets = map[*preparedSet]struct{}{}
	}
	maps.DeleteFunc(s.sets, func(other *preparedSet, _ struct{}) bool { return other.isGone() })
	s.sets[set] = struct{}{}
}

// prepareOn costs a round trip if fresh is set, and otherwise only the first time on each real connection.
func (s *statement) prepareOn(ctx context.Context, on runner, fresh bool) (*sql.Stmt, error) {
	return on.PrepareContext(context.WithValue(ctx, prepareKey{}, prepareRequest{s, fresh}), s.query)
}

// markSessionChange returns the context to execute the statement with. PostgreSQL needs no mark, since it
// resolves a prepared statement's names again whenever the session's settings change.
func (s *statement) markSessionChange(ctx context.Context) context.Context {
	if s.conn.db.isMySQL() && !sqltext.KeepsSessionMySQL(s.query) {
		return context.WithValue(ctx, sessionChangeKey{}, true)
	}
	return ctx
}

func (s *statement) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	var result sql.Result = new(copiedResult) // that of a savepoint command
	turn, err := s.conn.run(s.markSessionChange(ctx), s.query, func(ctx context.Context, on runner) (err error) {
		if !s.prepared {
			result, err = on.ExecContext(ctx, s.query, arguments(args)...)
			return err
		}
		stmt, err := s.prepareOn(ctx, on, false)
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
	r := &rows{conn: s.conn}
	turn, err := s.conn.run(s.markSessionChange(ctx), s.query, func(ctx context.Context, on runner) (err error) {
		if !s.prepared {
			r.inner, err = on.QueryContext(ctx, s.query, arguments(args)...)
			return err
		}
		if r.stmt, err = s.prepareOn(ctx, on, false); err != nil {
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
	if r.turn = turn; r.inner == nil {
		r.sets = []*resultSet{{}}
	} else if r.openSet(); r.inner == nil {
		return nil, r.err
	}
	s.conn.openRows++
	turn.suspend(r)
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
