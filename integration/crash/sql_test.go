//go:build unix

package crash

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/url"
	"slices"
	"sync"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/mariaserver"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/sqlxa"
)

// The engines that are reached through database/sql.
const (
	mariaEngine       = "mariadb"
	sqlPostgresEngine = "postgres through database/sql"
)

func init() {
	engines[mariaEngine] = engine{create: createMaria, watch: watchMaria, connect: connectMaria, housekeeping: mariaHousekeeping}
	postgres := engines[postgresEngine]
	postgres.connect, postgres.housekeeping = connectSQLPostgres, sqlPostgresHousekeeping
	engines[sqlPostgresEngine] = postgres
}

// mariaServers maps an address to its *mariaserver.Server.
var mariaServers sync.Map

// createMaria starts a server for each database, because XA RECOVER spans the server. The DSN is a URL, as
// bank.proxy needs.
func createMaria(t *testing.T) string {
	server := mariatest.Start(t)
	mariaServers.Store(server.Addr(), server)
	config := mariatest.DatabaseOn(t, server)
	return (&url.URL{Scheme: "mysql", User: url.UserPassword(config.User, config.Passwd), Host: config.Addr, Path: config.DBName}).String()
}

func mariaConfig(dsn string) (*mysql.Config, error) {
	u, err := url.Parse(dsn)
	if err != nil {
		return nil, err
	}
	config := mysql.NewConfig()
	config.Net, config.Addr, config.DBName, config.User = "tcp", u.Host, u.Path[1:], u.User.Username()
	config.Passwd, _ = u.User.Password()
	config.InterpolateParams, config.Logger = true, &mysql.NopLogger{} // so that every message has a reply
	return config, nil
}

func containsAny(message []byte, marks ...string) bool {
	return slices.ContainsFunc(marks, func(mark string) bool { return bytes.Contains(message, []byte(mark)) })
}

func mariaHousekeeping(message []byte) bool {
	const quit = "\x01\x00\x00\x00\x01"
	loggingIn := message[3] != 0 // a command's packets are numbered from zero
	return loggingIn || string(message) == quit || containsAny(message, "set session autocommit", " as ping ", "select version()", "xacache_watermarks", "xa recover", "\x03rollback",
		"select is_used_lock(", "\x03kill ")
}

// sqlPostgresHousekeeping adds the beginning and end of the library's own transactions, which travel alone.
func sqlPostgresHousekeeping(message []byte) bool {
	return postgresHousekeeping(message) || containsAny(message, "begin isolation level read committed read", "pg_xact_status", "\x0bcommit\x00")
}

type sqlTeller struct {
	db      *sqlxa.DB
	dialect sqlxa.Dialect
}

func connectMaria(ctx context.Context, config databaseConfig) (teller, error) {
	parsed, err := mariaConfig(config.DSN)
	if err != nil {
		return nil, err
	}
	connector, err := mysql.NewConnector(parsed)
	if err != nil {
		return nil, err
	}
	return connectSQL(ctx, connector, sqlxa.MySQL, config)
}

func connectSQLPostgres(ctx context.Context, config databaseConfig) (teller, error) {
	// This mode sends each statement's text, by which housekeeping is told apart.
	parsed, err := pgx.ParseConfig(config.DSN + "&application_name=bank&default_query_exec_mode=exec")
	if err != nil {
		return nil, err
	}
	return connectSQL(ctx, stdlib.GetConnector(*parsed), sqlxa.Postgres, config)
}

func connectSQL(ctx context.Context, connector driver.Connector, dialect sqlxa.Dialect, config databaseConfig) (teller, error) {
	db, err := sqlxa.Open(ctx, connector, sqlxa.Config{Name: config.Name, Dialect: dialect, MaxOpenConns: int(config.PoolSize)})
	return sqlTeller{db, dialect}, err
}

func (s sqlTeller) resource() xa.Resource { return s.db }
func (s sqlTeller) close()                { s.db.Close() }

