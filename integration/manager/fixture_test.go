// Package manager_test tests the transaction manager with a cache and real PostgreSQL databases.
package manager_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Wrap(m)) }

// patience bounds a wait for something that is certain to happen.
const patience = 30 * time.Second

const (
	before = 100 // each balance at the start
	absent = -1  // what cached returns for a key that is not there
)

var (
	errBoom   = errors.New("boom")
	protocols = map[string]postgres.Protocol{"auto": postgres.Auto, "two-phase": postgres.TwoPhase}
)

type setup struct {
	protocol          postgres.Protocol
	dsns              []string // by default one fresh database
	connections       int
	completionTimeout time.Duration
}

// bank is a program with three accounts, each kept in every database and in a durable cache.
type bank struct {
	setup
	t     *testing.T
	dir   string
	sites []*site
	hooks sync.Map // step.Step to func()

	tm       *txm.Manager
	db       *postgres.DB // the first site's
	balances *cache.Cache[int, int]
	fuse     *cache.Manager // a transaction that enlists it times out at once
	stop     func()
}

// site is one database.
type site struct {
	db       *postgres.DB
	pool     *pgxpool.Pool // through the proxy
	proxy    *cutproxy.Proxy
	operator *pgxpool.Pool
}

func newBank(t *testing.T, s setup) *bank {
	b := &bank{setup: s, t: t, dir: t.TempDir()}
	if b.dsns == nil {
		b.dsns = []string{pgtest.Database(t)}
	}
	for _, dsn := range b.dsns {
		proxy, viaProxy := pgtest.Proxy(t, dsn)
		site := &site{pool: pgtest.Pool(t, viaProxy, s.connections), proxy: proxy, operator: pgtest.Pool(t, dsn, 0)}
		site.exec(t, `create table account (id int primary key, balance int not null);
			create table payment (account int references account deferrable initially deferred);
			insert into account select generate_series(1, 3), 0`)
		b.sites = append(b.sites, site)
	}
	b.start()
	t.Cleanup(func() { b.stop() })
	for id := 1; id <= 3; id++ {
		require.NoError(t, b.tm.Run(t.Context(), b.setting(id, before)))
	}
	return b
}

// start opens everything, and waits for recovery.
func (b *bank) start() {
	t := b.t
	log, err := wal.Open(b.dir, wal.Options{})
	require.NoError(t, err)
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "caches", Log: log})
	require.NoError(t, err)
	b.balances, err = cache.Create(caches, "balances", cache.Config[int, int]{Durable: true, AutoCommit: true})
	require.NoError(t, err)

	b.fuse, err = cache.NewManager(cache.ManagerConfig{Name: "fuse"})
	require.NoError(t, err)

	resources := []xa.Resource{caches, b.fuse}
	for i, site := range b.sites {
		site.pool.Reset()
		site.db, err = postgres.New(t.Context(), site.pool, postgres.Config{Name: fmt.Sprint("db", i), Protocol: b.protocol})
		require.NoError(t, err)
		resources = append(resources, site.db)
	}
	b.db = b.sites[0].db

	ctx, cancel := context.WithTimeout(step.WithHook(t.Context(), b.reach), patience)
	defer cancel()
	b.tm, err = txm.Open(ctx, txm.Config{
		Log: log, Resources: resources, ResourceTimeouts: map[string]time.Duration{"fuse": time.Nanosecond},
		CompletionTimeout: b.completionTimeout, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	require.NoError(t, err)
	b.stop = func() {
		assert.NoError(t, b.tm.Close())
		for _, site := range b.sites {
			assert.NoError(t, site.db.Close())
		}
		assert.NoError(t, errors.Join(b.fuse.Close(), caches.Close(), log.Close()))
	}
	require.NoError(t, b.tm.Recovery().Wait(ctx))
}

func (b *bank) restart() {
	b.stop()
	b.start()
}

func (b *bank) reach(s step.Step, _ string) {
	if action, ok := b.hooks.Load(s); ok {
		action.(func())()
	}
}

func (b *bank) at(s step.Step, action func()) { b.hooks.Store(s, action) }

func (b *bank) set(ctx context.Context, id, balance int) error {
	for _, site := range b.sites {
		if _, err := site.db.Exec(ctx, `update account set balance = $2 where id = $1`, id, balance); err != nil {
			return err
		}
	}
	return b.balances.Put(ctx, id, balance)
}

func (b *bank) setting(id, balance int) func(context.Context) error {
	return func(ctx context.Context) error { return b.set(ctx, id, balance) }
}

func (b *bank) cached(id int) int {
	b.t.Helper()
	balance, found, err := b.balances.Get(b.t.Context(), id)
	require.NoError(b.t, err)
	if !found {
		return absent
	}
	return balance
}

// expect checks the balances everywhere, from the first account on, and that nothing is left behind.
func (b *bank) expect(balances ...int) {
	b.t.Helper()
	for i, wanted := range balances {
		assert.Equal(b.t, wanted, b.cached(i+1), "account %d in the cache", i+1)
		for _, site := range b.sites {
			assert.Equal(b.t, wanted, site.stored(b.t, i+1), "account %d in %s", i+1, site.db.Name())
		}
	}
	for _, site := range b.sites {
		assert.Zero(b.t, site.count(b.t, `pg_prepared_xacts where database = current_database()`))
	}
}

// stored returns a row's balance once nobody has it locked.
func (s *site) stored(t *testing.T, id int) (balance int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, s.operator.QueryRow(ctx, `select balance from account where id = $1 for update`, id).Scan(&balance))
	return balance
}

func (s *site) exec(t *testing.T, sql string) {
	t.Helper()
	_, err := s.operator.Exec(t.Context(), sql)
	require.NoError(t, err)
}

func (s *site) count(t *testing.T, rows string) (n int) {
	t.Helper()
	assert.NoError(t, s.operator.QueryRow(t.Context(), `select count(*) from `+rows).Scan(&n))
	return n
}

// holdLock takes advisory lock 1 until release is called.
func (s *site) holdLock(t *testing.T) (release func()) {
	tx, err := s.operator.Begin(t.Context())
	require.NoError(t, err)
	release = sync.OnceFunc(func() { assert.NoError(t, tx.Rollback(context.Background())) })
	t.Cleanup(release)
	_, err = tx.Exec(t.Context(), `select pg_advisory_xact_lock(1)`)
	require.NoError(t, err)
	return release
}

func (s *site) awaitLockWaiter(t *testing.T) {
	t.Helper()
	require.Eventually(t, func() bool {
		return s.count(t, `pg_stat_activity where datname = current_database() and wait_event = 'advisory'`) == 1
	}, patience, 2*time.Millisecond)
}

func async(fn func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- fn() }()
	return result
}
