package sqlxa

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"
)

// keptStatements limits the prepared statements that stay on one connection. With MySQL's default number
// of connections, that is below its default limit for the whole server.
const keptStatements = 100

// realConnector wraps the driver's connections. It hides the connector's Close, because two pools share it.
type realConnector struct {
	driver.Connector
	losses *atomic.Uint64 // the pool's
}

type contextConn interface {
	driver.Conn
	driver.ConnPrepareContext
	driver.ConnBeginTx
}

type contextStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

func errNoContexts(value any, remedy string) error {
	return fmt.Errorf("sqlxa: the driver's %T takes no contexts, so a timeout could not stop it; %s", value, remedy)
}

func (c realConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	modern, ok := conn.(contextConn)
	if !ok {
		return nil, errors.Join(errNoContexts(conn, "use a newer driver"), conn.Close())
	}
	return &realConn{contextConn: modern, kept: map[string]*keptStmt{}, losses: c.losses, survived: c.losses.Load()}, nil
}

// realConn is the driver's connection, with the application's prepared statements. They are kept here
// because database/sql has no way to run a pool's statement on a connection of our choice.
type realConn struct {
	contextConn
	kept map[string]*keptStmt
	// unsettled is set while an ordinary transaction may be open.
	unsettled bool
	losses    *atomic.Uint64
	survived  uint64 // the losses when it was last known to be alive
}

// keepKey marks the context of a PrepareContext whose statement is to outlive its Close.
type keepKey struct{}

func (c *realConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	if ctx.Value(keepKey{}) == nil {
		return c.contextConn.PrepareContext(ctx, query)
	}
	if stmt := c.kept[query]; stmt != nil && !stmt.failed {
		return stmt, nil
	}
	if err := c.makeRoom(query); err != nil {
		return nil, err
	}
	prepared, err := c.contextConn.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	modern, ok := prepared.(contextStmt)
	if !ok {
		return nil, errors.Join(errNoContexts(prepared, "use another kind of statement, such as INSERT for COPY, or another driver"), prepared.Close())
	}
	c.kept[query] = &keptStmt{contextStmt: modern, conn: c}
	return c.kept[query], nil
}

// makeRoom closes the query's failed statement, or if there are too many, any other.
func (c *realConn) makeRoom(query string) error {
	if c.kept[query] == nil && len(c.kept) >= keptStatements {
		for query = range c.kept {
			break
		}
	}
	stmt := c.kept[query]
	if stmt == nil {
		return nil
	}
	delete(c.kept, query)
	return stmt.contextStmt.Close()
}

func (c *realConn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	tx, err := c.contextConn.BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	c.unsettled = true
	return realTx{tx, c}, nil
}

// realTx keeps its connection out of the pool if it does not end cleanly.
type realTx struct {
	tx   driver.Tx
	conn *realConn
}

func (t realTx) Commit() error   { return t.settle(t.tx.Commit()) }
func (t realTx) Rollback() error { return t.settle(t.tx.Rollback()) }

func (t realTx) settle(err error) error {
	t.conn.unsettled = err != nil
	return err
}

func (c *realConn) IsValid() bool {
	validator, ok := c.contextConn.(driver.Validator)
	return !c.unsettled && (!ok || validator.IsValid())
}

// The other methods pass on the driver's optional interfaces.

func (c *realConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if execer, ok := c.contextConn.(driver.ExecerContext); ok {
		return execer.ExecContext(ctx, query, args)
	}
	return nil, driver.ErrSkip
}

func (c *realConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if queryer, ok := c.contextConn.(driver.QueryerContext); ok {
		return queryer.QueryContext(ctx, query, args)
	}
	return nil, driver.ErrSkip
}

func (c *realConn) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := c.contextConn.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return driver.ErrSkip
}

func (c *realConn) Ping(ctx context.Context) error {
	if pinger, ok := c.contextConn.(driver.Pinger); ok {
		return pinger.Ping(ctx)
	}
	return nil
}

func (c *realConn) ResetSession(ctx context.Context) error {
	if losses := c.losses.Load(); losses != c.survived {
		if c.Ping(ctx) != nil {
			return driver.ErrBadConn
		}
		c.survived = losses
	}
	if resetter, ok := c.contextConn.(driver.SessionResetter); ok {
		return resetter.ResetSession(ctx)
	}
	return nil
}

// keptStmt is the driver's statement, which stays prepared after Close.
type keptStmt struct {
	contextStmt
	conn *realConn
	// failed has it prepared again, because a change to a table can spoil a statement for good.
	failed bool
}

func (s *keptStmt) Close() error { return nil }

func (s *keptStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	result, err := s.contextStmt.ExecContext(ctx, args)
	s.failed = err != nil
	return result, err
}

func (s *keptStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := s.contextStmt.QueryContext(ctx, args)
	s.failed = err != nil
	return rows, err
}

func (s *keptStmt) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := s.contextStmt.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return s.conn.CheckNamedValue(value)
}