func (s sqlTeller) reconnect() {
	for range s.db.Stats().Idle {
		if conn, err := s.db.SQL().Conn(context.Background()); err == nil && conn.PingContext(context.Background()) == nil {
			_ = conn.Raw(func(any) error { return driver.ErrBadConn })
		}
	}
}

func (s sqlTeller) post(ctx context.Context, l leg) (balance int64, err error) {
	db := s.db.SQL()
	if s.dialect == sqlxa.Postgres {
		err = db.QueryRowContext(ctx, postSQL, l.Transfer, l.Account, l.Amount).Scan(&balance)
		return balance, err
	}
	if _, err := db.ExecContext(ctx, `update account set balance = balance + ? where id = ?`, l.Amount, l.Account); err != nil {
		return 0, err
	}
	if _, err := db.ExecContext(ctx, `insert into leg values (?, ?, ?)`, l.Transfer, l.Account, l.Amount); err != nil {
		return 0, err
	}
	return s.balance(ctx, l.Account)
}

func (s sqlTeller) balance(ctx context.Context, account int64) (balance int64, err error) {
	err = s.db.SQL().QueryRowContext(ctx, fmt.Sprint(`select balance from account where id = `, account)).Scan(&balance)
	return balance, err
}

type mariaWitness struct {
	db     *sql.DB
	server *mariaserver.Server
}

func watchMaria(t *testing.T, dsn string) witness {
	config, err := mariaConfig(dsn)
	require.NoError(t, err)
	config.MultiStatements = true
	server, _ := mariaServers.Load(config.Addr)
	w := mariaWitness{sql.OpenDB(mariatest.Connector(t, config)), server.(*mariaserver.Server)}
	w.db.SetMaxOpenConns(1)
	t.Cleanup(func() { w.db.Close() })
	_, err = w.db.ExecContext(t.Context(), fmt.Sprintf(`
		create table account (id bigint primary key, balance bigint not null);
		create table leg (transfer bigint not null, account bigint not null, amount bigint not null);
		insert into account with recursive ids (id) as (select 0 union all select id + 1 from ids where id < %d)
			select id, %d from ids`, accounts-1, openingBalance))
	require.NoError(t, err)
	return w
}

// each scans every row into targets, and then calls visit.
func (w mariaWitness) each(t *testing.T, query string, visit func(), targets ...any) {
	t.Helper()
	rows, err := w.db.QueryContext(t.Context(), query)
	require.NoError(t, err)
	defer rows.Close()
	for rows.Next() {
		require.NoError(t, rows.Scan(targets...))
		visit()
	}
	require.NoError(t, rows.Err())
}

func (w mariaWitness) balances(t *testing.T) map[int64]int64 {
	var id, balance int64
	balances := map[int64]int64{}
	w.each(t, `select id, balance from account`, func() { balances[id] = balance }, &id, &balance)
	return balances
}

func (w mariaWitness) legs(t *testing.T) (legs []leg) {
	var l leg
	w.each(t, `select transfer, account, amount from leg`, func() { legs = append(legs, l) }, &l.Transfer, &l.Account, &l.Amount)
	return legs
}

func (w mariaWitness) prepared(t *testing.T) (ids []string) {
	var id string
	w.each(t, `xa recover`, func() { ids = append(ids, id) }, new(int), new(int), new(int), &id)
	return ids
}

func (w mariaWitness) records(t *testing.T) (n int64) {
	w.each(t, `select count(*) from xacache_commits`, func() {}, &n)
	return n
}

func (w mariaWitness) endSessions(t *testing.T) {
	await(t, "the sessions are gone", func() bool {
		var id int64
		var ids []int64
		w.each(t, `select id from information_schema.processlist where db = database() and id <> connection_id()`, func() { ids = append(ids, id) }, &id)
		for _, id := range ids {
			_, _ = w.db.ExecContext(t.Context(), fmt.Sprint(`kill `, id)) // it may have gone by itself
		}
		return len(ids) == 0
	})
}
