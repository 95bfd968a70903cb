package main

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	patience = time.Minute
	absent   = -1 // what shop.cached returns for no entry
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// txctl runs a command, checks its exit code, and returns all that it printed.
func txctl(t *testing.T, want int, answer string, args ...string) string {
	t.Helper()
	var out bytes.Buffer
	code := run(t.Context(), args, strings.NewReader(answer), &out, &out)
	require.Equal(t, want, code, "txctl %s\n%s", strings.Join(args, " "), &out)
	return out.String()
}

// database has one row, and a proxy between it and the service.
type database struct {
	name, dsn, viaProxy string
	proxy               *cutproxy.Proxy
	pool                *pgxpool.Pool
}

func newDatabase(t *testing.T, name, dsn string) *database {
	d := &database{name: name, dsn: dsn, pool: pgtest.Pool(t, dsn, 4)}
	d.proxy, d.viaProxy = pgtest.Proxy(t, dsn)
	_, err := d.pool.Exec(t.Context(), `create table item as select 0 as value`)
	require.NoError(t, err)
	return d
}

func (d *database) cut() {
	d.proxy.Refuse()
	d.proxy.CutAll()
}

func (d *database) number(t *testing.T, query string) (n int) {
	t.Helper()
	require.NoError(t, d.pool.QueryRow(t.Context(), query).Scan(&n))
	return n
}

// turnOnFsync leaves the doctor nothing to find in the shared server's settings.
func (d *database) turnOnFsync(t *testing.T) {
	_, err := d.pool.Exec(t.Context(), `alter system set fsync = on`)
	require.NoError(t, err)
	d.number(t, `select pg_reload_conf()::int`)
	for deadline := time.Now().Add(patience); d.number(t, `select current_setting('fsync')::bool::int`) == 0; time.Sleep(time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "the server never reloaded its settings")
	}
}

func (d *database) value(t *testing.T) int { return d.number(t, `select value from item`) }

func (d *database) prepared(t *testing.T) int {
	return d.number(t, `select count(*) from pg_prepared_xacts where database = current_database()`)
}

// shop is a service with two databases and a durable cache. With Auto, orders decides and stock prepares.
type shop struct {
	t             *testing.T
	dir           string
	protocol      postgres.Protocol
	orders, stock *database
	hook          atomic.Pointer[step.Hook]

	tm     *txm.Manager
	log    *wal.Log
	dbs    []*postgres.DB
	values *cache.Cache[string, int]
	url    string // empty while it is stopped
	stop   func()
}

// newShop starts a shop, and commits the value 1.
func newShop(t *testing.T, protocol postgres.Protocol) *shop {
	t.Parallel()
	return newShopOn(t, protocol, pgtest.Database(t))
}

func newShopOn(t *testing.T, protocol postgres.Protocol, ordersDSN string) *shop {
	s := &shop{t: t, dir: filepath.Join(t.TempDir(), "log"), protocol: protocol}
	s.orders, s.stock = newDatabase(t, "orders", ordersDSN), newDatabase(t, "stock", pgtest.Database(t))
	s.start()
	s.awaitRecovery()
	require.NoError(t, s.write(1))
	return s
}

