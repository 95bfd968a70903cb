package feed

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
)

// The tables are large, and every snapshot has a transaction open that is older than all their rows.
func TestStatementsReadOnlyTheRowsThatTheyNeed(t *testing.T) {
	const (
		fill = `insert into xacache_changes (txid, marks, data) select n::text::xid8, array[-n], '' from generate_series(10, 100000) as n;
insert into xacache_values select n::text::xid8, now(), now() + '1 day', 1, 1, 1, n, 1, '5:100001:5', array[n, 0], '', '', '', ''
from generate_series(95000, 100000) as n;
insert into xacache_ticks values (1, now(), 1, 'xacache_ticks'::regclass, '1:1:', '1:1:', '1:1:')`
		rowsRead = `select sum(seq_tup_read + idx_tup_fetch)::int8 from pg_stat_xact_user_tables`
		recent   = "5:99990:5,99980"
		few      = 500
	)
	ctx, sql, manager := t.Context(), schemaNamed("public").statements(), []byte{}
	conn, err := pgx.Connect(ctx, pgtest.Database(t))
	require.NoError(t, err)
	defer conn.Close(ctx)
	exec := func(text string, args ...any) {
		_, err := conn.Exec(ctx, text, args...)
		require.NoError(t, err)
	}
	check := func(state string) {
		for _, plans := range []string{"force_generic_plan", "force_custom_plan"} {
			for name, c := range map[string]struct {
				most int
				sql  string
				args []any
			}{
				"a poll":              {few, sql.changes, []any{manager, 1, recent}},
				"a page of a backlog": {pageRows + few, sql.changes, []any{manager, 1, "5:20000:5"}},
				"the held changes":    {few, sql.held, []any{manager, 1}},
				"the notices":         {few, sql.notices, []any{manager, 1, recent}},
				"the plan of a sweep": {few, sql.plan, []any{0, 0, 1, 1, 0, 100}},
				"a sweep":             {few, sql.sweep, []any{1, 1, recent, "5:100001:5", "5:100:5", "5:100:5", "5:120:5", "5:200:5", 120, 100, 1, 1, 0, 1}},
				"a pull":              {few, sql.pull, []any{"{97000}", manager, manager}},
			} {
				var before, after int
				exec("begin; set local plan_cache_mode = " + plans)
				exec(ownSettings, "0")
				if c.sql != sql.sweep && c.sql != sql.pull {
					exec(sql.head)
				}
				require.NoError(t, conn.QueryRow(ctx, rowsRead).Scan(&before))
				exec(c.sql, c.args...)
				require.NoError(t, conn.QueryRow(ctx, rowsRead).Scan(&after))
				exec("rollback")
				assert.LessOrEqual(t, after-before, c.most, "%s, with %s and %s", name, state, plans)
			}
		}
	}
	exec(DDL("public") + "alter table xacache_changes set (autovacuum_enabled = off); alter table xacache_values set (autovacuum_enabled = off)")
	check("empty tables")
	exec(fill)
	check("no statistics")
	exec("analyze")
	check("statistics")
}
