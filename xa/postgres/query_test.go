package postgres_test

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// ways are the ways to run a statement that returns one integer, and has the parameter $1 = 1.
var ways = map[string]func(ctx context.Context, db *postgres.DB, sql string) error{
	"Exec": func(ctx context.Context, db *postgres.DB, sql string) error {
		_, err := db.Exec(ctx, sql, 1)
		return err
	},
	"Exec with an option": func(ctx context.Context, db *postgres.DB, sql string) error {
		_, err := db.Exec(ctx, sql, pgx.QueryExecModeSimpleProtocol, 1)
		return err
	},
	"Query": func(ctx context.Context, db *postgres.DB, sql string) error {
		rows, _ := db.Query(ctx, sql, 1)
		_, err := pgx.CollectExactlyOneRow(rows, pgx.RowTo[int])
		return err
	},
	"Query unread": func(ctx context.Context, db *postgres.DB, sql string) error {
		rows, _ := db.Query(ctx, sql, 1)
		rows.Close()
		return rows.Err()
	},
	"QueryRow": func(ctx context.Context, db *postgres.DB, sql string) error {
		return db.QueryRow(ctx, sql, 1).Scan(new(int))
	},
	"batch unread": func(ctx context.Context, db *postgres.DB, sql string) error {
		return db.SendBatch(ctx, batchOf(sql)).Close()
	},
	"batch Exec": func(ctx context.Context, db *postgres.DB, sql string) error {
		results := db.SendBatch(ctx, batchOf(sql))
		defer results.Close()
		_, err := results.Exec()
		return err
	},
	"batch QueryRow": func(ctx context.Context, db *postgres.DB, sql string) error {
		results := db.SendBatch(ctx, batchOf(sql))
		defer results.Close()
		return results.QueryRow().Scan(new(int))
	},
	"batch callback": func(ctx context.Context, db *postgres.DB, sql string) error {
		batch, calls := batchOf(sql), 0
		batch.QueuedQueries[0].QueryRow(func(row pgx.Row) error {
			calls++
			return row.Scan(new(int))
		})
		if err := db.SendBatch(ctx, batch).Close(); err != nil || calls == 1 {
			return err
		}
		return errors.New("the callback did not run exactly once")
	},
}

func batchOf(sql string) *pgx.Batch {
	batch := &pgx.Batch{}
	batch.Queue(sql, 1)
	return batch
}

const increment = "update account set balance = balance + 1 where id = $1 returning balance"

func TestStatementsRunInTheTransaction(t *testing.T) {
	everyWay(t, func(f *fixture) {
		for name, run := range ways {
			before := f.balance(1)
			for _, commit := range []bool{false, true} {
				m := f.start()
				require.NoError(f, run(m.ctx, f.db, increment), name)
				require.Equal(f, 1, f.fenceLocks(), name)
				require.NoError(f, run(m.ctx, f.db, increment), name)
				require.Equal(f, before, f.balance(1), name)
				if m.end(); commit {
					require.NoError(f, m.commit(), name)
				} else {
					require.NoError(f, m.rollback(), name)
				}
			}
			require.Equal(f, before+2, f.balance(1), name)
		}
	})
}

func TestOutsideATransactionItIsThePool(t *testing.T) {
	f := newFixture(t)
	for name, run := range ways {
		require.NoError(t, run(t.Context(), f.db, increment), name)
	}
	_, err := f.db.CopyFrom(t.Context(), pgx.Identifier{"account"}, []string{"id", "balance"}, pgx.CopyFromRows([][]any{{3, 7}}))
	require.NoError(t, err)
	require.NoError(t, pgx.BeginFunc(t.Context(), f.db, func(tx pgx.Tx) error {
		_, err := tx.Exec(t.Context(), credit, 2, 5)
		return err
	}))
	assert.Equal(t, []int{len(ways), 5, 7}, []int{f.balance(1), f.balance(2), f.balance(3)})
}

