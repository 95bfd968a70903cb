package sqlxa_test

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestTheContextPicksTheConnection(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		const total = `select sum(balance) from account`
		ctx := a.begin(t, txm.Options{})
		require.NoError(t, a.credit(ctx, a.sql, 1))
		assert.EqualValues(t, 1, number(t, ctx, a.sql, total))
		assert.Zero(t, number(t, t.Context(), a.sql, total))
		require.NoError(t, a.credit(t.Context(), a.sql, 2))
		require.NoError(t, a.tm.Rollback(ctx))

		_, err := a.sql.ExecContext(ctx, s.addSQL(), 1, 3)
		assert.ErrorIs(t, err, xa.ErrTxDone, "a context that outlives its transaction")
		require.NoError(t, a.run(t, func(ctx context.Context) { require.NoError(t, a.credit(ctx, a.sql, 4)) }))
		a.requireBalances(t, 0, 1, 0, 1)
		assert.Zero(t, a.db.Stats().InUse)
	})
}

func TestOrdinaryConnectionsAndTransactions(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db, ctx := s.open(t, sqlxa.Config{}), t.Context()
		require.NoError(t, db.SQL().PingContext(ctx))
		conn, err := db.SQL().Conn(ctx)
		require.NoError(t, err)
		session := number(t, ctx, conn, s.sessionSQL())
		assert.NotEqual(t, session, number(t, ctx, db.SQL(), s.sessionSQL()))
		assert.Equal(t, session, number(t, ctx, conn, s.sessionSQL()))
		require.NoError(t, conn.Close())

		for id, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback} {
			tx, err := db.SQL().BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})
			require.NoError(t, err)
			exec(t, ctx, tx, s.addSQL(), 1, id+1)
			require.NoError(t, end(tx))
		}
		cancelled, cancel := context.WithCancel(ctx)
		tx, err := db.SQL().BeginTx(cancelled, nil)
		require.NoError(t, err)
		exec(t, ctx, tx, s.addSQL(), 1, 3)
		cancel()
		s.requireUnlocked(t)
		assert.Equal(t, []int64{1, 0, 0, 0}, s.balances(t))
		await(t, func() bool { return db.Stats().InUse == 0 })
	})
}

func TestPreparedStatementsFollowEachCallsContext(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		const query = `select sum(balance) from account`
		prepares := s.sent(query)
		add, err := a.sql.PrepareContext(t.Context(), s.addSQL())
		require.NoError(t, err)
		_, err = a.sql.PrepareContext(t.Context(), `select nonsense from account`)
		require.ErrorContains(t, err, "nonsense")

		ctx := a.begin(t, txm.Options{})
		total, err := a.sql.PrepareContext(ctx, query)
		require.NoError(t, err)
		sum := func(ctx context.Context) (n int64) {
			require.NoError(t, total.QueryRowContext(ctx).Scan(&n))
			return n
		}
		_, err = add.ExecContext(ctx, 5, 1)
		require.NoError(t, err)
		assert.EqualValues(t, 5, sum(ctx))
		require.NoError(t, a.tm.Rollback(ctx))

		result, err := add.ExecContext(t.Context(), 1, 2)
		require.NoError(t, err)
		affected, err := result.RowsAffected()
		require.NoError(t, err)
		assert.EqualValues(t, 1, affected)
		assert.EqualValues(t, 1, sum(t.Context()))
		assert.Equal(t, 1, prepares(), "a statement stays prepared on its connection")

		for i := range 150 {
			stmt, err := a.sql.PrepareContext(t.Context(), fmt.Sprint("select ", i))
			require.NoError(t, err)
			defer stmt.Close()
		}
		assert.EqualValues(t, 1, sum(t.Context()))
		assert.LessOrEqual(t, number(t, t.Context(), a.sql, pick(s, byVendor(
			`select sum(if(variable_name = 'COM_STMT_PREPARE', 1, -1) * variable_value) - 1 from information_schema.session_status
			where variable_name in ('COM_STMT_PREPARE', 'COM_STMT_CLOSE')`, // less the one that failed
			`select count(*) from performance_schema.prepared_statements_instances where owner_thread_id = ps_current_thread_id()`),
			`select count(*) - 1 from pg_prepared_statements`)), int64(100))
	})
}

func TestArgumentsAndColumnsAreTheDrivers(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		exec(t, t.Context(), s.witness, `create table priced (price decimal(9, 2) not null, label varchar(7))`)
		exec(t, t.Context(), s.witness, `insert into priced values (1.5, null)`)
		columns := func(ctx context.Context, db *sql.DB) []*sql.ColumnType {
			rows, err := db.QueryContext(ctx, `select * from priced`)
			require.NoError(t, err)
			defer rows.Close()
			types, err := rows.ColumnTypes()
			require.NoError(t, err)
			return types
		}
		// database/sql itself accepts neither argument.
		query, argument := pick(s, `select ? = 18446744073709551615`, `select $1::int[] = '{1,2}'`), pick[any](s, uint64(math.MaxUint64), []int32{1, 2})
		check := func(ctx context.Context) {
			assert.Equal(t, columns(t.Context(), s.witness), columns(ctx, a.sql))
			stmt, err := a.sql.PrepareContext(ctx, query)
			require.NoError(t, err)
			var direct, prepared bool
			require.NoError(t, a.sql.QueryRowContext(ctx, query, argument).Scan(&direct))
			require.NoError(t, stmt.QueryRowContext(ctx, argument).Scan(&prepared))
			assert.True(t, direct && prepared)
			_, err = a.sql.ExecContext(ctx, s.addSQL(), make(chan int), 1)
			assert.Error(t, err, "an argument that is never sent, and dooms nothing")
		}
		check(t.Context())
		require.NoError(t, a.run(t, check))
	})
}

