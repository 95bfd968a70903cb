package sqlxa_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/mysqlrules"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func acceptPage(participant.Page) error { return nil }

func (s *site) insertRecords(t *testing.T, owner string, first, last int) {
	for ; first <= last; first += 10_000 {
		var rows []string
		for seq := first; seq <= min(last, first+9999); seq++ {
			rows = append(rows, fmt.Sprintf("('%s', %d, 'data')", owner, seq))
		}
		exec(t, t.Context(), s.witness, "insert into xacache_commits values "+strings.Join(rows, ","))
	}
}

func TestIdleTimeoutBeforeACommitIsARollback(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db, xid := s.open(t, sqlxa.Config{}), newXid(t)
		work(t, db, xid, `update account set balance = 1`, pick(s, `set wait_timeout = 1`, `set idle_in_transaction_session_timeout = 1`))
		s.requireUnlocked(t)
		require.ErrorIs(t, db.Commit(t.Context(), xid, true), xa.ErrRolledBack)
		assert.Equal(t, []int64{0, 0, 0, 0}, s.balances(t))
	})
}

func TestOldTransactionsAskForTheTimeLimitOnce(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db := s.open(t, sqlxa.Config{})
		questions := s.sent(pick(s, "least(@@wait_timeout", "select (1000 * extract"))
		for range 2 {
			xid := newXid(t)
			work(t, db, xid, `update account set balance = balance + 1`, pick(s, `do sleep(1)`, `select pg_sleep(1)`))
			require.NoError(t, db.Commit(t.Context(), xid, true))
		}
		assert.Equal(t, 1, questions())
	})
}

func TestAnonymousRunKeepsToTheSessionsOfItsFirstLook(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db := s.open(t, sqlxa.Config{Name: rand.Text()})
		_, database := participant.Of(db)
		starting := txid.Run{Node: 1 << 40, Number: 2, Anonymous: true}
		first, later := txid.ID{Node: starting.Node, Run: 1}.Branch(db.Name()), txid.ID{Node: starting.Node, Run: 1, Serial: 1}.Branch(db.Name())
		work(t, db, first, `update account set balance = 1 where id = 1`)
		looks := s.sent(pick(s, "is_used_lock", "virtualtransaction in"))
		attempt, giveUp := context.WithCancel(t.Context())
		defer giveUp()
		waited := make(chan error, 1)
		go func() { waited <- database.FenceEarlierRuns(attempt, starting) }()
		await(t, func() bool { return looks() > pick(s, 1, 0) }) // a later look has begun
		giveUp()
		require.Error(t, <-waited)

		work(t, db, later, `update account set balance = 1 where id = 2`)
		require.NoError(t, db.Commit(t.Context(), first, true))
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		require.NoError(t, database.FenceEarlierRuns(ctx, starting))
		require.NoError(t, db.Commit(t.Context(), later, true))
	})
}

func TestRecordsThatAnAnonymousRunAbandonedInBulkAreLeftToTrim(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		_, table := participant.Of(s.open(t, sqlxa.Config{}))
		dead, live := txid.Run{Node: 1, Number: 1, Anonymous: true}, txid.Run{Node: 1, Number: 2, Anonymous: true}
		require.NoError(t, table.Enroll(t.Context(), dead))
		s.insertRecords(t, dead.Owner(), 1, sqlresource.FewRecords+1)
		exec(t, t.Context(), s.witness, `update xacache_watermarks set trimmed_at = '2020-01-01'`)
		require.NoError(t, table.Enroll(t.Context(), live))
		assert.EqualValues(t, sqlresource.FewRecords+1, number(t, t.Context(), s.witness, `select count(*) from xacache_commits`))
		require.NoError(t, table.Trim(t.Context(), live.Owner(), 0, nil, acceptPage))
		assert.Zero(t, number(t, t.Context(), s.witness, `select count(*) from xacache_commits`))
		assert.EqualValues(t, 1, number(t, t.Context(), s.witness, `select count(*) from xacache_watermarks`))

		exec(t, t.Context(), s.witness, `drop table xacache_commits`)
		assert.True(t, health.IsForOperator(table.Trim(t.Context(), live.Owner(), 0, nil, acceptPage)))
		assert.Len(t, table.Conditions(), 1)
	})
}

func TestDDLRunsAgainBesideAnOpenCommit(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		migrate := func() { // as a tool does that splits the script at the ends of lines
			for statement := range strings.SplitSeq(strings.TrimSuffix(pick(s, mysqlrules.DDL, pgrules.DDL)(""), ";\n"), ";\n") {
				exec(t, ctx, s.witness, statement)
			}
		}
		migrate()
		db, xid := s.open(t, sqlxa.Config{}), newXid(t)
		work(t, db, xid, `insert into xacache_commits values ('owner', 1, 'data')`, `insert into xacache_watermarks values ('owner', 1, false, now())`)
		migrate()
		require.NoError(t, db.Commit(ctx, xid, true))
	})
}

