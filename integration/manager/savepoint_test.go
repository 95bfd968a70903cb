package manager_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

type work = func(context.Context) error

// eachFormOfSavepoint runs test with each way to run a function under a savepoint.
func eachFormOfSavepoint(t *testing.T, test func(t *testing.T, b *bank, nest func(context.Context, work) error)) {
	t.Run("Nested", func(t *testing.T) {
		b := newBank(t, setup{})
		test(t, b, func(ctx context.Context, fn work) error {
			return b.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, fn)
		})
	})
	t.Run("db.Begin", func(t *testing.T) {
		b := newBank(t, setup{})
		test(t, b, func(ctx context.Context, fn work) error {
			return pgx.BeginFunc(ctx, b.db, func(pgx.Tx) error { return fn(ctx) })
		})
	})
}

func TestSavepointCoversDatabaseAndCache(t *testing.T) {
	eachFormOfSavepoint(t, func(t *testing.T, b *bank, nest func(context.Context, work) error) {
		failing := func(id int) work {
			return func(ctx context.Context) error { return errors.Join(b.set(ctx, id, 0), errBoom) }
		}
		require.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
			require.ErrorIs(t, nest(ctx, failing(3)), errBoom) // before either resource has joined
			require.NoError(t, b.set(ctx, 1, 1))
			return nest(ctx, func(ctx context.Context) error {
				require.NoError(t, b.set(ctx, 2, 2))
				require.ErrorIs(t, nest(ctx, failing(1)), errBoom)
				require.ErrorIs(t, nest(ctx, func(ctx context.Context) error {
					require.NoError(t, nest(ctx, b.setting(3, 0)))
					return b.tm.Run(ctx, failing(2))
				}), errBoom)
				return nil
			})
		}))
		b.expect(1, 2, before)
		b.restart()
		b.expect(1, 2, before)
	})
}

func TestSavepointUndoesAnSQLError(t *testing.T) {
	eachFormOfSavepoint(t, func(t *testing.T, b *bank, nest func(context.Context, work) error) {
		duplicate := func(ctx context.Context) error {
			require.NoError(t, b.set(ctx, 2, 0))
			_, err := b.db.Exec(ctx, `insert into account values (1, 0)`)
			return err
		}
		require.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
			var violation *pgconn.PgError
			require.ErrorAs(t, nest(ctx, duplicate), &violation)
			return b.set(ctx, 1, 1)
		}))
		b.expect(1, before)

		assert.ErrorIs(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
			assert.Error(t, nest(ctx, func(ctx context.Context) error { _ = duplicate(ctx); return nil }))
			return nil
		}), xa.ErrRolledBack, "a swallowed error is not undone")
		b.expect(1, before)
	})
}

func TestReleasedSavepointRollsBackWithTheTransaction(t *testing.T) {
	eachFormOfSavepoint(t, func(t *testing.T, b *bank, nest func(context.Context, work) error) {
		require.ErrorIs(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
			require.NoError(t, nest(ctx, b.setting(1, 1)))
			return errBoom
		}), errBoom)
		b.expect(before)
	})
}
