package pgtest

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(Wrap(m)) }

func queryValue[T any](t *testing.T, pool *pgxpool.Pool, sql string, args ...any) (value T) {
	t.Helper()
	require.NoError(t, pool.QueryRow(t.Context(), sql, args...).Scan(&value))
	return value
}

func TestDatabaseIsDroppedWithItsPreparedTransactions(t *testing.T) {
	outer := Pool(t, Database(t), 1)
	var name string
	t.Run("untidy test", func(t *testing.T) {
		pool := Pool(t, Database(t), 1)
		name = queryValue[string](t, pool, "select current_database()")
		_, err := pool.Exec(t.Context(), "begin; create table t (); prepare transaction 'it''s left'")
		require.NoError(t, err)
	})
	assert.NotEqual(t, name, queryValue[string](t, outer, "select current_database()"))
	assert.Zero(t, queryValue[int](t, outer, "select count(*) from pg_database where datname = $1", name))
}

func TestBouncerSharesItsServerConnections(t *testing.T) {
	pool := Pool(t, Bouncer(t, Database(t), 1), 4)
	backends := make([]int, 16)
	var group errgroup.Group
	for i := range backends {
		group.Go(func() error {
			return pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
				return tx.QueryRow(t.Context(), "select pg_backend_pid() + $1", 0).Scan(&backends[i])
			})
		})
	}
	require.NoError(t, group.Wait())
	require.Greater(t, pool.Stat().NewConnsCount(), int64(1))
	for _, backend := range backends {
		assert.Equal(t, backends[0], backend)
	}
}

func TestStartAppliesSettings(t *testing.T) {
	server := Start(t, map[string]string{"max_prepared_transactions": "3"})
	pool := Pool(t, Bouncer(t, server.DSN("postgres"), 1), 1)
	assert.Equal(t, "3", queryValue[string](t, pool, "show max_prepared_transactions"))
}

func TestViaReplacesOnlyTheAddress(t *testing.T) {
	const dsn = "postgres://me:secret@127.0.0.1:1/db?sslmode=disable"
	assert.Equal(t, "127.0.0.1:1", Addr(t, dsn))
	assert.Equal(t, "postgres://me:secret@127.0.0.1:2/db?sslmode=disable", Via(t, dsn, "127.0.0.1:2"))
}

func TestIgnoreServersHidesARunningServer(t *testing.T) {
	Database(t)
	require.Error(t, goleak.Find())
	require.NoError(t, goleak.Find(IgnoreServers()))
}
