package sqlxa_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func sharedMaria(t *testing.T) *site {
	t.Parallel()
	return mariaSite(t, mariatest.Database(t))
}

// createUser makes a user with no privileges, and has config log in as that.
func (s *site) createUser(t *testing.T, config *mysql.Config) {
	config.User, config.Passwd = "user_"+config.DBName, rand.Text()
	exec(t, t.Context(), s.witness, fmt.Sprintf(`create user %s identified by '%s'`, config.User, config.Passwd))
}

func TestMySQLRefusesImplicitCommits(t *testing.T) {
	a := sharedMaria(t).start(t, sqlxa.Config{})
	ctx := a.begin(t, txm.Options{})
	require.NoError(t, a.credit(ctx, a.sql, 1))
	exec(t, ctx, a.sql, `prepare hidden from 'commit'`)
	texts := []string{`create table t (i int)`, `truncate account`, `lock tables account write`, `analyze table account`, `execute hidden`}
	for _, text := range append(texts, byVendor([]string{`execute immediate 'commit'`}, nil)...) {
		_, err := a.sql.ExecContext(ctx, text)
		assert.ErrorContains(t, err, "commits implicitly", text)
	}
	require.NoError(t, a.tm.Rollback(ctx))
	a.requireBalances(t, 0, 0, 0, 0)
}

func TestMySQLTemporaryTablesNeedABranchThatStaysAttached(t *testing.T) {
	a := sharedMaria(t).start(t, sqlxa.Config{MaxOpenConns: 1, Protocol: sqlxa.TwoPhase})
	create := func(ctx context.Context) error {
		_, err := a.sql.ExecContext(ctx, `create temporary table scratch (i int)`)
		return errors.Join(err, a.credit(ctx, a.sql, 1))
	}
	if number(t, t.Context(), a.sql, `select 0 /*!80029 + @@xa_detach_on_prepare */`) == 1 {
		require.ErrorContains(t, a.tm.Run(t.Context(), create), "xa_detach_on_prepare")
		exec(t, t.Context(), a.sql, `set xa_detach_on_prepare = off`)
	}
	require.NoError(t, a.tm.Run(t.Context(), create))
	a.requireBalances(t, 1, 0, 0, 0)
}

func TestMySQLResultSets(t *testing.T) {
	a := sharedMaria(t).start(t, sqlxa.Config{})
	exec(t, t.Context(), a.witness, `create procedure two() begin select 1 as a; select 2 as b, 3 as c; end`)
	require.NoError(t, a.run(t, func(ctx context.Context) {
		rows, err := a.sql.QueryContext(ctx, `call two()`)
		require.NoError(t, err)
		defer rows.Close()
		var x, y, z int
		require.True(t, rows.Next())
		require.NoError(t, rows.Scan(&x))
		require.False(t, rows.Next())
		require.True(t, rows.NextResultSet())
		require.True(t, rows.Next())
		require.NoError(t, rows.Scan(&y, &z))
		require.False(t, rows.NextResultSet())
		require.NoError(t, rows.Err())
		assert.Equal(t, []int{1, 2, 3}, []int{x, y, z})
	}))
}

// timeOutOnALock credits account 1, and then ignores a lock wait timeout on account 2.
func timeOutOnALock(t *testing.T, a *app, option string) error {
	holder, err := a.witness.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	defer holder.Rollback()
	exec(t, t.Context(), holder, a.addSQL(), 1, 2)
	return a.run(t, func(ctx context.Context) {
		require.NoError(t, a.credit(ctx, a.sql, 1))
		exec(t, ctx, a.sql, `set innodb_lock_wait_timeout = 1`)
		_, err := a.sql.ExecContext(ctx, `select * from account where id = 2 for update `+option)
		assert.ErrorIs(t, err, xa.ErrConflict)
	})
}

func TestMySQLLockWaitTimeoutUndoesOneStatement(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]string{"waiting": "", "not waiting": "nowait"} {
		t.Run(name, func(t *testing.T) {
			a := sharedMaria(t).start(t, sqlxa.Config{})
			require.NoError(t, timeOutOnALock(t, a, option))
			a.requireBalances(t, 1, 0, 0, 0)
		})
	}
}

func TestMySQLSessionDefaultsDoNotMatter(t *testing.T) {
	t.Parallel()
	config := mariatest.Database(t)
	s := mariaSite(t, config)
	config.Params = map[string]string{"autocommit": "0", "sql_mode": "'ANSI,NO_BACKSLASH_ESCAPES'", "sql_select_limit": "0", "completion_type": "0"}
	s.connector = mariatest.Connector(t, config)
	for _, protocol := range []sqlxa.Protocol{sqlxa.Auto, sqlxa.TwoPhase} {
		exec(t, t.Context(), s.witness, `update account set balance = 0`)
		a := s.start(t, sqlxa.Config{Protocol: protocol})
		require.NoError(t, a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, 1) }))
		assert.Equal(t, 1, a.db.Stats().Idle, "the connection is fit for reuse")
		a.requireBalances(t, 1, 0, 0, 0)
	}
	await(t, func() bool { return number(t, t.Context(), s.witness, `select count(*) from xacache_commits`) == 0 })
}

