package postgres_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestACallOnAPgxTxFromOutsideItsContextsTransaction(t *testing.T) {
	calls := map[string]func(ctx context.Context, tx pgx.Tx) error{
		"Exec": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, credit, 1, 1)
			return err
		},
		"Query": func(ctx context.Context, tx pgx.Tx) error {
			rows, _ := tx.Query(ctx, increment, 1)
			rows.Close()
			return rows.Err()
		},
		"QueryRow":  func(ctx context.Context, tx pgx.Tx) error { return tx.QueryRow(ctx, increment, 1).Scan(nil) },
		"SendBatch": func(ctx context.Context, tx pgx.Tx) error { return tx.SendBatch(ctx, batchOf(increment)).Close() },
		"CopyFrom": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.CopyFrom(ctx, pgx.Identifier{"account"}, []string{"id", "balance"}, pgx.CopyFromRows([][]any{{3, 0}}))
			return err
		},
		"Begin": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Begin(ctx)
			return err
		},
		"LargeObjects": func(ctx context.Context, tx pgx.Tx) error {
			objects := tx.LargeObjects()
			_, err := objects.Create(ctx, 0)
			return err
		},
	}
	var log strings.Builder
	base := newFixture(t)
	for _, refuse := range []bool{false, true} {
		f := base.via(t, base.dsn, postgres.Config{RefuseMisuse: refuse, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		tm := manage(t, f)
		check := func(outer context.Context) error {
			for name, call := range calls {
				tx, err := f.db.Begin(outer)
				require.NoError(t, err)
				commit := tm.Run(t.Context(), func(ctx context.Context) error {
					err = call(ctx, tx)
					return nil
				})
				if refuse {
					assert.ErrorContains(t, err, "begun outside", name)
					assert.ErrorIs(t, commit, xa.ErrRolledBack, name)
				} else {
					assert.NoError(t, err, name)
					assert.NoError(t, commit, name)
				}
				assert.NoError(t, calls["Exec"](outer, tx), "with its own context")
				require.NoError(t, tx.Rollback(outer))
			}
			return nil
		}
		require.NoError(t, check(t.Context()))
		require.NoError(t, tm.Run(t.Context(), check))
	}
	assert.Equal(t, 1, strings.Count(log.String(), "begun outside"), log.String())
}

func TestARefusedCommitOfAPlainPgxTxRollsItBack(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{RefuseMisuse: true})
	tx, err := f.db.Begin(t.Context())
	require.NoError(t, err)
	_, err = tx.Exec(t.Context(), credit, 1, 1)
	require.NoError(t, err)
	assert.ErrorContains(t, manage(t, f).Run(t.Context(), tx.Commit), "begun outside")
	f.requireNoConnectionHeld()
	assert.Zero(t, f.balance(1))
}
