package pgtest

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/servertest"
)

// shared is the test binary's server, started by the first call of Database.
var shared = servertest.Shared[*pgserver.Server]{Start: func() (*pgserver.Server, error) {
	server, err := pgserver.Start(context.Background(), pgserver.Options{
		// Nobody cuts this server's power, so fsync would only slow it down.
		Settings: map[string]string{"max_prepared_transactions": "100", "max_connections": "300", "fsync": "off"},
	})
	if err == nil {
		servers.Store(server.Addr(), server)
	}
	return server, err
}}

var databases atomic.Int64

// Main runs the tests, removes the shared server and exits. A package that
// calls [Database] needs:
//
//	func TestMain(m *testing.M) { pgtest.Main(m) }
func Main(m *testing.M) { os.Exit(Wrap(m).Run()) }

// Wrap is [Main] for a TestMain that has more to do. The result's Run runs the
// tests and then removes the shared server:
//
//	goleak.VerifyTestMain(pgtest.Wrap(m))
func Wrap(m *testing.M) goleak.TestingM { return shared.Wrap(m) }

// Database creates an empty database on the shared server, which allows
// prepared transactions and has fsync off, and returns its DSN. When the test
// ends the database is dropped, with its sessions and prepared transactions.
//
// Roles, transaction identifiers and views such as pg_prepared_xacts, pg_locks
// and pg_stat_activity span the server, so filter by current_database().
func Database(tb testing.TB) (dsn string) {
	tb.Helper()
	server := shared.Server(tb)
	name := fmt.Sprintf("test_%d", databases.Add(1))
	require.NoError(tb, withConn(tb.Context(), server.DSN("postgres"), func(conn *pgx.Conn) error {
		_, err := conn.Exec(tb.Context(), "create database "+name)
		return err
	}))
	tb.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
		defer cancel()
		assert.NoError(tb, dropDatabase(ctx, server, name), "pgtest: dropping the test's database")
	})
	return server.DSN(name)
}

func dropDatabase(ctx context.Context, server *pgserver.Server, name string) error {
	return withConn(ctx, server.DSN("postgres"), func(admin *pgx.Conn) error {
		// Sessions go first, since one could still prepare a transaction.
		if err := endSessions(ctx, admin, name); err != nil {
			return err
		}
		rows, _ := admin.Query(ctx, `select format('rollback prepared %L', gid) from pg_prepared_xacts where database = $1`, name)
		rollbacks, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err != nil {
			return err
		}
		for _, rollback := range rollbacks {
			// Only a session in the same database may do this.
			err := withConn(ctx, server.DSN(name), func(conn *pgx.Conn) error {
				_, err := conn.Exec(ctx, rollback)
				return err
			})
			if err != nil {
				return err
			}
		}
		_, err = admin.Exec(ctx, "drop database "+name+" with (force)")
		return err
	})
}

func endSessions(ctx context.Context, admin *pgx.Conn, database string) error {
	for {
		tag, err := admin.Exec(ctx, `select pg_terminate_backend(pid), pg_sleep(0.001) from pg_stat_activity where datname = $1`, database)
		if err != nil || tag.RowsAffected() == 0 {
			return err
		}
	}
}

func withConn(ctx context.Context, dsn string, fn func(*pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return fn(conn)
}