func TestMySQLBranchAttachedToAnotherSession(t *testing.T) {
	s := sharedMaria(t)
	db, ctx := s.open(t, sqlxa.Config{}), t.Context()

	t.Run("of ours, which is ended", func(t *testing.T) {
		xid := newXid(t)
		prepare(t, s.open(t, sqlxa.Config{}), xid, `update account set balance = 1 where id = 1`)
		require.NoError(t, db.Commit(ctx, xid, false))
		assert.Equal(t, []int64{1, 0, 0, 0}, s.balances(t))
	})

	t.Run("of another program, which is waited for", func(t *testing.T) {
		name := rand.Text()
		xid, err := xa.NewXid(1, name, "")
		require.NoError(t, err)
		conn, err := s.witness.Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		exec(t, ctx, conn, `set @unused = 0 /*!80029 , xa_detach_on_prepare = off */`) // MariaDB skips MySQL 8's comments
		for statement := range strings.SplitSeq(fmt.Sprintf(`xa start '%s'; delete from account; xa end '%[1]s'; xa prepare '%[1]s'`, name), ";") {
			exec(t, ctx, conn, statement)
		}
		assert.Equal(t, xa.Retry, xa.CodeOf(db.Rollback(ctx, xid)))
		exec(t, ctx, conn, `xa rollback '`+name+`'`)
		assert.Equal(t, xa.UnknownXid, xa.CodeOf(db.Rollback(ctx, xid)))
	})
}

// MariaDB loses an XA COMMIT that comes just as the branch's session ends. That moment cannot be forced, so
// this checks that the resource looks for it.
func TestMySQLWaitsForTheHandoverOnceForAllBranches(t *testing.T) {
	s := sharedMaria(t)
	dead, db := s.open(t, sqlxa.Config{}), s.open(t, sqlxa.Config{})
	_, database := participant.Of(db)
	xids := []xa.Xid{newXid(t), newXid(t), newXid(t)}
	for i, xid := range xids {
		prepare(t, dead, xid, fmt.Sprint(`update account set balance = 1 where id = `, i+1))
		require.NoError(t, database.Fence(t.Context(), xid))
	}
	looks := s.sent("innodb_trx")
	require.NoError(t, db.Commit(t.Context(), xids[0], false))
	first := looks()
	assert.Positive(t, first)
	for _, xid := range xids[1:] {
		require.NoError(t, db.Commit(t.Context(), xid, false))
	}
	assert.Equal(t, first, looks())
	assert.Equal(t, []int64{1, 1, 1, 0}, s.balances(t))
}

func TestMySQLBranchesThatChangedNothing(t *testing.T) {
	s := sharedMaria(t)
	db := s.open(t, sqlxa.Config{})
	reader := newXid(t)
	work(t, db, reader, `select * from account`)
	vote, err := db.Prepare(t.Context(), reader)
	require.NoError(t, err)
	assert.Equal(t, xa.VoteReadOnly, vote)

	// MariaDB rolls this one back when its session ends, and says so at the commit.
	idle := newXid(t)
	prepare(t, db, idle, `update account set balance = 1 where id = 99`)
	_, database := participant.Of(db)
	database.Abandon(idle)
	assert.Zero(t, db.Stats().OpenConnections, "a connection with a branch attached is closed")
	assert.NoError(t, db.Commit(t.Context(), idle, false))
}

func TestMySQLLostSecondPhaseIsNoHeuristic(t *testing.T) {
	a := sharedMaria(t).start(t, sqlxa.Config{Protocol: sqlxa.TwoPhase})
	for i, action := range []cutproxy.Action{cutproxy.CutBefore, cutproxy.CutAfter, cutproxy.Hold} {
		trap := a.proxy.Arm(cutproxy.Rule{Action: action, Match: cutproxy.Contains("xa commit")})
		require.NoError(t, a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, int64(i+1)) }))
		require.True(t, trap.HasFired())
	}
	a.requireBalances(t, 1, 1, 1, 0)
}

func TestMySQLFindsAFreeSlotAndLeavesNoLockThatFences(t *testing.T) {
	s := sharedMaria(t)
	db := s.open(t, sqlxa.Config{Name: rand.Text(), MaxOpenConns: 1})
	_, database := participant.Of(db)
	var prefix string
	s.proxy.Arm(cutproxy.Rule{Match: func(message []byte) bool {
		if _, name, found := strings.Cut(string(message), "do release_lock(_utf8mb4'"); found && prefix == "" {
			prefix, _, _ = strings.Cut(name, "'")
			prefix = prefix[:strings.LastIndex(prefix, ".")+1]
		}
		return false
	}})
	commit := func(serial uint64) xa.Xid {
		xid := txid.ID{Node: 5, Run: 1, Serial: serial}.Branch(db.Name())
		work(t, db, xid, `update account set balance = balance + 1 where id = 1`)
		require.NoError(t, db.Commit(t.Context(), xid, true))
		return xid
	}
	session := number(t, t.Context(), db.SQL(), s.sessionSQL())
	require.NoError(t, database.Fence(t.Context(), commit(0)))
	require.NoError(t, database.FenceEarlierRuns(t.Context(), txid.Run{Node: 5, Number: 2}))
	assert.Equal(t, session, number(t, t.Context(), db.SQL(), s.sessionSQL()), "the pooled session is left alone")

	retries := s.sent("select get_lock(")
	squatter, err := s.witness.Conn(t.Context())
	require.NoError(t, err)
	defer squatter.Close()
	assert.EqualValues(t, 2048, number(t, t.Context(), squatter, `with recursive digit (n) as (select 0 union all select n + 1 from digit where n < 63)
		select sum(get_lock(concat(?, a.n * 64 + b.n), 0)) from digit a, digit b where a.n < 32`, prefix))
	for serial := range uint64(30) {
		commit(serial + 1)
	}
	assert.Positive(t, retries())
}

