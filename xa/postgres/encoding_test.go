package postgres_test

import (
	"crypto/rand"
	"maps"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestOwnSQLIgnoresEncodingsAndOutputFormats(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{"fsync": "off", "max_prepared_transactions": "10"})
	admin := pgtest.Pool(t, server.DSN("postgres"), 1)
	formats := func(config *pgxpool.Config) {
		maps.Copy(config.ConnConfig.RuntimeParams, map[string]string{
			"bytea_output": "escape", "standard_conforming_strings": "off", "backslash_quote": "off", "DateStyle": "German",
			"IntervalStyle": "sql_standard", "search_path": "pg_temp, public", "quote_all_identifiers": "on", "array_nulls": "off",
		})
	}
	for database, clients := range map[string][]string{"UTF8": {"UTF8", "LATIN1", "SJIS"}, "LATIN1": {"LATIN1", "UTF8"}, "SQL_ASCII": {"UTF8"}} {
		for _, client := range clients {
			t.Run(database+" read as "+client, func(t *testing.T) {
				name := "db" + strings.ToLower(rand.Text())
				_, err := admin.Exec(t.Context(), "create database "+name+" template template0 locale 'C' encoding '"+database+"'")
				require.NoError(t, err)
				base := fixtureOn(t, server.DSN(name))
				f := base.via(t, base.dsn, postgres.Config{Schema: `café\'`}, formats, withSetting("client_encoding", client))
				require.NoError(t, f.extra.FenceEarlierRuns(t.Context(), thisRun))
				exerciseRecords(f)

				// The branch's session reads the schema's name otherwise than the one that created it.
				m := f.start()
				f.exec(m.ctx, "set local client_encoding = 'LATIN1'")
				f.exec(m.ctx, credit, 2, 1)
				require.NoError(t, votes["CommitLast"](m.end()))

				m = f.credited().prepare()
				if database == "UTF8" {
					base.admin("begin; prepare transaction 'Ж" + name + "'") // another program's, which LATIN1 cannot spell
				}
				listed, err := f.db.Recover(t.Context())
				require.NoError(t, err)
				assert.Equal(t, []xa.Xid{m.xid}, listed)
				require.NoError(t, m.rollback())
			})
		}
	}
}