func TestBeginTxIsASavepointOfTheWholeTransaction(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		require.NoError(t, a.run(t, func(ctx context.Context) {
			kept, err := a.sql.BeginTx(ctx, nil)
			require.NoError(t, err)
			_, err = kept.Exec(s.addSQL(), 1, 1) // with no context
			require.NoError(t, err)
			require.NoError(t, a.cached.Put(ctx, 1, 1))
			require.NoError(t, kept.Commit())
			assert.Equal(t, []int64{0, 0, 0, 0}, s.balances(t))

			undone, err := a.sql.BeginTx(ctx, nil)
			require.NoError(t, err)
			require.NoError(t, a.credit(ctx, undone, 2))
			_, err = undone.Exec(`insert into account values (1, 0)`)
			require.Error(t, err)
			require.NoError(t, undone.Rollback())
			require.NoError(t, a.credit(ctx, a.sql, 3))

			_, err = a.sql.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})
			assert.ErrorContains(t, err, "ask the transaction manager")
		}))
		a.requireBalances(t, 1, 0, 1, 0)
	})
}

func TestAnUnfinishedBeginTxDoesNotCommit(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		var tx *sql.Tx
		begin := func(ctx context.Context) {
			var err error
			tx, err = a.sql.BeginTx(ctx, nil)
			require.NoError(t, err)
			require.NoError(t, a.credit(ctx, tx, 1))
		}
		err := a.run(t, begin)
		assert.ErrorIs(t, err, xa.ErrRolledBack)
		assert.ErrorContains(t, err, "still open")
		_, err = tx.Exec(s.addSQL(), 1, 2)
		assert.ErrorIs(t, err, xa.ErrTxDone)
		assert.ErrorIs(t, tx.Commit(), xa.ErrTxDone)

		assert.ErrorIs(t, a.run(t, func(ctx context.Context) {
			ctx, cancel := context.WithCancel(ctx)
			begin(ctx)
			cancel()
			await(t, func() bool { return a.sql.Stats().InUse == 0 })
		}), xa.ErrRolledBack)
		a.requireBalances(t, 0, 0, 0, 0)
	})
}

func TestSavepointsAsText(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		require.NoError(t, a.run(t, func(ctx context.Context) {
			tx, err := a.sql.BeginTx(ctx, nil)
			require.NoError(t, err)
			require.NoError(t, a.credit(ctx, tx, 1))
			exec(t, context.Background(), tx, `SAVEPOINT sp1`)
			require.NoError(t, a.credit(ctx, tx, 2))
			back, err := tx.Prepare(`ROLLBACK TO SAVEPOINT SP1`)
			require.NoError(t, err)
			_, err = back.Exec()
			require.NoError(t, err)
			require.ErrorIs(t, tx.QueryRow(`release savepoint sp1`).Scan(), sql.ErrNoRows)
			require.NoError(t, tx.Commit())
		}))
		a.requireBalances(t, 1, 0, 0, 0)

		for _, text := range []string{`commit`, `/* x */ rollback`, `select 1; savepoint a`, `rollback to nowhere`} {
			assert.ErrorIs(t, a.run(t, func(ctx context.Context) {
				require.NoError(t, a.credit(ctx, a.sql, 2))
				_, err := a.sql.ExecContext(ctx, text)
				assert.Error(t, err, text)
			}), xa.ErrRolledBack, text)
		}
		a.requireBalances(t, 1, 0, 0, 0)
	})
}

func TestAnIgnoredErrorHasTheServersUsualEffect(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		err := a.run(t, func(ctx context.Context) {
			require.NoError(t, a.credit(ctx, a.sql, 1))
			_, err := a.sql.ExecContext(ctx, `insert into account values (2, 0)`)
			assert.Equal(t, pick(s, "*mysql.MySQLError", "*pgconn.PgError"), fmt.Sprintf("%T", err))
		})
		if s.dialect == sqlxa.MySQL {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, xa.ErrRolledBack)
			require.ErrorContains(t, err, "duplicate key")
		}
		a.requireBalances(t, pick[int64](s, 1, 0), 0, 0, 0)
		assert.Equal(t, 1, a.db.Stats().Idle, "the connection is fit for reuse")
	})
}

func TestIsolationAndAccessModeLastForOneTransaction(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		for level, change := range map[sql.IsolationLevel]int64{sql.LevelReadCommitted: 1, sql.LevelRepeatableRead: 0} {
			ctx := a.begin(t, txm.Options{Isolation: level, ReadOnly: true})
			const query = `select balance from account where id = 1`
			before := number(t, ctx, a.sql, query)
			exec(t, t.Context(), s.witness, s.addSQL(), 1, 1)
			assert.Equal(t, before+change, number(t, ctx, a.sql, query), level)
			assert.Error(t, a.credit(ctx, a.sql, 2))
			require.NoError(t, a.tm.Rollback(ctx))
			exec(t, t.Context(), a.sql, s.addSQL(), 1, 3)
		}
		_, err := a.sql.ExecContext(a.begin(t, txm.Options{Isolation: sql.LevelLinearizable}), `select 1`)
		assert.ErrorContains(t, err, "Linearizable")
	})
}
