package sqlxa

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/xa"
)

var (
	errOutsideTx = errors.New("sqlxa: a call with a transaction's context runs in an sql.Tx that was begun outside that transaction, " +
		"and does not commit or roll back with it; give that context to BeginTx, or give the call one without the transaction")
	errConnSplit = errors.New("sqlxa: the calls on one sql.Conn belong to different transactions, or some to none, so they run in " +
		"different sessions and share no USE, SET or temporary table; make them all in one transaction, or all outside")
)

// transaction returns the transaction that a call belongs to, or nil for an ordinary call.
func (c *standIn) transaction(ctx context.Context) xa.Transaction {
	if c.local != nil || c.global != nil {
		return c.global
	}
	return xa.FromContext(ctx)
}

// route is transaction, for a call that does work. It checks that the call will run where its caller expects.
func (c *standIn) route(ctx context.Context) (xa.Transaction, error) {
	tx, carried := c.transaction(ctx), xa.FromContext(ctx)
	var misuse error
	switch {
	case carried != nil && !sqlbranch.SameTransaction(carried, tx):
		misuse = errOutsideTx
	case !c.routed:
		c.routed, c.first = true, tx
	case !sqlbranch.SameTransaction(c.first, tx):
		misuse = errConnSplit // only an sql.Conn keeps a stand-in from one call to the next without an sql.Tx
	}
	if misuse == nil {
		return tx, nil
	}
	err := c.db.misuse.Check(misuse)
	if err != nil && carried != nil {
		carried.SetRollbackOnly(err) // the call was meant to be part of it
	}
	return tx, err
}
