package postgres_test

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func manage(t *testing.T, databases ...*fixture) *txm.Manager {
	log, err := wal.Open(t.TempDir(), wal.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, log.Close()) })
	config := txm.Config{Log: log}
	for _, f := range databases {
		config.Resources = append(config.Resources, f.db)
	}
	tm, err := txm.Open(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, tm.Close()) })
	return tm
}

// secondDatabase stands for any other resource in the transaction.
func secondDatabase(t *testing.T) *fixture {
	base := newFixture(t)
	return base.via(t, base.dsn, postgres.Config{Name: "second"})
}

func TestBeginIsASavepointOfTheWholeTransaction(t *testing.T) {
	other := secondDatabase(t)
	everyWay(t, func(f *fixture) {
		other.admin("update account set balance = 0")
		require.NoError(f, manage(f.T, f, other).Run(f.Context(), func(ctx context.Context) error {
			// The savepoint comes before the branch's first statement, which fails before it is executed.
			err := pgx.BeginFunc(ctx, f.db, func(tx pgx.Tx) error {
				other.exec(ctx, credit, 1, 100)
				_, err := tx.Exec(ctx, "selec $1", 1)
				return err
			})
			requireCode(f, "42601", err)

			outer, err := f.db.Begin(ctx)
			require.NoError(f, err)
			_, err = outer.Exec(f.Context(), credit, 1, 1) // a context without the transaction
			require.NoError(f, err)
			other.exec(ctx, credit, 1, 1)
			inner, err := outer.Begin(f.Context())
			require.NoError(f, err)
			other.exec(ctx, credit, 1, 100)
			require.NoError(f, inner.QueryRow(ctx, increment, 1).Scan(new(int)))
			require.NoError(f, inner.SendBatch(ctx, batchOf(increment)).Close())
			_, err = inner.CopyFrom(ctx, pgx.Identifier{"account"}, []string{"id", "balance"}, pgx.CopyFromRows([][]any{{1, 0}}))
			requireCode(f, "23505", err)
			require.NoError(f, inner.Rollback(ctx))
			require.NoError(f, outer.Commit(ctx))
			require.Zero(f, f.balance(1))

			_, err = outer.Query(ctx, "select 1")
			for _, err := range []error{err, outer.Rollback(ctx), inner.Commit(ctx)} {
				require.ErrorIs(f, err, pgx.ErrTxClosed)
			}
			return nil
		}))
		assert.Equal(f, []int{1, 1}, []int{f.balance(1), other.balance(1)})
	})
}

func TestNestedTransactionPreparesAndHasLargeObjects(t *testing.T) {
	f := newFixture(t)
	undo := errors.New("undo")
	err := manage(t, f).Run(t.Context(), func(ctx context.Context) error {
		tx, err := f.db.Begin(ctx)
		require.NoError(t, err)
		_, err = tx.Prepare(ctx, "credit", credit)
		require.NoError(t, err)
		_, err = tx.Exec(ctx, "credit", 1, 1)
		require.NoError(t, err)

		objects := tx.LargeObjects()
		oid, err := objects.Create(ctx, 0)
		require.NoError(t, err)
		object, err := objects.Open(ctx, oid, pgx.LargeObjectModeWrite)
		require.NoError(t, err)
		_, err = io.WriteString(object, "text")
		require.NoError(t, err)
		require.NoError(t, tx.Commit(ctx))
		return undo
	})
	require.ErrorIs(t, err, undo)
	assert.Zero(t, f.balance(1)+f.count("select count(*) from pg_largeobject_metadata"))
}

func TestErrorSwallowedInASavepointThatIsKept(t *testing.T) {
	f := newFixture(t)
	tm := manage(t, f)
	err := tm.Run(t.Context(), func(ctx context.Context) error {
		f.exec(ctx, credit, 1, 1)
		assert.Error(t, tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
			_, _ = f.db.Exec(ctx, "select 1 / 0")
			return nil
		}))
		return nil
	})
	require.ErrorIs(t, err, xa.ErrRolledBack)
	requireCode(t, "22012", err)
	assert.Zero(t, f.balance(1))
}

func TestSavepointCommandsActOnTheWholeTransaction(t *testing.T) {
	f, other := newFixture(t), secondDatabase(t)
	require.NoError(t, manage(t, f, other).Run(t.Context(), func(ctx context.Context) error {
		both := func(amount int) {
			f.exec(ctx, credit, 1, amount)
			other.exec(ctx, credit, 1, amount)
		}
		both(1)
		f.exec(ctx, "SAVEPOINT a")
		both(100)
		f.exec(ctx, "savepoint A")
		f.exec(ctx, "release a") // the newer one
		tx, err := f.db.Begin(ctx)
		require.NoError(t, err)
		f.exec(ctx, "savepoint a")
		require.NoError(t, tx.Commit(ctx)) // takes that one with it
		_, err = f.db.Exec(ctx, "select 1 / 0")
		require.Error(t, err)
		tag, err := f.db.Exec(ctx, "rollback to savepoint a")
		require.NoError(t, err)
		assert.Equal(t, "ROLLBACK", tag.String())
		both(100)
		rows, _ := f.db.Query(ctx, `rollback to "a";`)
		require.False(t, rows.Next())
		require.NoError(t, rows.Err())
		both(2)
		return nil
	}))
	assert.Equal(t, []int{3, 3}, []int{f.balance(1), other.balance(1)})
}

