package postgres_test

import (
	"context"
	"database/sql"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	patience = 10 * time.Second
	credit   = "update account set balance = balance + $2 where id = $1"
)

// thisRun is the run to which the tests' branches belong. Its keys have the high bit set.
var thisRun = txid.Run{Node: 0xfedcba9876543210, Number: 4000}

var serial atomic.Uint64

// fixture is a database with accounts 1 and 2, both empty.
type fixture struct {
	*testing.T
	dsn     string
	outside *pgxpool.Pool // sees only what has committed
	pool    *pgxpool.Pool
	db      *postgres.DB
	extra   participant.Database
}

func newFixture(t *testing.T) *fixture { return fixtureOn(t, pgtest.Database(t)) }

func fixtureOn(t *testing.T, dsn string) *fixture {
	f := &fixture{T: t, dsn: dsn, outside: pgtest.Pool(t, dsn, 0)}
	f.admin("create table account (id int primary key, balance int not null); insert into account values (1, 0), (2, 0)")
	return f.via(t, dsn, postgres.Config{})
}

// via returns a fixture with another DB on the same database.
func (f *fixture) via(t *testing.T, dsn string, config postgres.Config, adjust ...func(*pgxpool.Config)) *fixture {
	poolConfig, err := pgxpool.ParseConfig(dsn)
	require.NoError(t, err)
	poolConfig.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	for _, change := range adjust {
		change(poolConfig)
	}
	pool, err := pgxpool.NewWithConfig(t.Context(), poolConfig)
	require.NoError(t, err)
	db, err := postgres.New(t.Context(), pool, config)
	require.NoError(t, err)
	other := &fixture{T: t, dsn: f.dsn, outside: f.outside, pool: pool, db: db}
	_, other.extra = participant.Of(db)
	t.Cleanup(func() {
		require.NoError(t, db.Close())
		other.requireNoConnectionHeld()
		pool.Close()
	})
	return other
}

func oneConnection(config *pgxpool.Config) { config.MaxConns = 1 }

var execModes = []pgx.QueryExecMode{
	pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
	pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
}

func inMode(mode pgx.QueryExecMode) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) { config.ConnConfig.DefaultQueryExecMode = mode }
}

// everyWay runs test in each of pgx's modes, and through PgBouncer in those that it supports.
func everyWay(t *testing.T, test func(f *fixture)) {
	base := newFixture(t)
	run := func(t *testing.T, dsn string, mode pgx.QueryExecMode) {
		t.Run(mode.String(), func(t *testing.T) {
			base.admin("delete from account; insert into account values (1, 0), (2, 0)")
			test(base.via(t, dsn, postgres.Config{}, inMode(mode)))
		})
	}
	for _, mode := range execModes {
		run(t, base.dsn, mode)
	}
	t.Run("PgBouncer", func(t *testing.T) {
		bouncer := pgtest.Bouncer(t, base.dsn, 4)
		for _, mode := range execModes[1:] {
			run(t, bouncer, mode)
		}
	})
}

func (f *fixture) admin(sql string) {
	f.Helper()
	_, err := f.outside.Exec(context.Background(), sql)
	require.NoError(f, err)
}

func (f *fixture) count(query string) (n int) {
	f.Helper()
	require.NoError(f, f.outside.QueryRow(context.Background(), query).Scan(&n))
	return n
}

func (f *fixture) balance(id int) int {
	f.Helper()
	return f.count(fmt.Sprintf("select balance from account where id = %d", id))
}

func (f *fixture) exec(ctx context.Context, sql string, args ...any) {
	f.Helper()
	_, err := f.db.Exec(ctx, sql, args...)
	require.NoError(f, err)
}

const inThisDatabase = "database = (select oid from pg_database where datname = current_database())"

func (f *fixture) fenceLocks() int {
	return f.count("select count(*) from pg_locks where locktype = 'advisory' and pid is not null and " + inThisDatabase)
}

func (f *fixture) prepared() int {
	return f.count("select count(*) from pg_prepared_xacts where database = current_database()")
}

