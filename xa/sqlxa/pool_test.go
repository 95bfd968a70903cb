package sqlxa_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestAFullPoolDoesNotBlockATransactionThatHasItsConnection(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{Protocol: sqlxa.TwoPhase})
		a.sql.SetMaxOpenConns(2)
		ctx := a.begin(t, txm.Options{})
		require.NoError(t, a.credit(ctx, a.sql, 1))
		var waiters errgroup.Group
		for range 4 {
			waiters.Go(func() error {
				_, err := a.sql.ExecContext(t.Context(), s.addSQL(), 0, 1)
				return err
			})
		}
		s.awaitLockWait(t, 1)
		await(t, func() bool { return a.db.Stats().WaitCount == 3 })

		impatient, cancel := context.WithTimeout(a.begin(t, txm.Options{}), 100*time.Millisecond)
		defer cancel()
		assert.ErrorContains(t, a.credit(impatient, a.sql, 3), "raise MaxOpenConns")

		require.NoError(t, a.sql.PingContext(ctx))
		require.NoError(t, a.credit(ctx, a.sql, 2))
		require.NoError(t, a.tm.Commit(ctx))
		require.NoError(t, waiters.Wait())
		a.requireBalances(t, 1, 1, 0, 0)
	})
}

func TestCancellationFreesLocksAndThePool(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		// The statements' own context stays live, as it does at a timeout.
		begin := func() (ctx context.Context, interrupt context.CancelFunc) {
			ctx, interrupt = context.WithCancel(t.Context())
			ctx, err := a.tm.Begin(ctx)
			require.NoError(t, err)
			require.NoError(t, a.credit(ctx, a.sql, 1))
			return context.WithoutCancel(ctx), interrupt
		}

		ctx, interrupt := begin()
		sleep := pick(s, `select sleep(100)`, `select pg_sleep(100)`)
		sleeps := s.sent(sleep)
		slept := make(chan error)
		go func() {
			_, err := a.sql.ExecContext(ctx, sleep)
			slept <- err
		}()
		await(t, func() bool { return sleeps() > 0 })
		interrupt()
		assert.ErrorIs(t, <-slept, xa.ErrTxDone)
		s.requireUnlocked(t)

		ctx, interrupt = begin()
		rows, err := a.sql.QueryContext(ctx, `select id from account`)
		require.NoError(t, err)
		require.True(t, rows.Next())
		interrupt()
		s.requireUnlocked(t)
		require.NoError(t, a.credit(t.Context(), a.sql, 2))
		assert.False(t, rows.Next())
		assert.ErrorIs(t, rows.Err(), xa.ErrTxDone, "results that are cut short say so")
		a.requireBalances(t, 0, 1, 0, 0)
	})
}

func TestGoroutinesShareATransaction(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		require.NoError(t, a.tm.Run(t.Context(), func(ctx context.Context) error {
			var group errgroup.Group
			for id := range int64(4) {
				group.Go(func() error {
					return errors.Join(a.sql.QueryRowContext(ctx, `select 1`).Scan(new(int)), a.credit(ctx, a.sql, id+1))
				})
			}
			return group.Wait()
		}))
		a.requireBalances(t, 1, 1, 1, 1)
	})
}

func TestAConnectionInDoubtIsNotReused(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{MaxOpenConns: 1})
		ctx := a.begin(t, txm.Options{})
		require.NoError(t, a.credit(ctx, a.sql, 1))
		session := number(t, ctx, a.sql, s.sessionSQL())
		const statement = `update account set balance = 7 where id = 2`
		attempts := s.sent(statement)
		s.proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: cutproxy.Contains(statement)})
		for range 2 {
			_, err := a.sql.ExecContext(ctx, statement)
			require.Error(t, err)
			assert.NotErrorIs(t, err, driver.ErrBadConn)
		}
		assert.Equal(t, 1, attempts())
		assert.ErrorIs(t, a.tm.Commit(ctx), xa.ErrRolledBack)
		s.requireUnlocked(t)
		assert.NotEqual(t, session, number(t, t.Context(), a.sql, s.sessionSQL()))
		a.requireBalances(t, 0, 0, 0, 0)
	})
}

// fickleConnector's connections report driver.ErrBadConn for an Exec while bad holds a token.
type fickleConnector struct {
	driver.Connector
	bad chan struct{}
}

type fullConn interface {
	driver.Conn
	driver.ConnPrepareContext
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
}

type fickleConn struct {
	fullConn
	bad chan struct{}
}

func (c fickleConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return fickleConn{conn.(fullConn), c.bad}, nil
}

func (c fickleConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	select {
	case <-c.bad:
		return nil, driver.ErrBadConn
	default:
		return c.fullConn.ExecContext(ctx, query, args)
	}
}

func TestErrBadConnIsRetriedOnlyBeforeTheBranchBegins(t *testing.T) {
	t.Parallel()
	s, bad := postgresSite(t), make(chan struct{}, 1)
	s.connector = fickleConnector{s.connector, bad}
	a := s.start(t, sqlxa.Config{Protocol: sqlxa.TwoPhase})
	bad <- struct{}{}
	require.NoError(t, a.credit(t.Context(), a.sql, 1))

	ctx := a.begin(t, txm.Options{})
	bad <- struct{}{}
	require.NoError(t, a.credit(ctx, a.sql, 2))
	bad <- struct{}{}
	err := a.credit(ctx, a.sql, 3)
	assert.EqualError(t, err, driver.ErrBadConn.Error())
	assert.NotErrorIs(t, err, driver.ErrBadConn)
	assert.ErrorIs(t, a.tm.Commit(ctx), xa.ErrRolledBack)
	a.requireBalances(t, 1, 0, 0, 0)
}

