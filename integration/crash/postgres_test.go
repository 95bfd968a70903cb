//go:build unix

package crash

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	postgresEngine = "postgres"

	postSQL = `with posted as (insert into leg values ($1, $2, $3))
		update account set balance = balance + $3 where id = $2 returning balance`
	serviceSessions = ` from pg_stat_activity where datname = current_database() and application_name = 'bank'`
)

func createPostgres(t *testing.T) (dsn string) { return pgtest.Database(t) }

// startServer starts a server that the test may stop. That loses nothing which it has handed to the
// system, so it needs no fsync.
func startServer(t *testing.T) *pgserver.Server {
	return pgtest.Start(t, map[string]string{"max_prepared_transactions": "100", "fsync": "off"})
}

// newBankOn is newBank with the databases on the given server.
func newBankOn(t *testing.T, server *pgserver.Server, top topology) *bank {
	return newBankIn(t, top, func(engine) string {
		admin, err := pgx.Connect(t.Context(), server.DSN("postgres"))
		require.NoError(t, err)
		defer admin.Close(t.Context())
		name := "bank_" + strings.ToLower(rand.Text())
		_, err = admin.Exec(t.Context(), "create database "+name)
		require.NoError(t, err)
		return server.DSN(name)
	})
}

// postgresHousekeeping matches the work of recovery, clean-up, fences and the monitor. It includes the opening and
// closing of connections, since theirs look like anyone's.
func postgresHousekeeping(message []byte) bool {
	const startupOrCancel, password, terminate = 0, 'p', 'X'
	for _, mark := range []string{
		"-- ping", "pg_backend_pid", "pg_locks", "pg_stat_activity", "xacache_watermarks", "pg_prepared_xacts", "pg_xact_status", "rollback\x00",
	} {
		if bytes.Contains(message, []byte(mark)) {
			return true
		}
	}
	return message[0] == startupOrCancel || message[0] == password || message[0] == terminate
}

// isVote matches the message after which a branch no longer depends on its session: PREPARE
// TRANSACTION, or the COMMIT that carries a record.
func isVote(message []byte) bool { return isPrepare(message) || isCommit(message) }

func isPrepare(message []byte) bool { return bytes.Contains(message, []byte("prepare transaction")) }

func isCommit(message []byte) bool {
	return bytes.Contains(message, []byte("commit\x00")) && !postgresHousekeeping(message)
}

type postgresTeller struct {
	db           *postgres.DB
	pool, direct *pgxpool.Pool
}

func connectPostgres(ctx context.Context, config databaseConfig) (_ teller, err error) {
	p := new(postgresTeller)
	if p.pool, err = newPool(ctx, config.DSN, config.PoolSize); err != nil {
		return nil, err
	}
	if config.DirectDSN != "" {
		if p.direct, err = newPool(ctx, config.DirectDSN, 2); err != nil {
			return nil, err
		}
	}
	options := postgres.Config{Name: config.Name, KeepValuesOut: config.KeepValuesOut, Direct: p.direct}
	if config.TwoPhase {
		options.Protocol = postgres.TwoPhase
	}
	p.db, err = postgres.New(ctx, p.pool, options)
	return p, err
}

func newPool(ctx context.Context, dsn string, size int32) (*pgxpool.Pool, error) {
	return pgxpool.New(ctx, fmt.Sprintf("%s&application_name=bank&pool_max_conns=%d", dsn, size))
}

func (p *postgresTeller) resource() xa.Resource { return p.db }
func (p *postgresTeller) reconnect()            { p.pool.Reset() }

func (p *postgresTeller) post(ctx context.Context, l leg) (balance int64, err error) {
	err = p.db.QueryRow(ctx, postSQL, l.Transfer, l.Account, l.Amount).Scan(&balance)
	return balance, err
}

func (p *postgresTeller) balance(ctx context.Context, account int64) (balance int64, err error) {
	err = p.db.QueryRow(ctx, `select balance from account where id = $1`, account).Scan(&balance)
	return balance, err
}

func (p *postgresTeller) close() {
	p.db.Close()
	p.pool.Close()
	if p.direct != nil {
		p.direct.Close()
	}
}

// postgres returns the first database, for the tests that are about PostgreSQL alone.
func (s *service) postgres() *postgresTeller { return s.tellers[0].(*postgresTeller) }
func (b *bank) postgres() postgresWitness    { return b.witnesses[0].(postgresWitness) }

type postgresWitness struct{ pool *pgxpool.Pool }

func watchPostgres(t *testing.T, dsn string) witness {
	config, err := pgxpool.ParseConfig(dsn)
	require.NoError(t, err)
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return true } // servers restart
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	require.NoError(t, err)
	t.Cleanup(pool.Close)

	w := postgresWitness{pool}
	w.exec(t, fmt.Sprintf(`set local synchronous_commit = on;
		create table account (id bigint primary key, balance bigint not null);
		create table leg (transfer bigint not null, account bigint not null, amount bigint not null);
		insert into account select id, %d from generate_series(0, %d) id`, openingBalance, accounts-1))
	return w
}

func (w postgresWitness) exec(t *testing.T, sql string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := w.pool.Exec(ctx, sql)
	require.NoError(t, err)
}

func (w postgresWitness) number(t *testing.T, sql string) int64 {
	t.Helper()
	return collect(t, w, pgx.RowTo[int64], sql)[0]
}

func collect[T any](t *testing.T, w postgresWitness, scan pgx.RowToFunc[T], sql string) []T {
	t.Helper()
	rows, _ := w.pool.Query(t.Context(), sql)
	values, err := pgx.CollectRows(rows, scan)
	require.NoError(t, err)
	return values
}

func (w postgresWitness) balances(t *testing.T) map[int64]int64 {
	balances := map[int64]int64{}
	for _, row := range collect(t, w, pgx.RowToStructByPos[struct{ ID, Balance int64 }], `select id, balance from account`) {
		balances[row.ID] = row.Balance
	}
	return balances
}

func (w postgresWitness) legs(t *testing.T) []leg {
	return collect(t, w, pgx.RowToStructByPos[leg], `select transfer, account, amount from leg`)
}

func (w postgresWitness) prepared(t *testing.T) []string {
	return collect(t, w, pgx.RowTo[string], `select gid from pg_prepared_xacts where database = current_database()`)
}

func (w postgresWitness) records(t *testing.T) int64 {
	return w.number(t, `select count(*) from xacache_commits`)
}

func (w postgresWitness) endSessions(t *testing.T) {
	ended := w.number(t, `select count(pg_terminate_backend(pid))`+serviceSessions)
	require.Positive(t, ended, "sessions to terminate")
	await(t, "the sessions are gone", func() bool {
		return w.number(t, `select count(pg_terminate_backend(pid))`+serviceSessions) == 0
	})
}