func TestMySQLNamesMissingPrivileges(t *testing.T) {
	t.Parallel()
	config := mariatest.Database(t)
	admin := mariaSite(t, config)
	limited := *admin
	admin.createUser(t, config)
	exec(t, t.Context(), admin.witness, `grant select, update on account to `+config.User)
	limited.connector = mariatest.Connector(t, config)
	a := limited.start(t, sqlxa.Config{})
	credit := func(ctx context.Context) error { return a.credit(ctx, a.sql, 1) }

	err := a.tm.Run(t.Context(), credit)
	require.ErrorIs(t, err, xa.ErrRolledBack)
	_, remedy, found := strings.Cut(err.Error(), "have an administrator run:\n")
	require.True(t, found, err)
	assert.Contains(t, remedy, sqlxa.MySQL.DDL(config.DBName))
	for statement := range strings.SplitSeq(strings.TrimSuffix(remedy, ";"), ";\n") {
		exec(t, t.Context(), admin.witness, strings.ReplaceAll(statement, "the_user", config.User))
	}
	require.NoError(t, a.tm.Run(t.Context(), credit))
	a.requireBalances(t, 1, 0, 0, 0)

	_, err = a.db.Recover(t.Context())
	require.Equal(t, byVendor(false, true), err != nil, "only MySQL asks for a privilege to list branches: %v", err)
	if err != nil {
		grant := regexp.MustCompile(`grant .* to `).FindString(err.Error())
		exec(t, t.Context(), admin.witness, grant+config.User)
	}

	// Another user's session can be found, but not ended.
	others, xid := admin.open(t, sqlxa.Config{}), newXid(t)
	prepare(t, others, xid, `update account set balance = 1 where id = 2`)
	impatient, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	assert.ErrorContains(t, a.db.Commit(impatient, xid, false), "CONNECTION_ADMIN")
	require.NoError(t, others.Close())
	require.NoError(t, a.db.Commit(t.Context(), xid, false))
	assert.Equal(t, []int64{1, 1, 0, 0}, admin.balances(t))
}

// A MariaDB gives MySQL's version here, so it is spoken to as MySQL is. The other settings are not the default.
func TestMySQLOnAnotherKindOfServer(t *testing.T) {
	t.Parallel()
	server := mariatest.Start(t, byVendor("--version=8.0.40", "--loose-xa-detach-on-prepare=off"), "--innodb-rollback-on-timeout", "--log-bin", "--sync-binlog=1")
	site := func(t *testing.T, change func(*mysql.Config)) *site {
		config := mariatest.DatabaseOn(t, server)
		change(config)
		return mariaSite(t, config)
	}
	for _, multi := range []bool{false, true} {
		t.Run(fmt.Sprint("multiStatements=", multi), func(t *testing.T) {
			s := site(t, func(config *mysql.Config) { config.MultiStatements = multi })
			compounds, joined := s.sent("begin not atomic"), s.sent("; xa commit")
			a := s.start(t, sqlxa.Config{})
			require.ErrorIs(t, timeOutOnALock(t, a, ""), xa.ErrConflict)
			require.NoError(t, a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, 3) }))
			a.requireBalances(t, 0, 0, 1, 0)
			assert.Zero(t, compounds())
			assert.Equal(t, multi, joined() > 0)
			checkConformance(t, s)
		})
	}

	for _, setting := range []string{"innodb_flush_log_at_trx_commit", "sync_binlog"} {
		t.Run(setting, func(t *testing.T) {
			s := site(t, func(*mysql.Config) {})
			exec(t, t.Context(), s.witness, `set global `+setting+` = 0`)
			defer exec(t, t.Context(), s.witness, `set global `+setting+` = 1`)
			for _, config := range []sqlxa.Config{{}, {Protocol: sqlxa.TwoPhase}, {AllowUnflushed: true}} {
				a := s.start(t, config)
				err := a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, 1) })
				if config.AllowUnflushed {
					require.NoError(t, err)
				} else {
					require.ErrorIs(t, err, xa.ErrRolledBack)
					require.ErrorContains(t, err, setting)
				}
			}
			assert.Equal(t, []int64{1, 0, 0, 0}, s.balances(t))
		})
	}
}
