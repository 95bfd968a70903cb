package sqlxa_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(pgtest.WithExamples(mariatest.Wrap(pgtest.Wrap(m))))
}

// patience bounds every wait for something that must happen.
const patience = 20 * time.Second

var errGiveUp = errors.New("the application gives up")

// site is a database with the accounts 1 to 4, whose balances are zero.
type site struct {
	dialect sqlxa.Dialect
	// connector goes through proxy, and witness does not.
	connector driver.Connector
	proxy     *cutproxy.Proxy
	witness   *sql.DB
}

func mariaSite(t *testing.T, config *mysql.Config) *site {
	proxy, viaProxy := mariatest.Proxy(t, config)
	return newSite(t, sqlxa.MySQL, proxy, mariatest.Connector(t, viaProxy), mariatest.Connector(t, config))
}

func postgresSite(t *testing.T) *site {
	dsn := pgtest.Database(t)
	proxy, viaProxy := pgtest.Proxy(t, dsn)
	return newSite(t, sqlxa.Postgres, proxy, pgxConnector(t, viaProxy), pgxConnector(t, dsn))
}

func pgxConnector(t *testing.T, dsn string) driver.Connector {
	config, err := pgx.ParseConfig(dsn)
	require.NoError(t, err)
	return stdlib.GetConnector(*config)
}

func newSite(t *testing.T, dialect sqlxa.Dialect, proxy *cutproxy.Proxy, viaProxy, direct driver.Connector) *site {
	s := &site{dialect, viaProxy, proxy, sql.OpenDB(direct)}
	t.Cleanup(func() { s.witness.Close() })
	exec(t, t.Context(), s.witness, `create table account (id bigint primary key, balance bigint not null)`)
	exec(t, t.Context(), s.witness, `insert into account values (1, 0), (2, 0), (3, 0), (4, 0)`)
	return s
}

func bothDialects(t *testing.T, test func(*testing.T, *site)) {
	t.Parallel()
	t.Run(byVendor("mariadb", "mysql"), func(t *testing.T) { test(t, mariaSite(t, mariatest.Database(t))) })
	t.Run("postgres", func(t *testing.T) { test(t, postgresSite(t)) })
}

// pick returns the value for the site's dialect.
func pick[T any](s *site, forMySQL, forPostgres T) T {
	if s.dialect == sqlxa.MySQL {
		return forMySQL
	}
	return forPostgres
}

// byVendor returns the value for the kind of server that package mariatest starts.
func byVendor[T any](forMariaDB, forMySQL T) T {
	if os.Getenv("MYSQLD") == "" {
		return forMariaDB
	}
	return forMySQL
}

// addSQL takes an amount and an account.
func (s *site) addSQL() string {
	return pick(s, `update account set balance = balance + ? where id = ?`, `update account set balance = balance + $1 where id = $2`)
}

func (s *site) sessionSQL() string {
	return pick(s, `select connection_id()`, `select pg_backend_pid()`)
}

func (s *site) balances(t *testing.T) []int64 {
	t.Helper()
	rows, err := s.witness.QueryContext(t.Context(), `select balance from account order by id`)
	require.NoError(t, err)
	defer rows.Close()
	var balances []int64
	for rows.Next() {
		balances = append(balances, 0)
		require.NoError(t, rows.Scan(&balances[len(balances)-1]))
	}
	require.NoError(t, rows.Err())
	return balances
}

// requireUnlocked waits until no transaction holds an account.
func (s *site) requireUnlocked(t *testing.T) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	exec(t, ctx, s.witness, `update account set balance = balance`)
}

// awaitLockWait returns once n sessions wait for a row.
func (s *site) awaitLockWait(t *testing.T, n int64) {
	t.Helper()
	query := pick(s, `select count(*) from information_schema.processlist where db = database() and info like 'update account%'`,
		`select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`)
	await(t, func() bool { return number(t, t.Context(), s.witness, query) == n })
}