func TestOtherFirstStatements(t *testing.T) {
	everyWay(t, func(f *fixture) {
		for name, run := range map[string]func(ctx context.Context) (any, error){
			"no arguments": func(ctx context.Context) (any, error) {
				return f.db.Exec(ctx, "select 1; insert into account values (3, 0)")
			},
			"named arguments": func(ctx context.Context) (any, error) {
				return f.db.Exec(ctx, "insert into account values (@id, 0)", pgx.NamedArgs{"id": 3})
			},
			"result formats": func(ctx context.Context) (any, error) {
				return nil, f.db.QueryRow(ctx, "insert into account values (3, 0) returning id", pgx.QueryResultFormats{0}).Scan(new(int))
			},
			"CopyFrom": func(ctx context.Context) (any, error) {
				return f.db.CopyFrom(ctx, pgx.Identifier{"account"}, []string{"id", "balance"}, pgx.CopyFromRows([][]any{{3, 0}}))
			},
		} {
			m := f.start()
			_, err := run(m.ctx)
			require.NoError(f, err, name)
			require.Equal(f, 1, f.fenceLocks(), name)
			require.Equal(f, 2, f.count("select count(*) from account"), name)
			require.NoError(f, m.end().commit(), name)
			require.Equal(f, 1, f.count("with gone as (delete from account where id = 3 returning 1) select count(*) from gone"), name)
		}
	})
}

func TestSwallowedErrorMakesTheCommitARollback(t *testing.T) {
	everyWay(t, func(f *fixture) {
		for code, bad := range map[string]string{
			"42601": "selec $1::int", "42P01": "select 1 from nowhere where $1::int = 1", "22012": "select 1 / ($1::int - 1)",
		} {
			for name, run := range ways {
				for _, first := range []bool{true, false} {
					m := f.start()
					if !first {
						f.exec(m.ctx, credit, 1, 1)
					}
					requireCode(f, code, run(m.ctx, f.db, bad))
					requireCode(f, "25P02", run(m.ctx, f.db, increment))
					err := m.end().commit()
					require.ErrorIs(f, err, xa.ErrRolledBack, name)
					requireCode(f, code, err)
				}
			}
		}
		assert.Zero(f, f.balance(1))
	})
}

func TestErrorsOfTheClientLeaveTheTransactionUsable(t *testing.T) {
	everyWay(t, func(f *fixture) {
		cancelled := func(ctx context.Context) context.Context {
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			return ctx
		}
		for i, fail := range []func(ctx context.Context) error{
			func(ctx context.Context) error { return f.db.QueryRow(ctx, increment, make(chan int)).Scan(new(int)) },
			func(ctx context.Context) error { return f.db.QueryRow(ctx, "select 'text'").Scan(new(int)) },
			func(ctx context.Context) error { return f.db.QueryRow(cancelled(ctx), increment, 1).Scan(new(int)) },
		} {
			m := f.start()
			require.Error(f, fail(m.ctx))
			f.exec(m.ctx, credit, 1, 1)
			require.Error(f, fail(m.ctx))
			require.Equal(f, pgx.ErrNoRows, f.db.QueryRow(m.ctx, increment, 9).Scan(new(int)))
			require.NoError(f, m.end().commit())
			require.Equal(f, i+1, f.balance(1))
		}
	})
}

func TestErrNoRowsIsNotWrapped(t *testing.T) {
	f := newFixture(t)
	m := f.start()
	assert.Same(t, pgx.ErrNoRows, f.db.QueryRow(m.ctx, increment, 9).Scan(new(int)))
}

func TestSerializationFailureIsAConflict(t *testing.T) {
	f := newFixture(t)
	for name, run := range ways {
		m := f.startIn(thisRun, sql.TxOptions{Isolation: sql.LevelRepeatableRead})
		f.exec(m.ctx, "select 1")
		f.admin("update account set balance = 0")
		err := run(m.ctx, f.db, increment)
		require.ErrorIs(t, err, xa.ErrConflict, name)
		requireCode(t, "40001", err)
		require.ErrorIs(t, run(m.ctx, f.db, increment), xa.ErrConflict, "the next statement after %s", name)
		err = m.end().commit()
		require.ErrorIs(t, err, xa.ErrConflict, name)
		require.Equal(t, xa.RolledBackTransient, xa.CodeOf(err))
	}
}

func TestDeadlockInCopyIsAConflict(t *testing.T) {
	f := newFixture(t)
	f.admin(`create function refuse() returns trigger language plpgsql as $$ begin raise deadlock_detected; end $$;
		create trigger refuse before insert on account execute function refuse()`)
	m := f.start()
	_, err := f.db.CopyFrom(m.ctx, pgx.Identifier{"account"}, []string{"id", "balance"}, pgx.CopyFromRows([][]any{{3, 0}}))
	require.ErrorIs(t, err, xa.ErrConflict)
	requireCode(t, "40P01", err)
	assert.Equal(t, xa.RolledBackDeadlock, xa.CodeOf(m.end().commit()))
}

