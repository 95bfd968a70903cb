package sqlxa_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestStatementsAndSavepointsInsideARowsLoop(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		for name, in := range map[string]scope{"the handle": onPool, "an sql.Tx": inTx} {
			require.NoError(t, a.managed(in)(t.Context(), a.sql, func(ctx context.Context, on session) error {
				stmt, err := on.PrepareContext(ctx, `select id, concat('no. ', id) from account order by id`)
				require.NoError(t, err)
				rows, err := stmt.QueryContext(ctx)
				require.NoError(t, err)
				require.NoError(t, stmt.Close())
				defer rows.Close()
				var labels []string
				for rows.Next() {
					var id int64
					var label sql.RawBytes
					require.NoError(t, rows.Scan(&id, &label))
					require.NoError(t, a.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
						_, err := on.ExecContext(ctx, s.addSQL(), 1, id)
						return err
					}))
					labels = append(labels, string(label))
					if id == 1 {
						require.True(t, rows.Next())
						types, err := rows.ColumnTypes()
						require.NoError(t, err)
						assert.Equal(t, pick(s, "BIGINT", "INT8"), types[0].DatabaseTypeName())
					}
				}
				assert.Equal(t, []string{"no. 1", "no. 3", "no. 4"}, labels)
				return rows.Err()
			}), name)
		}
		assert.Equal(t, []int64{2, 0, 2, 2}, s.balances(t))
	})
}

func TestBufferedResultSetsEndWithTheirError(t *testing.T) {
	t.Parallel()
	s := mariaSite(t, mariatest.Database(t))
	a := s.start(t, sqlxa.Config{})
	exec(t, t.Context(), s.witness, `create procedure report() begin
		select id from account order by id; select 'x' as letter; signal sqlstate '45000' set message_text = 'out of ink'; end`)
	require.NoError(t, a.run(t, func(ctx context.Context) {
		rows, err := a.sql.QueryContext(ctx, `call report()`)
		require.NoError(t, err)
		defer rows.Close()
		require.True(t, rows.Next())
		require.NoError(t, a.credit(ctx, a.sql, 1))

		require.True(t, rows.NextResultSet())
		columns, err := rows.Columns()
		require.NoError(t, err)
		assert.Equal(t, []string{"letter"}, columns)
		var letter string
		require.True(t, rows.Next())
		require.NoError(t, rows.Scan(&letter))
		assert.Equal(t, "x", letter)
		assert.False(t, rows.Next() || rows.NextResultSet())
		assert.ErrorContains(t, rows.Err(), "out of ink")
	}))
	a.requireBalances(t, 1, 0, 0, 0)
}

func TestCommitUnderOpenRows(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		ctx := a.begin(t, txm.Options{})
		require.NoError(t, a.credit(ctx, a.sql, 1))
		rows, err := a.sql.QueryContext(ctx, `select id from account`)
		require.NoError(t, err)
		defer rows.Close()
		require.NoError(t, a.tm.Commit(ctx))
		assert.False(t, rows.Next())
		assert.ErrorIs(t, rows.Err(), xa.ErrTxDone)
		a.requireBalances(t, 1, 0, 0, 0)
	})
}

func TestRowsTooLargeToBufferFailTheStatementAndStayWhole(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		ctx := a.begin(t, txm.Options{Timeout: 10 * patience})
		rows, err := a.sql.QueryContext(ctx, `select repeat('x', 1100000) from account a, account b, account c`)
		require.NoError(t, err)
		defer rows.Close()
		require.ErrorContains(t, a.credit(ctx, a.sql, 1), "more than 64 MiB")

		count := 0
		for ; rows.Next(); count++ {
			var text sql.RawBytes
			require.NoError(t, rows.Scan(&text))
			require.Len(t, text, 1100000)
		}
		require.NoError(t, rows.Err())
		assert.Equal(t, 64, count)

		rows, err = a.sql.QueryContext(ctx, `select id from account`)
		require.NoError(t, err)
		defer rows.Close()
		require.NoError(t, a.credit(ctx, a.sql, 2), "rows that have been read no longer count")
		require.NoError(t, a.tm.Commit(ctx))
		a.requireBalances(t, 0, 1, 0, 0)
	})
}
