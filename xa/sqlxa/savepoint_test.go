package sqlxa_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func elsewhere(call func() error) error {
	result := make(chan error)
	go func() { result <- call() }()
	return <-result
}

func TestOverlappingSavepointsNeverLoseAWrite(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		asText := func(ctx context.Context, _ *sql.DB, work func(context.Context, session) error) error {
			if _, err := a.sql.ExecContext(ctx, `savepoint sp`); err != nil {
				return err
			}
			err := work(ctx, a.sql)
			if err != nil {
				_, _ = a.sql.ExecContext(ctx, `rollback to savepoint sp`)
			}
			return err
		}
		for name, in := range map[string]scope{"BeginTx": inTx, "text": asText} {
			err := a.run(t, func(ctx context.Context) {
				begun, written, failed := make(chan struct{}), make(chan struct{}), make(chan error)
				_ = in(ctx, a.sql, func(ctx context.Context, on session) error {
					go func() {
						failed <- in(ctx, a.sql, func(context.Context, session) error {
							close(begun)
							<-written
							return errGiveUp
						})
					}()
					<-begun
					exec(t, ctx, on, s.addSQL(), 1, 1)
					close(written)
					require.ErrorIs(t, <-failed, errGiveUp)
					return nil
				})
			})
			assert.ErrorIs(t, err, xa.ErrRolledBack, name)
			assert.ErrorContains(t, err, "overlapped", name)

			err = a.run(t, func(ctx context.Context) {
				_ = in(ctx, a.sql, func(ctx context.Context, _ session) error {
					require.NoError(t, elsewhere(func() error {
						return in(ctx, a.sql, func(ctx context.Context, on session) error { return a.credit(ctx, on, 1) })
					}))
					return errGiveUp
				})
			})
			assert.ErrorContains(t, err, "overlapped", "%s, one within the other", name)
		}
		a.requireBalances(t, 0, 0, 0, 0)
	})
}

func TestGoroutinesMayShareAnSQLTxAndReadBesideIt(t *testing.T) {
	t.Parallel()
	s := postgresSite(t)
	a := s.start(t, sqlxa.Config{})
	require.NoError(t, a.run(t, func(ctx context.Context) {
		require.ErrorIs(t, inTx(ctx, a.sql, func(ctx context.Context, on session) error {
			require.NoError(t, elsewhere(func() error {
				return elsewhere(func() error {
					_, err := on.ExecContext(ctx, s.addSQL(), 1, 1)
					return errors.Join(err, a.sql.QueryRowContext(ctx, `select 1`).Scan(new(int)))
				})
			}))
			return errGiveUp
		}), errGiveUp)
		require.NoError(t, a.credit(ctx, a.sql, 2))
	}))
	a.requireBalances(t, 0, 1, 0, 0)
}