func TestIsolationAndReadOnly(t *testing.T) {
	everyWay(t, func(f *fixture) {
		for level, want := range map[sql.IsolationLevel]string{
			sql.LevelDefault: "read committed", sql.LevelReadUncommitted: "read uncommitted", sql.LevelReadCommitted: "read committed",
			sql.LevelRepeatableRead: "repeatable read", sql.LevelSnapshot: "repeatable read", sql.LevelSerializable: "serializable",
		} {
			m := f.startIn(thisRun, sql.TxOptions{Isolation: level, ReadOnly: true})
			var got string
			require.NoError(f, f.db.QueryRow(m.ctx, "select current_setting('transaction_isolation')").Scan(&got))
			assert.Equal(f, want, got)
			requireCode(f, "25006", ways["Exec"](m.ctx, f.db, increment))
			require.NoError(f, m.rollback())
		}
		odd := xa.NewContext(f.Context(), &manual{options: sql.TxOptions{Isolation: sql.LevelLinearizable}})
		assert.ErrorContains(f, f.db.Start(odd, newXid(thisRun), xa.NoFlags), "Linearizable")
	})
}

func TestTheFenceLockDoesNotTakeTheSnapshotEarly(t *testing.T) {
	everyWay(t, func(f *fixture) {
		m := f.start()
		f.exec(m.ctx, "set transaction isolation level repeatable read")
		f.exec(m.ctx, "/* first */ LOCK account in access share mode")
		f.admin("update account set balance = 5")
		var balance int
		require.NoError(f, f.db.QueryRow(m.ctx, "select balance from account where id = 1").Scan(&balance))
		assert.Equal(f, 5, balance)
		assert.Equal(f, 1, f.fenceLocks())
		require.NoError(f, m.end().commit())
	})
}

func TestStatementThatSlipsPastTheClassifierIsNotFollowedByAutoCommit(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, func(config *pgxpool.Config) {
		config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Prepare(ctx, "finish", "commit")
			return err
		}
	})
	m := f.start()
	f.exec(m.ctx, credit, 1, 1)
	_, err := f.db.Exec(m.ctx, "finish")
	require.ErrorContains(t, err, "behind the transaction manager's back")
	require.Error(t, ways["Exec"](m.ctx, f.db, increment))
	assert.Equal(t, xa.HeuristicHazard, xa.CodeOf(m.end().commit()))
	assert.Equal(t, 1, f.balance(1))
}

// queryTracer sees single statements only.
type queryTracer struct{ seen sync.Map }

func (q *queryTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	q.seen.Store(data.SQL, true)
	return ctx
}

func (*queryTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestTracerSeesTheFirstStatement(t *testing.T) {
	base, tracer := newFixture(t), &queryTracer{}
	f := base.via(t, base.dsn, postgres.Config{}, func(config *pgxpool.Config) { config.ConnConfig.Tracer = tracer })
	require.NoError(t, f.credited().commit())
	_, seen := tracer.seen.Load(credit)
	assert.True(t, seen)
}

func TestRowsAndBatchesBehaveAsPgxDoes(t *testing.T) {
	everyWay(t, func(f *fixture) {
		type account struct{ ID, Balance int }
		m := f.start()
		batch := &pgx.Batch{}
		batch.Queue(credit, 2, 7)
		batch.Queue("select * from account order by id")
		batch.Queue("select generate_series(1, 3)")
		batch.Queue("select 4")
		results := f.db.SendBatch(m.ctx, batch)
		tag, err := results.Exec()
		require.NoError(f, err)
		assert.Equal(f, pgconn.NewCommandTag("UPDATE 1"), tag)
		rows, _ := results.Query()
		accounts, err := pgx.CollectRows(rows, pgx.RowToStructByName[account])
		require.NoError(f, err)
		assert.Equal(f, []account{{1, 0}, {2, 7}}, accounts)
		assert.Equal(f, "SELECT 2", rows.CommandTag().String())
		rows, _ = results.Query()
		require.True(f, rows.Next())
		values, err := rows.Values()
		require.NoError(f, err)
		assert.Equal(f, []any{int32(1)}, values)
		require.NoError(f, results.Close())
		require.NoError(f, results.Close())
		assert.False(f, rows.Next())
		_, err = results.Exec()
		assert.ErrorContains(f, err, "closed")
		require.NoError(f, f.db.SendBatch(m.ctx, &pgx.Batch{}).Close())
		require.NoError(f, m.end().commit())
	})
}
