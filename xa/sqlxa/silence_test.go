package sqlxa_test

import (
	"context"
	"database/sql/driver"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

// openWatched returns a DB whose monitor has connected, and takes a ping for overdue after interval.
func (s *site) openWatched(t *testing.T, interval time.Duration, config sqlxa.Config) (*sqlxa.DB, participant.Database) {
	db, err := sqlxa.Open(connpool.WithInterval(t.Context(), interval), s.connector, config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	_, err = db.Recover(t.Context())
	require.NoError(t, err)
	_, database := participant.Of(db)
	return db, database
}

const quickMonitor = 200 * time.Millisecond

func TestFenceIsRetriedAndReportedUntilTheServerIsBack(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		for name, message := range map[string]string{"rollback": "rollback", "commit": pick(s, "xa end", "; commit")} {
			db, database := s.openWatched(t, quickMonitor, sqlxa.Config{})
			xid := newXid(t)
			work(t, db, xid, `update account set balance = 1 where id = 1`)
			ctx, cancel := context.WithCancel(t.Context())
			trap := s.proxy.Arm(cutproxy.Rule{Action: cutproxy.BlackHoleBefore, Match: cutproxy.Contains(message), OnFire: cancel})
			if name == "rollback" {
				require.NoError(t, db.Rollback(ctx, xid))
			} else {
				require.Equal(t, xa.Unavailable, xa.CodeOf(db.Commit(ctx, xid, true)), "the COMMIT was sent, so its outcome is unknown")
			}
			cancel()
			<-trap.Fired()
			await(t, func() bool { return len(database.Conditions()) > 0 })
			assert.ErrorContains(t, database.Conditions()[0].Err, "may still hold locks", name)

			s.proxy.Forget()
			s.proxy.Accept()
			s.requireUnlocked(t)
			await(t, func() bool { return len(database.Conditions()) == 0 })
			assert.Equal(t, []int64{0, 0, 0, 0}, s.balances(t), name)
		}
	})
}

func TestLostConnectionFreesTheRowsOfAnIdleTransaction(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db, _ := s.openWatched(t, quickMonitor, sqlxa.Config{})
		xid := newXid(t)
		work(t, db, xid, `update account set balance = 1 where id = 1`)
		s.proxy.Forget()
		s.requireUnlocked(t)

		err := db.Commit(t.Context(), xid, true)
		assert.ErrorIs(t, err, xa.ErrRolledBack)
		assert.ErrorIs(t, err, connpool.ErrLost)
		assert.Equal(t, []int64{0, 0, 0, 0}, s.balances(t))
	})
}

// switchConnector is a name that can be made to lead to another server.
type switchConnector struct {
	driver.Connector
	elsewhere atomic.Pointer[driver.Connector]
}

func (c *switchConnector) Connect(ctx context.Context) (driver.Conn, error) {
	if other := c.elsewhere.Load(); other != nil {
		return (*other).Connect(ctx)
	}
	return c.Connector.Connect(ctx)
}

func startStandby(t *testing.T) (dsn string) {
	server := pgtest.Start(t, map[string]string{"fsync": "off"})
	dsn = server.DSN("postgres")
	_, err := pgtest.Pool(t, dsn, 1).Exec(t.Context(),
		`do $$ begin execute format('copy (select) to %L', current_setting('data_directory') || '/standby.signal'); end $$`)
	require.NoError(t, err)
	require.NoError(t, server.Restart(t.Context(), pgserver.Fast))
	return dsn
}

func TestPostgresStandbyBehindTheSameName(t *testing.T) {
	t.Parallel()
	standby := pgxConnector(t, startStandby(t))

	t.Run("the next call finds the primary", func(t *testing.T) {
		s := postgresSite(t)
		name := &switchConnector{Connector: s.connector}
		s.connector = name
		db, database := s.openWatched(t, time.Second, sqlxa.Config{Dialect: sqlxa.Postgres})
		name.elsewhere.Store(&standby)
		s.proxy.CutAll()
		_, err := db.Recover(t.Context()) // a question that a standby answers
		require.NoError(t, err)

		name.elsewhere.Store(nil)
		assert.NoError(t, database.Enroll(t.Context(), txid.Run{Node: 5, Number: 1}))
	})

	t.Run("a reader that lives there has no fence to wait for", func(t *testing.T) {
		db, database := (&site{connector: standby}).openWatched(t, time.Second, sqlxa.Config{})
		xid := newXid(t)
		ctx := xa.NewContext(t.Context(), bareTx{xid: xid})
		require.NoError(t, db.Start(ctx, xid, xa.NoFlags))
		_, err := db.SQL().ExecContext(ctx, `select pg_terminate_backend(pg_backend_pid())`)
		require.Error(t, err)
		require.NoError(t, db.Rollback(ctx, xid))
		await(t, func() bool { return len(database.Conditions()) == 0 })
	})
}

func TestOwnConnectionsLeaveAMySQLThatBecomesReadOnly(t *testing.T) {
	t.Parallel()
	config := mariatest.DatabaseOn(t, mariatest.Start(t))
	s := mariaSite(t, config)
	s.witness.SetMaxOpenConns(1)
	db, _ := s.openWatched(t, quickMonitor, sqlxa.Config{})
	require.Positive(t, s.otherSessions(t))
	exec(t, t.Context(), s.witness, `set global read_only = 1`)
	_, err := db.Recover(t.Context())
	require.NoError(t, err)
	began := time.Now()
	await(t, func() bool { return s.otherSessions(t) == 0 })
	assert.Less(t, time.Since(began), 15*time.Second, "they were only closed as idle")
}

func TestOwnConnectionsKeepToTheLifetimeLimit(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		s.witness.SetMaxOpenConns(1)
		db, _ := s.openWatched(t, quickMonitor, sqlxa.Config{ConnMaxLifetime: time.Second})
		birth := pick(s, `id`, `(extract(epoch from backend_start) * 1e6)::int8`) // either grows with each new session
		newest := number(t, t.Context(), s.witness, s.sessionsSQL(`coalesce(max(`+birth+`), 0)`))
		older := fmt.Sprintf("%s and %s <= %d", s.sessionsSQL(`count(*)`), birth, newest)
		await(t, func() bool {
			_, err := db.Recover(t.Context()) // so that none is closed as idle
			require.NoError(t, err)
			return number(t, t.Context(), s.witness, older) == 0
		})
	})
}

// sessionsSQL selects from the database's sessions, other than the witness's one.
func (s *site) sessionsSQL(columns string) string {
	return `select ` + columns + pick(s, ` from information_schema.processlist where db = database() and id <> connection_id()`,
		` from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'`)
}

func (s *site) otherSessions(t *testing.T) int64 {
	return number(t, t.Context(), s.witness, s.sessionsSQL(`count(*)`))
}
