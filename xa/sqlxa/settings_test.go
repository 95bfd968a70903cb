package sqlxa_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestMySQLHousekeepingUnderOtherSettings(t *testing.T) {
	t.Parallel()
	for setting, value := range map[string]string{"completion_type": "'CHAIN'", "max_join_size": "1000", "sql_mode": byVendor("ORACLE", "ANSI")} {
		t.Run(setting, func(t *testing.T) {
			config := mariatest.Database(t)
			s := mariaSite(t, config)
			config.Params = map[string]string{setting: value}
			s.connector = mariatest.Connector(t, config)
			db, ctx, run := s.open(t, sqlxa.Config{Name: rand.Text()}), t.Context(), txid.Run{Node: 5, Number: 1}
			_, database := participant.Of(db)
			require.NoError(t, database.FenceEarlierRuns(ctx, run))
			require.NoError(t, database.Enroll(ctx, run))
			xid := newXid(t)
			work(t, db, xid, `select 1`, `update account set balance = 1 where id = 1`)
			require.NoError(t, database.CommitLast(ctx, xid, run.Owner(), &participant.Record{Seq: 1}))
			for range 3 { // the second finds nothing to do, and rolls back
				require.NoError(t, database.Trim(ctx, run.Owner(), 1, nil, func(participant.Page) error { return nil }))
			}
			assert.Equal(t, []int64{1, 0, 0, 0}, s.balances(t))
		})
	}
}

// A replica has none of the primary's sessions, and may have yet to apply a commit.
func TestMySQLReplicaIsNotAskedWhatCommitted(t *testing.T) {
	t.Parallel()
	config := mariatest.DatabaseOn(t, mariatest.Start(t, "--read-only"))
	s := mariaSite(t, config)
	s.createUser(t, config)
	exec(t, t.Context(), s.witness, fmt.Sprintf(`grant all on %s.* to %s`, config.DBName, config.User))
	if grant := byVendor("", `grant xa_recover_admin on *.* to `); grant != "" {
		exec(t, t.Context(), s.witness, grant+config.User)
	}
	s.connector = mariatest.Connector(t, config)
	db, xid := s.open(t, sqlxa.Config{}), newXid(t)
	_, database := participant.Of(db)

	_, err := database.ReadRecords(t.Context(), "owner", 1, 1)
	assert.ErrorContains(t, err, "primary")
	assert.ErrorContains(t, database.Fence(t.Context(), xid), "primary")
	require.Equal(t, xa.Unavailable, xa.CodeOf(db.Commit(t.Context(), xid, false)), "the primary may still hold the branch")
	await(t, func() bool { // only a new connection can find the primary
		return number(t, t.Context(), s.witness, `select count(*) from information_schema.processlist where user = ?`, config.User) == 0
	})

	exec(t, t.Context(), s.witness, `set global read_only = 0`)
	_, err = database.ReadRecords(t.Context(), "owner", 1, 1)
	assert.NoError(t, err)
	assert.Equal(t, xa.UnknownXid, xa.CodeOf(db.Commit(t.Context(), xid, false)))
}

// A MariaDB gives such a version here. A real MySQL is refused only if it is one.
func TestMySQLThatLosesXATransactionsInACrashIsRefused(t *testing.T) {
	t.Parallel()
	server := mariatest.Start(t, append(byVendor([]string{"--version=8.0.29"}, nil), "--log-bin", "--sync-binlog=1")...)
	s := mariaSite(t, mariatest.DatabaseOn(t, server))
	isOld := number(t, t.Context(), s.witness, `select 1 /*!80030 - 1 */`) == 1
	for i, allowed := range []bool{false, true} {
		a := s.start(t, sqlxa.Config{AllowUnflushed: allowed})
		err := a.run(t, func(ctx context.Context) {
			_, _ = a.sql.ExecContext(ctx, s.addSQL(), 1, i+1) // even a transaction that ignores the refusal fails
		})
		if isOld && !allowed {
			require.ErrorIs(t, err, xa.ErrRolledBack)
			require.ErrorContains(t, err, "8.0.30")
			require.Equal(t, []int64{0, 0, 0, 0}, s.balances(t))
		} else {
			require.NoError(t, err)
		}
	}
}

// A backup's global lock, or a failover that has begun, makes the server roll a branch back as it votes.
func TestMySQLVoteThatTheServerTurnsDownIsARollback(t *testing.T) {
	t.Parallel()
	config := mariatest.DatabaseOn(t, mariatest.Start(t, "--lock-wait-timeout=1"))
	s := mariaSite(t, config)
	s.createUser(t, config)
	exec(t, t.Context(), s.witness, `grant all on account to `+config.User)
	s.connector = mariatest.Connector(t, config)
	db, ctx := s.open(t, sqlxa.Config{}), t.Context()
	admin, err := s.witness.Conn(ctx)
	require.NoError(t, err)
	defer admin.Close()

	committing, preparing, demoted := newXid(t), newXid(t), newXid(t)
	for i, xid := range []xa.Xid{committing, preparing, demoted} {
		work(t, db, xid, fmt.Sprint(`update account set balance = 1 where id = `, i+1))
	}
	exec(t, ctx, admin, `flush tables with read lock`)
	assert.ErrorIs(t, db.Commit(ctx, committing, true), xa.ErrRolledBack)
	_, err = db.Prepare(ctx, preparing)
	assert.ErrorIs(t, err, xa.ErrRolledBack)
	exec(t, ctx, admin, `unlock tables`)
	exec(t, ctx, admin, `set global read_only = 1`)
	assert.ErrorIs(t, db.Commit(ctx, demoted, true), xa.ErrRolledBack)
	s.requireUnlocked(t)
	assert.Equal(t, []int64{0, 0, 0, 0}, s.balances(t))
}

func TestPostgresCommitsAreFlushedWhateverTheSessionSays(t *testing.T) {
	t.Parallel()
	for session, want := range map[string]string{"off": "on", "remote_apply": "remote_apply"} {
		s := postgresSite(t)
		exec(t, t.Context(), s.witness, `create table seen (setting text);
			create function note() returns trigger language plpgsql as
				$$ begin insert into seen values (current_setting('synchronous_commit')); return null; end $$;
			create constraint trigger note after update on account deferrable initially deferred for each row execute function note()`)
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		exec(t, t.Context(), a.sql, `set synchronous_commit = `+session)
		require.NoError(t, a.run(t, func(ctx context.Context) { exec(t, ctx, a.sql, a.addSQL(), 1, 1) }))
		require.NoError(t, a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, 2) }))
		assert.EqualValues(t, 2, number(t, t.Context(), s.witness, `select count(*) from seen where setting = $1`, want), session)
	}
}