func TestTransactionControlIsRefusedUnsent(t *testing.T) {
	base := newFixture(t)
	proxy, dsn := pgtest.Proxy(t, base.dsn)
	f := base.via(t, dsn, postgres.Config{})
	tm := manage(t, f)
	for _, text := range []string{
		"begin", "COMMIT", "end", "rollback", "prepare transaction 'x'", "select 1; commit", "savepoint a; select 1", "rollback to nowhere",
	} {
		for _, name := range []string{"Exec", "QueryRow", "batch unread"} {
			err := tm.Run(t.Context(), func(ctx context.Context) error {
				f.exec(ctx, credit, 1, 1)
				before := proxy.RoundTrips()
				assert.Error(t, ways[name](ctx, f.db, text))
				assert.Equal(t, before, proxy.RoundTrips(), "%s of %s", name, text)
				return nil
			})
			require.ErrorIs(t, err, xa.ErrRolledBack, "%s of %s", name, text)
		}
	}
	assert.Zero(t, f.balance(1))
}

func TestRequiresNewOnAnExhaustedPool(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, oneConnection)
	tm := manage(t, f)
	require.NoError(t, tm.Run(t.Context(), func(ctx context.Context) error {
		f.exec(ctx, credit, 1, 1)
		err := tm.RunWith(ctx, txm.Options{Propagation: txm.RequiresNew, Timeout: 200 * time.Millisecond}, func(ctx context.Context) error {
			return ways["Exec"](ctx, f.db, increment)
		})
		assert.ErrorIs(t, err, xa.ErrTimeout)
		assert.ErrorContains(t, err, "pool is exhausted")
		return nil
	}))
	assert.Equal(t, 1, f.balance(1))
}

func TestCancellationFreesLocksAndStopsLaterWork(t *testing.T) {
	f := newFixture(t)
	tm := manage(t, f)
	defer f.lockAccount(1)()
	parent, cancel := context.WithCancel(t.Context())
	defer cancel()
	ctx, err := tm.Begin(parent)
	require.NoError(t, err)
	f.exec(ctx, credit, 2, 1)
	straggler := context.WithoutCancel(ctx)
	blocked := inBackground(func() error { return ways["QueryRow"](straggler, f.db, increment) })
	f.awaitBlocked()
	cancel()
	err = f.await(blocked)
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorIs(t, err, xa.ErrTxDone)
	f.requireUnlocked(2)
	_, err = f.db.Exec(straggler, credit, 2, 1)
	require.ErrorIs(t, err, xa.ErrTxDone)
	require.ErrorIs(t, tm.Commit(straggler), xa.ErrRolledBack)
	assert.Zero(t, f.balance(2))
}

func TestManyWritersOfOneRowOnFewConnections(t *testing.T) {
	const writers, each = 8, 3
	base, other := newFixture(t), secondDatabase(t)
	bouncer := pgtest.Bouncer(t, base.dsn, 2)
	roomy := func(config *pgxpool.Config) { config.MaxConns = writers }
	for name, f := range map[string]*fixture{
		"one connection":              base.via(t, base.dsn, postgres.Config{}, oneConnection),
		"one connection, in TwoPhase": base.via(t, base.dsn, postgres.Config{Protocol: postgres.TwoPhase}, oneConnection),
		"PgBouncer":                   base.via(t, bouncer, postgres.Config{}, roomy),
		"PgBouncer, in TwoPhase":      base.via(t, bouncer, postgres.Config{Protocol: postgres.TwoPhase, Direct: pgtest.Pool(t, base.dsn, 2)}, roomy),
	} {
		t.Run(name, func(t *testing.T) {
			tm := manage(t, f, other)
			var group errgroup.Group
			for range writers * each {
				group.Go(func() error {
					return tm.Run(t.Context(), func(ctx context.Context) error {
						if err := ways["Exec"](ctx, f.db, increment); err != nil {
							return err
						}
						return ways["Exec"](ctx, other.db, increment)
					})
				})
			}
			require.NoError(t, group.Wait())
		})
	}
	assert.Equal(t, []int{4 * writers * each, 4 * writers * each}, []int{base.balance(1), other.balance(1)})
}

func TestSerializableTransactionsAreRetried(t *testing.T) {
	f := newFixture(t)
	tm, attempts := manage(t, f), 0
	require.NoError(t, tm.RunWith(t.Context(), txm.Options{Isolation: sql.LevelSerializable, Retries: 1}, func(ctx context.Context) error {
		f.exec(ctx, "select 1")
		if attempts++; attempts == 1 {
			f.admin("update account set balance = 10")
		}
		return ways["QueryRow"](ctx, f.db, increment)
	}))
	assert.Equal(t, []int{2, 11}, []int{attempts, f.balance(1)})
}
