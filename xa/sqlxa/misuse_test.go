package sqlxa_test

import (
	"context"
	"database/sql"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestACallThatRunsOutsideItsContextsTransaction(t *testing.T) {
	t.Parallel()
	s := postgresSite(t)
	add := func(ctx context.Context, on session) error {
		_, err := on.ExecContext(ctx, s.addSQL(), 1, 1)
		return err
	}
	// Each use calls begin for the transaction whose context it misplaces.
	for name, use := range map[string]struct {
		warning string
		run     func(t *testing.T, a *app, begin func() context.Context) error
	}{
		"an ordinary sql.Tx": {"begun outside", func(t *testing.T, a *app, begin func() context.Context) error {
			return inTx(t.Context(), a.sql, func(_ context.Context, on session) error { return add(begin(), on) })
		}},
		"its statement": {"begun outside", func(t *testing.T, a *app, begin func() context.Context) error {
			return inTx(t.Context(), a.sql, func(ctx context.Context, on session) error {
				stmt, err := on.PrepareContext(ctx, s.addSQL()+` returning id`)
				require.NoError(t, err)
				return stmt.QueryRowContext(begin(), 1, 1).Scan(new(int))
			})
		}},
		"another transaction's sql.Tx": {"begun outside", func(t *testing.T, a *app, begin func() context.Context) error {
			return a.managed(inTx)(t.Context(), a.sql, func(_ context.Context, on session) error { return add(begin(), on) })
		}},
		"an sql.Conn with a session": {"different sessions", func(t *testing.T, a *app, begin func() context.Context) error {
			return onConn(t.Context(), a.sql, func(ctx context.Context, on session) error {
				exec(t, ctx, on, `set timezone = 'CET'`)
				return add(begin(), on)
			})
		}},
		"BeginTx on such an sql.Conn": {"different sessions", func(t *testing.T, a *app, begin func() context.Context) error {
			return onConn(t.Context(), a.sql, func(ctx context.Context, on session) error {
				exec(t, ctx, on, `set timezone = 'CET'`)
				tx, err := on.(*sql.Conn).BeginTx(begin(), nil)
				if err != nil {
					return err
				}
				require.NoError(t, add(ctx, tx))
				return tx.Commit()
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			var log strings.Builder
			attempt := func(a *app) (call, commit error) {
				var ctx context.Context
				call = use.run(t, a, func() context.Context {
					ctx = a.begin(t, txm.Options{})
					return ctx
				})
				return call, a.tm.Commit(ctx)
			}
			before := s.balances(t)[0]
			lenient := s.start(t, sqlxa.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			for range 2 {
				call, commit := attempt(lenient)
				require.NoError(t, call)
				require.NoError(t, commit)
			}
			assert.Equal(t, 1, strings.Count(log.String(), use.warning), log.String())

			call, commit := attempt(s.start(t, sqlxa.Config{RefuseMisuse: true}))
			assert.ErrorContains(t, call, use.warning)
			assert.ErrorIs(t, commit, xa.ErrRolledBack)
			assert.Equal(t, before+2, s.balances(t)[0])
		})
	}
}

func TestAnSQLConnMayServeOneTransaction(t *testing.T) {
	t.Parallel()
	a := postgresSite(t).start(t, sqlxa.Config{RefuseMisuse: true})
	conn, err := a.sql.Conn(t.Context())
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, conn.PingContext(t.Context()))
	require.NoError(t, a.run(t, func(ctx context.Context) {
		require.NoError(t, a.credit(ctx, conn, 1))
		require.NoError(t, a.credit(ctx, conn, 2))
	}))
	_, err = conn.ExecContext(t.Context(), `select 1`)
	assert.ErrorContains(t, err, "different sessions")
	a.requireBalances(t, 1, 1, 0, 0)
}