// trustingConnector's connections, like lib/pq's, learn that their session has ended only when they are used.
type trustingConnector struct {
	driver.Connector
	restarts *atomic.Int64
}

type trustingConn struct {
	fullConn
	restarts *atomic.Int64
	born     int64
}

func (c trustingConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return trustingConn{conn.(fullConn), c.restarts, c.restarts.Load()}, nil
}

func (c trustingConn) Ping(context.Context) error {
	if c.born != c.restarts.Load() {
		return driver.ErrBadConn
	}
	return nil
}

func (c trustingConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.Ping(ctx); err != nil {
		return nil, err
	}
	return c.fullConn.ExecContext(ctx, query, args)
}

func TestAPoolFullOfDeadConnectionsFailsNothing(t *testing.T) {
	t.Parallel()
	s, restarts := postgresSite(t), new(atomic.Int64)
	s.connector = trustingConnector{s.connector, restarts}
	a := s.start(t, sqlxa.Config{})
	restart := func() {
		var busy []context.Context
		for range 8 {
			ctx := a.begin(t, txm.Options{})
			exec(t, ctx, a.sql, `select 1`)
			busy = append(busy, ctx)
		}
		for _, ctx := range busy {
			require.NoError(t, a.tm.Rollback(ctx))
		}
		restarts.Add(1)
	}
	restart()
	assert.NoError(t, a.tm.Run(t.Context(), func(ctx context.Context) error { return a.credit(ctx, a.sql, 1) }))
	restart()
	assert.NoError(t, a.credit(t.Context(), a.sql, 2))
	a.requireBalances(t, 1, 1, 0, 0)
}

func TestDeadlockVictim(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		a := s.start(t, sqlxa.Config{})
		contexts := []context.Context{a.begin(t, txm.Options{}), a.begin(t, txm.Options{})}
		for i, ctx := range contexts {
			require.NoError(t, a.credit(ctx, a.sql, int64(i+1)))
		}
		var group errgroup.Group
		outcomes := make([]error, 2)
		for i, ctx := range contexts {
			group.Go(func() error {
				// The victim ignores its errors.
				if _, err := a.sql.ExecContext(ctx, s.addSQL(), 0, 2-i); err != nil {
					assert.ErrorIs(t, err, xa.ErrConflict)
					assert.ErrorIs(t, a.credit(ctx, a.sql, 3), xa.ErrConflict)
				}
				outcomes[i] = a.tm.Commit(ctx)
				return outcomes[i]
			})
		}
		err := group.Wait()
		assert.ErrorIs(t, err, xa.ErrConflict)
		assert.ErrorIs(t, err, xa.ErrRolledBack)
		if outcomes[0] == nil {
			a.requireBalances(t, 1, 0, 0, 0)
		} else {
			a.requireBalances(t, 0, 1, 0, 0)
		}
		assert.Equal(t, 2, a.db.Stats().Idle, "both connections are fit for reuse")
	})
}

func TestFailureAtCommitIsARollback(t *testing.T) {
	t.Parallel()
	for _, protocol := range []sqlxa.Protocol{sqlxa.Auto, sqlxa.TwoPhase} {
		a := postgresSite(t).start(t, sqlxa.Config{Protocol: protocol})
		exec(t, t.Context(), a.witness, `create table late (n int unique initially deferred)`)
		err := a.run(t, func(ctx context.Context) {
			require.NoError(t, a.credit(ctx, a.sql, 1))
			exec(t, ctx, a.sql, `insert into late values (1), (1)`)
		})
		assert.Equal(t, xa.RolledBackIntegrity, xa.CodeOf(err), err)
		assert.Equal(t, 1, a.db.Stats().Idle)
		a.requireBalances(t, 0, 0, 0, 0)
	}
}

func TestThroughPgBouncer(t *testing.T) {
	t.Parallel()
	for _, protocol := range []sqlxa.Protocol{sqlxa.Auto, sqlxa.TwoPhase} {
		dsn := pgtest.Database(t)
		s := newSite(t, sqlxa.Postgres, nil, pgxConnector(t, pgtest.Bouncer(t, dsn, 2)), pgxConnector(t, dsn))
		a := s.start(t, sqlxa.Config{Protocol: protocol, Direct: pgxConnector(t, dsn)})
		var writers errgroup.Group
		for range 8 {
			writers.Go(func() error {
				return a.tm.Run(t.Context(), func(ctx context.Context) error {
					var balance int64
					err := a.sql.QueryRowContext(ctx, s.addSQL()+` returning balance`, 1, 1).Scan(&balance)
					return errors.Join(err, a.cached.Put(ctx, 1, balance))
				})
			})
		}
		require.NoError(t, writers.Wait())
		a.requireBalances(t, 8, 0, 0, 0)
	}
}

func TestCloseRollsBackAndRefusesWork(t *testing.T) {
	bothDialects(t, func(t *testing.T, s *site) {
		db, xid := s.open(t, sqlxa.Config{}), newXid(t)
		work(t, db, xid, `update account set balance = 1`)
		require.NoError(t, db.SQL().Close())
		s.requireUnlocked(t)
		assert.ErrorIs(t, db.Commit(t.Context(), xid, true), xa.ErrRolledBack)
		assert.Error(t, db.SQL().Ping())
		assert.Zero(t, db.Stats().OpenConnections)
	})
}
