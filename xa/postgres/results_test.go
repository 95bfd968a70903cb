package postgres_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// overwrite is a query whose result replaces whatever the connection has in its buffers.
const overwrite = "select repeat('z', 40) as other, n from generate_series(1, 2000) n"

func TestBufferedRowsReadAsLiveOnesDo(t *testing.T) {
	const query = `select n, repeat(n::text, 3)::bytea as bytes, null::text as nothing, array[n] as list, '1/2'::pg_lsn as unknown
		from generate_series(1, $1::int) n`
	type record struct {
		N       int
		Bytes   []byte
		Nothing *string
		List    []int
		Unknown string
	}
	everyWay(t, func(f *fixture) {
		m := f.start()
		read := func(interrupt func()) (seen []any) {
			rows, err := f.db.Query(m.ctx, query, 500)
			require.NoError(f, err)
			fields := rows.FieldDescriptions()
			for i := 0; rows.Next(); i++ {
				var borrowed pgtype.DriverBytes
				require.NoError(f, rows.Scan(nil, &borrowed, nil, nil, nil))
				raw := rows.RawValues()
				if i == 1 {
					interrupt()
				}
				values, err := rows.Values()
				require.NoError(f, err)
				whole, err := pgx.RowToStructByName[record](rows)
				require.NoError(f, err)
				seen = append(seen, string(borrowed), string(raw[1]), values, whole)
			}
			require.NoError(f, rows.Err())
			return append(seen, fields[0].Name, rows.CommandTag().String())
		}
		assert.Equal(f, read(func() {}), read(func() {
			require.NoError(f, f.db.QueryRow(m.ctx, overwrite).Scan(nil, nil))
		}))
		require.NoError(f, m.rollback())
	})
}

func TestBufferedRowsEndWithTheirError(t *testing.T) {
	f := newFixture(t)
	m := f.start()
	rows, err := f.db.Query(m.ctx, "select 6 / (3 - n) from generate_series(1, 5) n")
	require.NoError(t, err)
	_, err = f.db.Exec(m.ctx, credit, 1, 1)
	requireCode(t, "25P02", err)
	var quotients []int
	var quotient int
	_, err = pgx.ForEachRow(rows, []any{&quotient}, func() error {
		quotients = append(quotients, quotient)
		return nil
	})
	assert.Equal(t, []int{3, 6}, quotients)
	requireCode(t, "22012", err)
	requireCode(t, "22012", m.end().commit())
}

func TestStatementsAndSavepointsInsideARowsLoop(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, manage(t, f).Run(t.Context(), func(ctx context.Context) error {
		rows, _ := f.db.Query(ctx, "select id from account for update")
		var id int
		_, err := pgx.ForEachRow(rows, []any{&id}, func() error {
			return pgx.BeginFunc(ctx, f.db, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, credit, id, id)
				return err
			})
		})
		return err
	}))
	assert.Equal(t, []int{1, 2}, []int{f.balance(1), f.balance(2)})
}

func TestStatementsUnderAnOpenBatch(t *testing.T) {
	everyWay(t, func(f *fixture) {
		m, batch := f.start(), new(pgx.Batch)
		var seen []int
		batch.Queue("select generate_series(1, 2)").Query(func(rows pgx.Rows) error {
			var id int
			_, err := pgx.ForEachRow(rows, []any{&id}, func() error {
				seen = append(seen, id)
				_, err := f.db.Exec(m.ctx, credit, id, 10)
				return err
			})
			return err
		})
		batch.Queue(credit, 1, 1)
		batch.Queue("select balance from account where id = 1").QueryRow(func(row pgx.Row) error {
			seen = append(seen, 0)
			return row.Scan(&seen[len(seen)-1])
		})
		require.NoError(f, f.db.SendBatch(m.ctx, batch).Close())
		assert.Equal(f, []int{1, 2, 1}, seen)
		require.NoError(f, m.end().commit())
		assert.Equal(f, []int{11, 10}, []int{f.balance(1), f.balance(2)})

		m, batch = f.start(), new(pgx.Batch)
		batch.Queue(credit, 1, 1)
		batch.Queue("insert into account values (1, 0)")
		batch.Queue("select 1").QueryRow(func(pgx.Row) error { panic("a callback ran after a failure") })
		results := f.db.SendBatch(m.ctx, batch)
		_, err := f.db.Exec(m.ctx, "select 1")
		requireCode(f, "25P02", err)
		tag, err := results.Exec()
		require.NoError(f, err)
		assert.EqualValues(f, 1, tag.RowsAffected())
		requireCode(f, "23505", results.Close())
		require.NoError(f, m.rollback())
	})
}

