package postgres_test

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
)

// plainTransaction is the yardstick: two statements in pgx's own transaction.
func (f *fixture) plainTransaction() {
	tx, err := f.pool.Begin(f.Context())
	require.NoError(f, err)
	_, err = tx.Exec(f.Context(), credit, 1, 1)
	require.NoError(f, err)
	require.NoError(f, tx.QueryRow(f.Context(), increment, 2).Scan(new(int)))
	require.NoError(f, tx.Commit(f.Context()))
}

// sameWork runs the yardstick's statements in a branch, and ends it.
func (f *fixture) sameWork() *manual {
	m := f.start()
	f.exec(m.ctx, credit, 1, 1)
	require.NoError(f, f.db.QueryRow(m.ctx, increment, 2).Scan(new(int)))
	wrote, err := f.extra.Wrote(m.ctx, m.end().xid)
	require.NoError(f, err)
	require.True(f, wrote)
	return m
}

func TestRoundTrips(t *testing.T) {
	base := newFixture(t)
	for _, mode := range execModes {
		proxy, dsn := pgtest.Proxy(t, base.dsn)
		f := base.via(t, dsn, postgres.Config{}, inMode(mode), oneConnection)
		require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
		trips := func(transaction func()) int64 {
			transaction() // fills the statement cache
			before := proxy.RoundTrips()
			transaction()
			return proxy.RoundTrips() - before
		}
		plain := trips(f.plainTransaction)
		if mode == pgx.QueryExecModeCacheStatement {
			require.EqualValues(t, 4, plain)
		}
		assert.Equal(t, plain-1, trips(func() { require.NoError(t, f.sameWork().commit()) }), "one phase, %v", mode)
		assert.Equal(t, plain-1, trips(func() { require.NoError(t, votes["CommitLast"](f.sameWork())) }), "last resource, %v", mode)
		assert.Equal(t, plain, trips(func() {
			m := f.sameWork().prepare()
			require.NotEmpty(t, f.extra.Receipt(m.xid))
			require.NoError(t, f.db.Commit(m.ctx, m.xid, false))
		}), "two phases, %v", mode)
		assert.Zero(t, trips(func() {
			m := f.start()
			require.NoError(t, f.db.Savepoint(m.ctx, m.xid, 1))
			require.NoError(t, f.db.RollbackToSavepoint(m.ctx, m.xid, 1))
			require.NoError(t, m.end().commit())
		}), "no statement, %v", mode)
	}
}

func TestLaterStatementsAllocateNoMoreThanPgx(t *testing.T) {
	f := newFixture(t)
	m := f.start()
	tx, err := f.pool.Begin(t.Context())
	require.NoError(t, err)
	defer tx.Rollback(t.Context())
	ours := testing.AllocsPerRun(50, func() { _, err = f.db.Exec(m.ctx, credit, 1, 1) })
	require.NoError(t, err)
	plain := testing.AllocsPerRun(50, func() { _, err = tx.Exec(t.Context(), credit, 2, 1) })
	require.NoError(t, err)
	assert.LessOrEqual(t, ours, plain)
}
