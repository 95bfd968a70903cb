package postgres_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa/postgres"
)

func (f *fixture) insertRecords(run txid.Run, first, last int) {
	f.admin(fmt.Sprintf("insert into xacache_commits select '%s', seq, repeat('x', 300)::bytea from generate_series(%d, %d) seq", run.Owner(), first, last))
}

func TestHousekeepingBesideAnOldSnapshotDoesNotRereadDeletedRecords(t *testing.T) {
	t.Parallel()
	const batch = 2000
	f := fixtureOn(t, pgtest.Start(t, map[string]string{
		"shared_preload_libraries": "pg_stat_statements", "fsync": "off", "autovacuum": "off",
	}).DSN("postgres"))
	f.admin("create extension pg_stat_statements")
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin("analyze xacache_commits") // while it is empty
	dump, err := f.outside.BeginTx(t.Context(), pgx.TxOptions{IsoLevel: pgx.RepeatableRead})
	require.NoError(t, err)
	defer dump.Rollback(context.Background())
	_, err = dump.Exec(t.Context(), "select from account")
	require.NoError(t, err)

	buffers := func(work func()) int {
		f.admin("select pg_stat_statements_reset()")
		work()
		return f.count("select sum(shared_blks_hit + shared_blks_read)::int8 from pg_stat_statements where query like '%xacache_commits%'")
	}
	through := 0
	// grow returns the buffers for each batch, vacuums included, and then those of an idle trim and of a search for strays.
	grow := func(size int) (perBatch, idle, strays int) {
		batches := (size - through) / batch
		f.insertRecords(thisRun, through+1, size)
		perBatch = buffers(func() {
			for through < size {
				through += batch
				f.trim(thisRun, uint64(through), 1) // the first record stays parked
			}
		}) / batches
		idle = buffers(func() { f.trim(thisRun, uint64(through), 1) })
		strays = buffers(func() {
			_, err := f.extra.(participant.RosterTable).Strays(t.Context())
			require.NoError(t, err)
		})
		return perBatch, idle, strays
	}
	perBatch, idle, strays := grow(20_000)
	perBatchLater, idleLater, straysLater := grow(200_000)
	t.Logf("buffers after 20,000 and 200,000 records: %d and %d for a batch, %d and %d when idle, %d and %d for strays",
		perBatch, perBatchLater, idle, idleLater, strays, straysLater)
	assert.Less(t, perBatchLater, perBatch*3/2)
	assert.Less(t, idleLater, idle+10)
	assert.Less(t, straysLater, strays+10)
	assert.LessOrEqual(t, f.count("select vacuum_count::int from pg_stat_user_tables where relname = 'xacache_commits'"), 12)
	assert.Equal(t, []record{{Seq: 1}}, f.trim(thisRun, uint64(through)).Records)
	assert.Empty(t, f.records(thisRun).Records)
}

func TestStraysAreFoundOnEitherSideOfTheEnrolledOwners(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for _, node := range []txid.Node{1, 4, 5} {
		require.NoError(t, f.extra.Enroll(t.Context(), txid.Run{Node: node}))
	}
	for node := range txid.Node(7) {
		f.admin(fmt.Sprintf("insert into xacache_commits select '%v', seq, '%d' from generate_series(1, 2) seq", node, uint64(node)))
	}
	strays, err := f.extra.(participant.RosterTable).Strays(t.Context())
	require.NoError(t, err)
	assert.ElementsMatch(t, []record{{Data: []byte("0")}, {Data: []byte("2")}, {Data: []byte("3")}, {Data: []byte("6")}}, strays)
}

func TestHousekeepingOutlastsTheRolesStatementTimeout(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	require.NoError(t, base.extra.Enroll(t.Context(), thisRun))
	base.insertRecords(thisRun, 1, 2)
	base.admin(`create function dawdle() returns trigger language plpgsql as $$ begin perform pg_sleep(1.1); return old; end $$;
		create trigger dawdle before delete on xacache_commits for each row execute function dawdle()`)
	f := base.via(t, base.dsn, postgres.Config{}, withSetting("statement_timeout", "1s"))
	assert.Len(t, f.trim(thisRun, 1).Records, 1)
	require.NoError(t, f.extra.Retire(t.Context(), thisRun.Owner()))
}

func TestFailingTrimIsACondition(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	require.NoError(t, base.extra.Enroll(t.Context(), thisRun))
	role, login := base.newRole()
	proxy, dsn := pgtest.Proxy(t, base.dsn)
	f := base.via(t, dsn, postgres.Config{}, login)
	failure := func() error {
		require.Error(t, f.extra.Trim(t.Context(), thisRun.Owner(), 1, nil, func(page) error { return nil }))
		require.Len(t, f.extra.Conditions(), 1)
		return f.extra.Conditions()[0].Err
	}
	assert.True(t, health.IsForOperator(failure()))
	base.admin("grant all on xacache_commits, xacache_watermarks to " + role)
	f.trim(thisRun, 1)
	assert.Empty(t, f.extra.Conditions())
	proxy.Refuse()
	proxy.CutAll()
	assert.False(t, health.IsForOperator(failure()))
}

func TestDDLRunsAgainBesideAnOpenCommit(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for i, schema := range []string{"", `$body$ it's`} {
		name := pgx.Identifier{schema, sqlresource.RecordsTable}
		if schema == "" {
			name = name[1:]
		} else {
			f.admin("create schema " + name[:1].Sanitize())
		}
		f.admin(postgres.DDL(schema))
		require.Equal(t, i+1, f.count("select count(*) from pg_attribute where attname = 'data' and attstorage = 'e' and attrelid in "+
			"(select oid from pg_class where relname = 'xacache_commits')"))
		m := f.start()
		f.exec(m.ctx, "insert into "+name.Sanitize()+" values ('owner', 1, '')")
		f.admin("set local lock_timeout = '1s';" + postgres.DDL(schema))
		require.NoError(t, m.end().commit())
	}
}