func TestACommitIsRefusedBeforeABatchsCallbacksHaveRun(t *testing.T) {
	f := newFixture(t)
	m, batch := f.start(), batchOf(increment)
	batch.QueuedQueries[0].QueryRow(func(pgx.Row) error { return errors.New("the balance is wrong") })
	results := f.db.SendBatch(m.ctx, batch)
	defer results.Close()
	err := m.end().commit()
	require.ErrorIs(t, err, xa.ErrRolledBack)
	assert.ErrorContains(t, err, "callbacks have not run")
	assert.Zero(t, f.balance(1))
}

func TestTheSourceOfACopy(t *testing.T) {
	f := newFixture(t)
	m, table, columns := f.start(), pgx.Identifier{"account"}, []string{"id", "balance"}
	rows, _ := f.db.Query(m.ctx, "select n, n from generate_series(3, 1000) n")
	copied, err := f.db.CopyFrom(m.ctx, table, columns, rows)
	require.NoError(t, err, "may be rows of the same transaction")
	assert.EqualValues(t, 998, copied)

	_, err = f.db.CopyFrom(m.ctx, table, columns, pgx.CopyFromFunc(func() ([]any, error) {
		return nil, f.db.QueryRow(m.ctx, "select 1").Scan(nil)
	}))
	assert.ErrorContains(t, err, "run its queries before CopyFrom")
	require.NoError(t, m.rollback())
}

// The race detector is the judge. An enum's codec keeps state, and so does a connection's map of types.
func TestGoroutinesDecodeBufferedAndLiveRowsTogether(t *testing.T) {
	base := newFixture(t)
	base.admin(`do $$ begin execute (select format('create type label as enum (%s)', string_agg(quote_literal(n), ','))
		from generate_series(1, 300) n); end $$`)
	f := base.via(t, base.dsn, postgres.Config{}, func(config *pgxpool.Config) {
		config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			label, err := conn.LoadType(ctx, "label")
			if err == nil {
				conn.TypeMap().RegisterType(label)
			}
			return err
		}
	})
	m := f.start()
	var group errgroup.Group
	for range 4 {
		rows, _ := f.db.Query(m.ctx, "select unnest(enum_range(null::label))")
		defer rows.Close()
		group.Go(func() error {
			count := 0
			for ; rows.Next(); count++ {
				if _, err := rows.Values(); err != nil {
					return err
				}
			}
			assert.Equal(t, 300, count)
			return errors.Join(rows.Err(), ways["QueryRow"](m.ctx, f.db, increment))
		})
	}
	require.NoError(t, group.Wait())
	require.NoError(t, m.end().commit())
	assert.Equal(t, 4, f.balance(1))
}

func TestResultsTooLargeToBuffer(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	m := f.start()
	f.exec(m.ctx, credit, 1, 1)
	rows, err := f.db.Query(m.ctx, "select n, repeat('x', 1 << 20) from generate_series(1, 70) n")
	require.NoError(t, err)
	defer rows.Close()
	_, err = f.db.Exec(m.ctx, credit, 1, 1)
	require.ErrorContains(t, err, "more than 64 MiB")
	require.ErrorContains(t, err, "still open")

	for want := 1; want <= 70; want++ {
		var n int
		require.True(t, rows.Next())
		require.NoError(t, rows.Scan(&n, nil))
		require.Equal(t, want, n)
	}
	f.exec(m.ctx, credit, 1, 1)
	require.False(t, rows.Next())
	require.NoError(t, rows.Err())
	require.NoError(t, m.end().commit())
	assert.Equal(t, 2, f.balance(1))
}
