package sqlxa

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// settleTimeout bounds the rollback that follows a failed commit.
const settleTimeout = 3 * time.Second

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
	return &realConn{contextConn: modern, statements: newPreparedSet(), losses: c.losses, survived: c.losses.Load()}, nil
}

// realConn is the driver's connection, with the application's prepared statements.
type realConn struct {
	contextConn
	statements *preparedSet
	// unsettled is set while an ordinary transaction may be open.
	unsettled bool
	losses    *atomic.Uint64
	survived  uint64 // the losses when it was last known to be alive
}

func (c *realConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	c.statements.beforeUse(ctx)
	request, ok := ctx.Value(prepareKey{}).(prepareRequest)
	if !ok {
		return c.contextConn.PrepareContext(ctx, query)
	}
	stmt, err := c.statements.get(ctx, c, request)
	if err != nil {
		return nil, err
	}
	return stmt, nil
}

func (c *realConn) Close() error {
	c.statements.abandon()
	return c.contextConn.Close()
}

func (c *realConn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	c.statements.beforeUse(ctx)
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

func (t realTx) Commit() error {
	t.conn.statements.beforeUse(context.Background())
	err := t.tx.Commit()
	if t.conn.unsettled = err != nil; t.conn.unsettled {
		// A refused commit does not cost a plain connection its session, so this one is kept if it answers.
		ctx, cancel := context.WithTimeout(context.Background(), settleTimeout)
		defer cancel()
		_, rollbackErr := t.conn.ExecContext(ctx, "rollback", nil)
		t.conn.unsettled = rollbackErr != nil
	}
	return err
}

func (t realTx) Rollback() error {
	t.conn.statements.beforeUse(context.Background())
	err := t.tx.Rollback()
	t.conn.unsettled = err != nil
	return err
}

// IsValid is called as the connection returns to the pool.
func (c *realConn) IsValid() bool {
	c.statements.becomeIdle()
	validator, ok := c.contextConn.(driver.Validator)
	return !c.unsettled && (!ok || validator.IsValid())
}

// The other methods pass on the driver's optional interfaces.

func (c *realConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	c.statements.beforeUse(ctx)
	if execer, ok := c.contextConn.(driver.ExecerContext); ok {
		return execer.ExecContext(ctx, query, args)
	}
	return nil, driver.ErrSkip
}

func (c *realConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	c.statements.beforeUse(ctx)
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
	c.statements.beforeUse(ctx)
	if pinger, ok := c.contextConn.(driver.Pinger); ok {
		return pinger.Ping(ctx)
	}
	return nil
}

func (c *realConn) ResetSession(ctx context.Context) error {
	c.statements.beforeUse(ctx)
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
