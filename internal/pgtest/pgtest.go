// Package pgtest gives tests a real PostgreSQL, and cleans up after them.
//
// Most tests want [Database], a fresh database on a server that the whole test
// binary shares. A test that stops the server, or needs other settings, calls [Start].
//
// A missing server skips the test, unless CI=true: then it fails it.
package pgtest

import (
	"context"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/servertest"
)

// cleanupTimeout bounds each step of a test's clean-up.
const cleanupTimeout = time.Minute

// servers maps the address of each open server to its *pgserver.Server.
var servers sync.Map

// Start starts a server for this test alone, with stock settings apart from
// those given. Its DSN("postgres") is ready to use.
func Start(tb testing.TB, settings map[string]string) *pgserver.Server {
	tb.Helper()
	server, err := pgserver.Start(tb.Context(), pgserver.Options{Settings: settings})
	servertest.RequireStarted(tb, err)
	servers.Store(server.Addr(), server)
	tb.Cleanup(func() {
		servers.Delete(server.Addr())
		assert.NoError(tb, server.Close())
	})
	return server
}

// Bouncer starts a PgBouncer in transaction mode, with poolSize server
// connections, in front of dsn, which came from [Database] or [Start]. It
// returns the DSN, for pgx, of the same database through the bouncer.
func Bouncer(tb testing.TB, dsn string, poolSize int) string {
	tb.Helper()
	u := parse(tb, dsn)
	server, found := servers.Load(u.Host)
	require.True(tb, found, "pgtest: %s is not a server from Database or Start", u.Host)
	bouncer, err := pgserver.StartBouncer(tb.Context(), server.(*pgserver.Server), pgserver.BouncerOptions{PoolSize: poolSize})
	servertest.RequireStarted(tb, err)
	tb.Cleanup(func() { assert.NoError(tb, bouncer.Close()) })
	return bouncer.DSN(strings.TrimPrefix(u.Path, "/"))
}

// Pool opens a pool of at most maxConns connections; zero means pgx's default.
// The test fails if it ends with a connection that is never released.
func Pool(tb testing.TB, dsn string, maxConns int) *pgxpool.Pool {
	tb.Helper()
	config, err := pgxpool.ParseConfig(dsn)
	require.NoError(tb, err)
	if maxConns > 0 {
		config.MaxConns = int32(maxConns)
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	require.NoError(tb, err)
	tb.Cleanup(func() {
		closed := make(chan struct{})
		go func() {
			pool.Close()
			close(closed)
		}()
		select {
		case <-closed:
		case <-time.After(cleanupTimeout):
			tb.Errorf("pgtest: %d connections were never released", pool.Stat().AcquiredConns())
		}
	})
	return pool
}

// Proxy starts a proxy in front of dsn, and returns it with the DSN that goes through it.
func Proxy(tb testing.TB, dsn string) (proxy *cutproxy.Proxy, viaProxy string) {
	tb.Helper()
	proxy = servertest.Proxy(tb, Addr(tb, dsn))
	return proxy, Via(tb, dsn, proxy.Addr())
}

// Addr returns the host and port in dsn: the target for a proxy.
func Addr(tb testing.TB, dsn string) string {
	tb.Helper()
	return parse(tb, dsn).Host
}

// Via returns dsn with its host and port replaced by addr, a proxy's.
func Via(tb testing.TB, dsn, addr string) string {
	tb.Helper()
	u := parse(tb, dsn)
	u.Host = addr
	return u.String()
}

// IgnoreServers tells goleak about the goroutine that waits for each running server.
func IgnoreServers() goleak.Option {
	return goleak.IgnoreAnyFunction("github.com/xacache/xacache/internal/throwaway.(*Process).supervise")
}

func parse(tb testing.TB, dsn string) *url.URL {
	tb.Helper()
	u, err := url.Parse(dsn)
	require.NoError(tb, err)
	return u
}
