package sqlxa_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestLostSessionIsFencedHoweverItsTransactionBegan(t *testing.T) {
	const setting, update = `set local lock_timeout = '1min'`, `update account set balance = 1 where id = 1`
	for name, statements := range map[string][]string{
		"with a table lock":                 {`lock table account`},
		"with a setting in the same text":   {setting + "; " + update},
		"with a setting inside a savepoint": {`savepoint a`, setting, update},
		"after a rollback to a savepoint":   {`savepoint a`, setting, update, `rollback to a`, update},
		"with a table lock after that":      {`savepoint a`, `lock table account`, `select 1`, `rollback to a`, `lock table account`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := postgresSite(t)
			db, _ := s.openWatched(t, quickMonitor, sqlxa.Config{})
			tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db}})
			require.NoError(t, err)
			defer tm.Close()
			assert.ErrorIs(t, tm.Run(t.Context(), func(ctx context.Context) error {
				for _, statement := range statements {
					exec(t, ctx, db.SQL(), statement)
				}
				s.proxy.Forget()
				s.requireUnlocked(t)
				_, err := db.SQL().ExecContext(ctx, update)
				return err
			}), connpool.ErrLost)
		})
	}
}

func TestQueriesAfterATableLockSeeTheirOwnApplicationName(t *testing.T) {
	a := postgresSite(t).start(t, sqlxa.Config{})
	require.NoError(t, a.run(t, func(ctx context.Context) {
		exec(t, ctx, a.db.SQL(), `set local application_name = 'it''s mine'`)
		exec(t, ctx, a.db.SQL(), `lock table account`)
		exec(t, ctx, a.db.SQL(), `set transaction isolation level repeatable read`) // which a snapshot would prevent
		assert.EqualValues(t, 1, number(t, ctx, a.db.SQL(), `select (current_setting('application_name') = 'it''s mine')::int`))
	}))
}

func TestSlowTransactionSurvivesOneOfTwoPoolersBeingSaturated(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Database(t)
	var poolers [2]driver.Connector
	for i := range poolers {
		poolers[i] = pgxConnector(t, pgtest.Bouncer(t, dsn, 1)+"&default_query_exec_mode=exec")
		earlier := sql.OpenDB(poolers[i]) // leaves the pooler its session with the server
		exec(t, t.Context(), earlier, `create table if not exists account (balance int)`)
		require.NoError(t, earlier.Close())
	}
	name := &switchConnector{Connector: poolers[0]}
	db, _ := (&site{connector: name}).openWatched(t, quickMonitor, sqlxa.Config{})

	xid := newXid(t)
	work(t, db, xid, `insert into account values (1)`) // keeps the first pooler's only session
	name.elsewhere.Store(&poolers[1])
	time.Sleep(10 * quickMonitor) // in which the monitor gives its ping up
	assert.NoError(t, db.Commit(t.Context(), xid, true))
}