func TestMySQLTrimBesideAnOldSnapshotDoesNotRereadDeletedRecords(t *testing.T) {
	t.Parallel()
	const batch = 2000
	s := mariaSite(t, mariatest.DatabaseOn(t, mariatest.Start(t)))
	_, table := participant.Of(s.open(t, sqlxa.Config{}))
	ctx, run := t.Context(), txid.Run{Node: 1}
	require.NoError(t, table.Enroll(ctx, run))
	exec(t, ctx, s.witness, `alter table xacache_commits stats_auto_recalc = 0`) // which would read pages meanwhile
	dump, err := s.witness.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
	require.NoError(t, err)
	defer dump.Rollback()
	number(t, ctx, dump, `select count(*) from account`)

	through := 0
	pages := func() int {
		read := func() (n int) {
			require.NoError(t, s.witness.QueryRowContext(ctx, `show global status like 'Innodb_buffer_pool_read_requests'`).Scan(new(string), &n))
			return n
		}
		before := read()
		require.NoError(t, table.Trim(ctx, run.Owner(), uint64(through), []uint64{1}, acceptPage))
		return read() - before
	}
	grow := func(size int) (lastBatch, idle int) {
		s.insertRecords(t, run.Owner(), through+1, size)
		for through < size {
			through += batch
			lastBatch = pages()
		}
		return lastBatch, min(pages(), pages(), pages()) // the server's own threads read pages too
	}
	lastBatch, idle := grow(8000)
	lastBatchLater, idleLater := grow(80_000)
	t.Logf("pages after 8,000 and 80,000 records: %d and %d for a batch, %d and %d when idle", lastBatch, lastBatchLater, idle, idleLater)
	assert.Less(t, lastBatchLater, 2*lastBatch)
	assert.Less(t, idleLater, idle+20)
	require.NoError(t, table.Trim(ctx, run.Owner(), uint64(through), nil, acceptPage))
	assert.Zero(t, number(t, ctx, s.witness, `select count(*) from xacache_commits`))
}

func TestMySQLRecordsUnderAnyCharacterSetModeAndTimeLimit(t *testing.T) {
	t.Parallel()
	for name, params := range map[string]map[string]string{
		"gbk":     {"character_set_client": "gbk", "character_set_connection": "gbk", "character_set_results": "gbk"},
		"mixed":   {"character_set_client": "latin1", "character_set_connection": "utf16", "character_set_results": "binary"},
		"modes":   {"sql_mode": "'ANSI_QUOTES,NO_BACKSLASH_ESCAPES,HIGH_NOT_PRECEDENCE,ONLY_FULL_GROUP_BY" + byVendor(",EMPTY_STRING_IS_NULL'", "'")},
		"limited": {byVendor("max_statement_time", "max_execution_time"): byVendor("1", "1000")},
	} {
		t.Run(name, func(t *testing.T) {
			config := mariatest.Database(t)
			s := mariaSite(t, config)
			config.Params = params
			s.connector = mariatest.Connector(t, config)
			db, ctx, run := s.open(t, sqlxa.Config{Name: rand.Text()}), t.Context(), txid.Run{Node: 5, Number: 1, Anonymous: true}
			_, database := participant.Of(db)
			require.NoError(t, database.FenceEarlierRuns(ctx, run))
			require.NoError(t, database.Enroll(ctx, run))
			if name == "limited" {
				exec(t, ctx, s.witness, `create trigger dawdle before delete on xacache_commits for each row do sleep(0.6)`)
			}
			records := []participant.Record{{Seq: 1, Data: []byte{}}, {Seq: 2, Data: []byte("\xbf\\'\x00é")}}
			for _, record := range records {
				xid := newXid(t)
				work(t, db, xid, `select 1`, `update account set balance = balance + 1 where id = 1`)
				require.NoError(t, database.CommitLast(ctx, xid, run.Owner(), &record))
			}
			page, err := database.ReadRecords(ctx, run.Owner(), 0, 9)
			require.NoError(t, err)
			assert.Equal(t, records, page.Records)
			require.NoError(t, database.Trim(ctx, run.Owner(), 2, nil, acceptPage))

			xid := newXid(t)
			work(t, db, xid, `update account set balance = 1 where id = 3`)
			require.NoError(t, database.Fence(ctx, xid))
			require.Error(t, db.Commit(ctx, xid, true))

			xid = newXid(t)
			prepare(t, db, xid, `update account set balance = 1 where id = 2`)
			database.Abandon(xid)
			require.NoError(t, db.Commit(ctx, xid, false))
			assert.Equal(t, []int64{2, 1, 0, 0}, s.balances(t))
		})
	}
}

func TestPostgresLoginThatActsAsItsGroupFencesAndPrepares(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Database(t)
	config, err := pgx.ParseConfig(dsn)
	require.NoError(t, err)
	config.User, config.Password = "login_"+config.Database, "secret"
	s := newSite(t, sqlxa.Postgres, nil, stdlib.GetConnector(*config), pgxConnector(t, dsn))
	exec(t, t.Context(), s.witness, fmt.Sprintf(`create role %[1]s_group; grant all on account to %[1]s_group;
		create role %[1]s login password 'secret' in role %[1]s_group; alter role %[1]s set role = %[1]s_group`, config.User))
	db, fenced, prepared := s.open(t, sqlxa.Config{}), newXid(t), newXid(t)
	_, database := participant.Of(db)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	work(t, db, fenced, `update account set balance = 1 where id = 1`)
	require.NoError(t, database.Fence(ctx, fenced))
	require.Error(t, db.Commit(ctx, fenced, true))

	prepare(t, db, prepared, `set local role none`, `update account set balance = 1 where id = 2`)
	database.Abandon(prepared)
	require.NoError(t, db.Commit(ctx, prepared, false))
	assert.Equal(t, []int64{0, 1, 0, 0}, s.balances(t))
}