func (s *shop) start() {
	t, ctx, quiet := s.t, s.t.Context(), slog.New(slog.DiscardHandler)
	var closers []func() error
	s.stop = sync.OnceFunc(func() {
		for _, closer := range slices.Backward(closers) {
			assert.NoError(t, closer())
		}
		s.url = ""
	})
	t.Cleanup(s.stop)

	var err error
	s.log, err = wal.Open(s.dir, wal.Options{Logger: quiet})
	require.NoError(t, err)
	closers, s.dbs = append(closers, s.log.Close), nil
	for d, protocol := range map[*database]postgres.Protocol{s.orders: s.protocol, s.stock: postgres.TwoPhase} {
		pool, err := pgxpool.New(ctx, d.viaProxy)
		require.NoError(t, err)
		db, err := postgres.New(ctx, pool, postgres.Config{Name: d.name, Protocol: protocol})
		require.NoError(t, err)
		closers, s.dbs = append(closers, func() error { pool.Close(); return nil }, db.Close), append(s.dbs, db)
	}
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "cache", Log: s.log, GuardWait: 50 * time.Millisecond})
	require.NoError(t, err)
	closers = append(closers, caches.Close)
	s.values, err = cache.Create(caches, "values", cache.Config[string, int]{Durable: true, AutoCommit: true})
	require.NoError(t, err)

	hooked := step.WithHook(ctx, func(at step.Step, id string) {
		if hook := s.hook.Load(); hook != nil {
			(*hook)(at, id)
		}
	})
	s.tm, err = txm.Open(hooked, txm.Config{
		Log: s.log, Resources: []xa.Resource{s.dbs[0], s.dbs[1], caches}, CompletionTimeout: 4 * time.Second, Logger: quiet,
	})
	require.NoError(t, err)
	server := httptest.NewServer(admin.New(s.tm, admin.Config{Authorize: func(*http.Request, string) (string, error) { return "test", nil }}))
	closers, s.url = append(closers, s.tm.Close, func() error { server.Close(); return nil }), server.URL+"/ops"
}

func (s *shop) restart() {
	s.stop()
	s.start()
}

func (s *shop) write(value int) error {
	return s.tm.Run(s.t.Context(), func(ctx context.Context) error {
		for _, db := range s.dbs {
			if _, err := db.Exec(ctx, `update item set value = $1`, value); err != nil {
				return err
			}
		}
		return s.values.Put(ctx, "item", value)
	})
}

// interrupt writes a value, cuts databases off at a step of the commit, and returns the transaction's id.
func (s *shop) interrupt(value int, at step.Step, databases ...*database) (id string) {
	s.hook.Store(new(step.Hook(func(reached step.Step, transaction string) {
		if reached == at {
			s.hook.Store(nil)
			id = transaction
			for _, d := range databases {
				d.cut()
			}
		}
	})))
	if err := s.write(value); err != nil {
		require.ErrorIs(s.t, err, xa.ErrOutcomeUnknown)
	}
	require.NotEmpty(s.t, id)
	return id
}

func (s *shop) awaitRecovery() {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	require.NoError(s.t, s.tm.Recovery().Wait(ctx))
}

func (s *shop) cached(key string) int {
	s.t.Helper()
	value, found, err := s.values.Get(s.t.Context(), key)
	require.NoError(s.t, err)
	if !found {
		return absent
	}
	return value
}

func (s *shop) readError() error {
	_, _, err := s.values.Get(s.t.Context(), "item")
	return err
}

// expect checks the value in orders, in stock and in the cache, and that nothing is left prepared.
func (s *shop) expect(orders, stock, cached int) {
	s.t.Helper()
	require.Equal(s.t, [4]int{orders, stock, cached, 0},
		[4]int{s.orders.value(s.t), s.stock.value(s.t), s.cached("item"), s.orders.prepared(s.t) + s.stock.prepared(s.t)})
}

func (s *shop) flags() []string {
	if s.url != "" {
		return []string{"--url", s.url}
	}
	return []string{"--dir", s.dir, "--postgres", "orders=" + s.orders.dsn, "--postgres", "stock=" + s.stock.dsn}
}

// txctl runs a command on the shop, running or stopped, and answers yes.
func (s *shop) txctl(want int, args ...string) string {
	s.t.Helper()
	return txctl(s.t, want, "y\n", append(args, s.flags()...)...)
}

func (s *shop) show(id string) (t ops.Transaction) {
	s.t.Helper()
	require.NoError(s.t, json.Unmarshal([]byte(s.txctl(exitOK, "show", id, "--json")), &t))
	return t
}
