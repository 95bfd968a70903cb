package postgres_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRollbackOfAnotherGoroutinesStatement(t *testing.T) {
	f := newFixture(t)
	tm, errUndo := manage(t, f), errors.New("undo")
	for name, test := range map[string]struct {
		work  func(ctx context.Context, tx pgx.Tx) error
		dooms bool
	}{
		"a write beside it": {func(ctx context.Context, _ pgx.Tx) error { return ways["Exec"](ctx, f.db, increment) }, true},
		"a batch beside it": {func(ctx context.Context, _ pgx.Tx) error { return ways["batch Exec"](ctx, f.db, increment) }, true},
		"a read beside it":  {func(ctx context.Context, _ pgx.Tx) error { return ways["Query"](ctx, f.db, "select $1::int") }, false},
		"a query under a savepoint of its own": {func(ctx context.Context, _ pgx.Tx) error {
			return pgx.BeginFunc(ctx, f.db, func(tx pgx.Tx) error { return tx.QueryRow(ctx, "select lo_create(0)").Scan(nil) })
		}, true},
		"a write through its pgx.Tx": {func(ctx context.Context, tx pgx.Tx) error {
			return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return tx.QueryRow(ctx, increment, 1).Scan(nil) })
		}, false},
	} {
		err := tm.Run(t.Context(), func(ctx context.Context) error {
			opened := make(chan pgx.Tx)
			sibling := inBackground(func() error { return test.work(ctx, <-opened) })
			require.Error(t, f.await(inBackground(func() error {
				return pgx.BeginFunc(ctx, f.db, func(tx pgx.Tx) error {
					opened <- tx
					assert.NoError(t, <-sibling, name)
					return errUndo
				})
			})))
			return nil
		})
		if test.dooms {
			assert.ErrorContains(t, err, "overlapped", name)
		} else {
			assert.NoError(t, err, name)
		}
	}
	assert.Zero(t, f.balance(1))
}