func (s *site) open(t *testing.T, config sqlxa.Config) *sqlxa.DB {
	db, err := sqlxa.Open(t.Context(), s.connector, config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

// app is a database and a durable cache under one manager.
type app struct {
	*site
	db     *sqlxa.DB
	sql    *sql.DB
	cached *cache.Cache[int64, int64]
	tm     *txm.Manager
}

func (s *site) start(t *testing.T, config sqlxa.Config, others ...xa.Resource) *app {
	log, err := wal.Open(t.TempDir(), wal.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, log.Close()) })
	a := &app{site: s, db: s.open(t, config)}
	a.sql = a.db.SQL()
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "cache", Log: log})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, caches.Close()) })
	a.cached, err = cache.Create(caches, "balances", cache.Config[int64, int64]{Durable: true, AutoCommit: true})
	require.NoError(t, err)
	a.tm, err = txm.Open(t.Context(), txm.Config{
		Log: log, Resources: append(others, a.db, caches), Timeout: patience, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, a.tm.Close()) })
	return a
}

type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// credit sets an account's balance from zero to one, in the database and the cache.
func (a *app) credit(ctx context.Context, on querier, id int64) error {
	if _, err := on.ExecContext(ctx, a.addSQL(), 1, id); err != nil {
		return err
	}
	return a.cached.Put(ctx, id, 1)
}

func (a *app) run(t *testing.T, fn func(ctx context.Context)) error {
	return a.tm.Run(t.Context(), func(ctx context.Context) error {
		fn(ctx)
		return nil
	})
}

func (a *app) begin(t *testing.T, options txm.Options) context.Context {
	ctx, err := a.tm.BeginWith(t.Context(), options)
	require.NoError(t, err)
	return ctx
}

// requireBalances checks the database and the cache, where a missing key stands for zero.
func (a *app) requireBalances(t *testing.T, want ...int64) {
	t.Helper()
	require.Equal(t, want, a.balances(t), "the database")
	cached := make([]int64, len(want))
	for i := range cached {
		var err error
		cached[i], _, err = a.cached.Get(t.Context(), int64(i+1))
		require.NoError(t, err)
	}
	require.Equal(t, want, cached, "the cache")
}

func exec(t *testing.T, ctx context.Context, on querier, query string, args ...any) {
	t.Helper()
	_, err := on.ExecContext(ctx, query, args...)
	require.NoError(t, err, query)
}

func number(t *testing.T, ctx context.Context, on querier, query string, args ...any) (n int64) {
	t.Helper()
	require.NoError(t, on.QueryRowContext(ctx, query, args...).Scan(&n), query)
	return n
}

func await(t *testing.T, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting")
	}
}

// sent returns a function that counts the later messages which hold text.
func (s *site) sent(text string) func() int {
	seen := make(chan struct{}, 1000)
	s.proxy.Arm(cutproxy.Rule{Match: func(message []byte) bool {
		if strings.Contains(string(message), text) {
			seen <- struct{}{}
		}
		return false
	}})
	return func() int { return len(seen) }
}

// bareTx is a transaction of a manager that the test plays itself.
type bareTx struct {
	xa.Transaction
	xid xa.Xid
}

func (b bareTx) Enlist(context.Context, xa.Resource) (xa.Xid, error) { return b.xid, nil }
func (bareTx) Err() error                                            { return nil }
func (bareTx) Done() <-chan struct{}                                 { return nil }
func (bareTx) SQLOptions() sql.TxOptions                             { return sql.TxOptions{} }

func newXid(t *testing.T) xa.Xid {
	xid, err := xa.NewXid(7, rand.Text()+"'\x00\xff", `b\`)
	require.NoError(t, err)
	return xid
}

// work starts a branch, runs statements in it and ends it.
func work(t *testing.T, db *sqlxa.DB, xid xa.Xid, statements ...string) {
	t.Helper()
	ctx := xa.NewContext(t.Context(), bareTx{xid: xid})
	require.NoError(t, db.Start(ctx, xid, xa.NoFlags))
	for _, statement := range statements {
		exec(t, ctx, db.SQL(), statement)
	}
	require.NoError(t, db.End(ctx, xid, xa.Success))
}

func prepare(t *testing.T, db *sqlxa.DB, xid xa.Xid, statements ...string) {
	t.Helper()
	work(t, db, xid, statements...)
	vote, err := db.Prepare(t.Context(), xid)
	require.NoError(t, err)
	require.Equal(t, xa.VoteCommit, vote)
}
