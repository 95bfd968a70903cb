package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

func (c *standIn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *standIn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	if c.local != nil || c.global != nil {
		return nil, errors.New("sqlxa: this connection has a transaction open; end it first")
	}
	isolation := sql.IsolationLevel(options.Isolation)
	tx, err := c.route(ctx)
	if err != nil {
		return nil, err
	}
	if tx != nil {
		nested, err := c.nest(ctx, tx, isolation)
		return nested, withoutRetry(err)
	}
	if err = c.connect(ctx); err == nil {
		c.local, err = c.plain.BeginTx(ctx, &sql.TxOptions{Isolation: isolation, ReadOnly: options.ReadOnly})
	}
	if err != nil {
		return nil, ordinaryError(err)
	}
	return localTx{c}, nil
}

// localTx is an ordinary transaction.
type localTx struct{ conn *standIn }

func (t localTx) take() *sql.Tx {
	tx := t.conn.local
	t.conn.local = nil
	return tx
}

func (t localTx) Commit() error   { return t.take().Commit() }
func (t localTx) Rollback() error { return t.take().Rollback() }

func (c *standIn) nest(ctx context.Context, tx xa.Transaction, isolation sql.IsolationLevel) (driver.Tx, error) {
	if outer := tx.SQLOptions().Isolation; isolation > max(outer, sql.LevelReadCommitted) {
		return nil, fmt.Errorf("sqlxa: BeginTx asks for isolation level %q inside a transaction whose level is %q; "+
			"ask the transaction manager for that level instead", isolation, outer)
	}
	session, err := c.db.rules.Session(ctx, tx, c.db)
	if err != nil {
		return nil, err
	}
	savepoint, err := tx.Savepoint(ctx)
	if err != nil {
		return nil, err
	}
	c.global, c.savepoint = tx, savepoint
	session.Base().Nested.Add(1)
	return &nestedTx{ctx: ctx, conn: c, branch: session.Base(), savepoint: savepoint}, nil
}

// nestedTx is a savepoint of the whole transaction, in the shape of a transaction.
type nestedTx struct {
	ctx       context.Context
	conn      *standIn
	branch    *sqlresource.Branch
	savepoint xa.Savepoint
}

func (n *nestedTx) Commit() error { return n.end(n.savepoint.Release(n.ctx)) }

func (n *nestedTx) Rollback() error {
	// On a cancellation database/sql calls this from a goroutine of its own. The application may have
	// moved on by then, and would lose later work without a word.
	if err := n.ctx.Err(); err != nil {
		return n.end(fmt.Errorf("sqlxa: the context of BeginTx ended before its Commit or Rollback: %w", err))
	}
	err := n.savepoint.Rollback(n.ctx)
	if err == nil {
		err = n.savepoint.Release(n.ctx)
	}
	return n.end(err)
}

func (n *nestedTx) end(err error) error {
	if err != nil {
		n.conn.global.SetRollbackOnly(err) // the caller takes its work to be lost, so it must not commit later
	}
	n.branch.Nested.Add(-1)
	n.conn.global, n.conn.savepoint = nil, nil
	return withoutRetry(err)
}
