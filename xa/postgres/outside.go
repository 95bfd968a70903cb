package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/xa"
)

var errOutsideTx = errors.New("postgres: a call with a transaction's context runs in a pgx.Tx that was begun outside that transaction, " +
	"and does not commit or roll back with it; give that context to Begin, or give the call one without the transaction")

// checkContext applies the misuse policy to a call on a pgx.Tx that belongs to own, which is nil for a plain one.
func (db *DB) checkContext(ctx context.Context, own xa.Transaction) error {
	carried := xa.FromContext(ctx)
	if carried == nil || sqlbranch.SameTransaction(carried, own) {
		return nil
	}
	err := db.misuse.Check(errOutsideTx)
	if err != nil {
		carried.SetRollbackOnly(err) // the call was meant to be part of it
	}
	return err
}

// plainTx is a pgx transaction that was begun outside any managed one. Its Rollback is never refused.
type plainTx struct {
	pgx.Tx
	db *DB
}

func (db *DB) watch(tx pgx.Tx, err error) (pgx.Tx, error) {
	if err != nil {
		return nil, err
	}
	return &plainTx{tx, db}, nil
}

func (t *plainTx) Begin(ctx context.Context) (pgx.Tx, error) {
	if err := t.db.checkContext(ctx, nil); err != nil {
		return nil, err
	}
	return t.db.watch(t.Tx.Begin(ctx))
}

func (t *plainTx) Commit(ctx context.Context) error {
	if err := t.db.checkContext(ctx, nil); err != nil {
		_ = t.Rollback(ctx) // a failed Commit must still free the connection
		return err
	}
	return t.Tx.Commit(ctx)
}

func (t *plainTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	if err := t.db.checkContext(ctx, nil); err != nil {
		return pgconn.CommandTag{}, err
	}
	return t.Tx.Exec(ctx, sql, args...)
}

func (t *plainTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	if err := t.db.checkContext(ctx, nil); err != nil {
		return &rows{closed: true, err: err}, err
	}
	return t.Tx.Query(ctx, sql, args...)
}

func (t *plainTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	if err := t.db.checkContext(ctx, nil); err != nil {
		return &row{closed: true, err: err}
	}
	return t.Tx.QueryRow(ctx, sql, args...)
}

func (t *plainTx) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	if err := t.db.checkContext(ctx, nil); err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	return t.Tx.SendBatch(ctx, batch)
}

func (t *plainTx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	if err := t.db.checkContext(ctx, nil); err != nil {
		return 0, err
	}
	return t.Tx.CopyFrom(ctx, table, columns, source)
}

func (t *plainTx) LargeObjects() pgx.LargeObjects { return largeObjectsOn(t) }
