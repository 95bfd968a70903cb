// Package mariatest gives tests a real MariaDB, and cleans up after them.
//
// Most tests want [Database], a fresh database on a server that the whole test binary shares. A test that
// kills the server, or needs other settings, calls [Start].
//
// A missing server skips the test, unless CI=true: then it fails it.
package mariatest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/mariaserver"
	"github.com/xacache/xacache/internal/servertest"
)

// shared is the test binary's server, started by the first call of Database.
var shared = servertest.Shared[*mariaserver.Server]{Start: func() (*mariaserver.Server, error) {
	return mariaserver.Start(context.Background(), mariaserver.Options{})
}}

var databases atomic.Int64

// Wrap returns tests whose Run removes the shared server afterwards. A package that calls [Database] needs:
//
//	func TestMain(m *testing.M) { os.Exit(mariatest.Wrap(m).Run()) }
func Wrap(m goleak.TestingM) goleak.TestingM { return shared.Wrap(m) }

// Database creates an empty database on the shared server. It lasts as long as the server does.
//
// Users, named locks and XA RECOVER span the server.
func Database(tb testing.TB) *mysql.Config {
	tb.Helper()
	return DatabaseOn(tb, shared.Server(tb))
}

// Start starts a server for this test alone.
func Start(tb testing.TB, flags ...string) *mariaserver.Server {
	tb.Helper()
	server, err := mariaserver.Start(tb.Context(), mariaserver.Options{Flags: flags})
	servertest.RequireStarted(tb, err)
	tb.Cleanup(func() { assert.NoError(tb, server.Close()) })
	return server
}

// DatabaseOn creates an empty database on server.
func DatabaseOn(tb testing.TB, server *mariaserver.Server) *mysql.Config {
	tb.Helper()
	name := fmt.Sprintf("test_%d", databases.Add(1))
	admin := sql.OpenDB(Connector(tb, server.Config("")))
	defer admin.Close()
	_, err := admin.ExecContext(tb.Context(), "create database "+name)
	require.NoError(tb, err)
	return server.Config(name)
}

// Connector returns the driver's connector for config.
func Connector(tb testing.TB, config *mysql.Config) driver.Connector {
	tb.Helper()
	connector, err := mysql.NewConnector(config)
	require.NoError(tb, err)
	return connector
}

// Proxy starts a proxy in front of config's server, and returns it with a config that goes through it.
func Proxy(tb testing.TB, config *mysql.Config) (*cutproxy.Proxy, *mysql.Config) {
	tb.Helper()
	proxy := servertest.Proxy(tb, config.Addr)
	config = config.Clone()
	config.Addr = proxy.Addr()
	return proxy, config
}
