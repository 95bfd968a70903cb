package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/xacache/xacache/internal/mysqlrules"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/xa"
)

// reconnects is how often a branch replaces a connection that turns out to have died in the pool.
const reconnects = 2

// runner is a real connection, or an ordinary transaction on one.
type runner interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

// turn is a statement's hold on its branch's connection. It is nil for a statement that needs none.
type turn struct {
	ctx      context.Context
	cancel   context.CancelFunc
	branch   *sqlresource.Branch
	conn     sqlresource.WireConn
	modifies bool
}

// run calls send on the connection that ctx leads to, unless the query is a savepoint command of a
// transaction, which it carries out itself. Unless it fails, the caller must end the turn.
func (c *standIn) run(ctx context.Context, query string, send func(context.Context, runner) error) (*turn, error) {
	switch tx, err := c.route(ctx); {
	case err != nil:
		return nil, err
	case tx != nil:
		return c.runOnBranch(ctx, tx, query, send)
	case c.local != nil:
		return nil, send(ctx, c.local)
	}
	if err := c.connect(ctx); err != nil {
		return nil, err
	}
	return nil, ordinaryError(send(ctx, c.plain))
}

func (c *standIn) runOnBranch(ctx context.Context, tx xa.Transaction, query string, send func(context.Context, runner) error) (*turn, error) {
	db, statement := c.db, c.db.classify(query)
	if c.savepoint != nil {
		ctx = participant.ThroughHandle(ctx, c.savepoint)
	}
	session, err := db.rules.Session(ctx, tx, db)
	if err != nil {
		return nil, withoutRetry(err)
	}
	b := session.Base()
	switch {
	case statement.Kind == sqltext.Control:
		return nil, sqlbranch.Refuse(tx, statement)
	case statement.IsSavepointCommand():
		return nil, withoutRetry(b.Named.Run(ctx, tx, statement))
	}
	if err := b.Enter(ctx, statement); err != nil {
		return nil, withoutRetry(err)
	}
	if b.Depth > 0 {
		participant.NoteStatement(ctx, tx, !db.onlyReads(query))
	}
	if err := db.open(ctx, session, statement); err != nil {
		return nil, withoutRetry(b.Leave(err))
	}
	t := &turn{ctx: ctx, branch: b, conn: b.Conn().(sqlresource.WireConn), modifies: statement.Modifies}
	wire := t.conn.Wire().(*lease)
	t.cancel, err = wire.call(ctx, func(ctx context.Context) error { return send(ctx, wire.conn) })
	if err != nil {
		return nil, t.end(err)
	}
	return t, nil
}

func (db *DB) isMySQL() bool {
	_, ok := db.rules.(*mysqlrules.Resource)
	return ok
}

func (db *DB) onlyReads(query string) bool {
	if db.isMySQL() {
		return sqltext.OnlyReadsMySQL(query)
	}
	return sqltext.OnlyReads(query)
}

func (db *DB) open(ctx context.Context, session sqlresource.Session, statement sqltext.Statement) error {
	b := session.Base()
	fresh := !b.Begun && b.Failure == nil
	for attempt := 0; ; attempt++ {
		err := session.Open(ctx, statement)
		if !fresh || attempt == reconnects || !errors.Is(err, driver.ErrBadConn) {
			return err
		}
		db.work.losses.Add(1)
		if err := b.Reconnect(ctx); err != nil {
			return err
		}
	}
}

// end gives the turn up after a statement that ended with err, and returns the error for its caller.
func (t *turn) end(err error) error {
	if t == nil {
		return err
	}
	t.cancel()
	if err != nil {
		err = t.conn.Failed(t.ctx, err)
	}
	return withoutRetry(t.branch.Leave(err))
}

// sawRows says that the statement affected or returned a row.
func (t *turn) sawRows() {
	if t != nil && t.modifies {
		t.branch.ChangedRows()
	}
}

func (t *turn) suspend(results sqlbranch.Results) {
	if t != nil {
		t.branch.Suspend(results)
	}
}

func (t *turn) pause() {
	if t != nil {
		t.branch.Pause()
	}
}

func (t *turn) resume() {
	if t != nil {
		t.branch.Resume()
	}
}

// ordinaryError has the handle give up a stand-in whose real connection has gone.
func ordinaryError(err error) error {
	if errors.Is(err, sql.ErrConnDone) {
		return driver.ErrBadConn
	}
	return err
}

// withoutRetry hides driver.ErrBadConn, on which database/sql would run the statement again.
func withoutRetry(err error) error {
	if errors.Is(err, driver.ErrBadConn) {
		return finalError{err}
	}
	return err
}

type finalError struct{ error }

func (e finalError) Is(target error) bool {
	return target != driver.ErrBadConn && errors.Is(e.error, target)
}

func (e finalError) As(target any) bool { return errors.As(e.error, target) }