func (f *fixture) awaitBlocked() {
	f.Helper()
	require.Eventually(f, func() bool {
		return f.count("select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'") > 0
	}, patience, time.Millisecond)
}

// lockAccount holds an account's row lock until the test ends or unlock is called.
func (f *fixture) lockAccount(id int) (unlock func()) {
	tx, err := f.outside.Begin(f.Context())
	require.NoError(f, err)
	unlock = func() { tx.Rollback(context.Background()) }
	f.Cleanup(unlock)
	_, err = tx.Exec(f.Context(), "select from account where id = $1 for update nowait", id)
	require.NoError(f, err)
	return unlock
}

func (f *fixture) requireUnlocked(id int) {
	f.Helper()
	f.admin(fmt.Sprintf("set local lock_timeout = '5s'; select from account where id = %d for update", id))
}

func (f *fixture) requireNoConnectionHeld() {
	f.Helper()
	require.Eventually(f, func() bool { return f.pool.Stat().AcquiredConns() == 0 }, patience, time.Millisecond)
}

func requireCode(t require.TestingT, code string, err error) {
	var server *pgconn.PgError
	require.ErrorAs(t, err, &server)
	require.Equal(t, code, server.Code, "%v", err)
}

// manual is the least that any transaction manager provides: one branch, which the test drives.
type manual struct {
	xa.Transaction // Savepoint and SetRollbackOnly are not called
	f              *fixture
	ctx            context.Context
	xid            xa.Xid
	options        sql.TxOptions
	done           chan struct{}
}

func (f *fixture) start() *manual { return f.startIn(thisRun, sql.TxOptions{}) }

func (f *fixture) startIn(run txid.Run, options sql.TxOptions) *manual {
	m := &manual{f: f, xid: newXid(run), options: options, done: make(chan struct{})}
	m.ctx = xa.NewContext(f.Context(), m)
	require.NoError(f, f.db.Start(m.ctx, m.xid, xa.NoFlags))
	return m
}

func newXid(run txid.Run) xa.Xid {
	return txid.ID{Node: run.Node, Run: run.Number, Serial: serial.Add(1)}.Branch("postgres")
}

// credited returns an ended branch that has added 1 to account 1.
func (f *fixture) credited() *manual {
	m := f.start()
	f.exec(m.ctx, credit, 1, 1)
	return m.end()
}

func (m *manual) Enlist(context.Context, xa.Resource) (xa.Xid, error) { return m.xid, m.Err() }
func (m *manual) Done() <-chan struct{}                               { return m.done }
func (m *manual) SQLOptions() sql.TxOptions                           { return m.options }

var errTimedOut = fmt.Errorf("%w: %w", xa.ErrTxDone, xa.ErrTimeout)

func (m *manual) Err() error {
	select {
	case <-m.done:
		return errTimedOut
	default:
		return nil
	}
}

func (m *manual) end() *manual {
	require.NoError(m.f, m.f.db.End(m.ctx, m.xid, xa.Success))
	return m
}

func (m *manual) commit() error   { return m.f.db.Commit(m.ctx, m.xid, true) }
func (m *manual) rollback() error { return m.f.db.Rollback(m.ctx, m.xid) }

func (m *manual) prepare() *manual {
	vote, err := m.f.db.Prepare(m.ctx, m.xid)
	require.NoError(m.f, err)
	require.Equal(m.f, xa.VoteCommit, vote)
	return m
}

// timeOut does what a manager does when the transaction's time is up.
func (m *manual) timeOut() {
	close(m.done)
	require.NoError(m.f, m.f.db.End(m.ctx, m.xid, xa.Fail))
	require.NoError(m.f, m.rollback())
}

func inBackground(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func (f *fixture) await(result <-chan error) error {
	f.Helper()
	select {
	case err := <-result:
		return err
	case <-time.After(patience):
		require.FailNow(f, "the call has not returned")
		return nil
	}
}

func brief(t *testing.T, parent context.Context) context.Context {
	ctx, cancel := context.WithTimeout(parent, 150*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}
