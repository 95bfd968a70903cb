package cluster_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.WithExamples(pgtest.Wrap(m))) }

// patience bounds every wait for something that must happen. Only a failing test spends it.
const patience = 40 * time.Second

var quiet = slog.New(slog.DiscardHandler)

// byHand is a replica that polls only when it is told to, so that a test decides what it has heard.
var byHand = cluster.Config{MaxStaleness: time.Hour, PollInterval: 20 * time.Minute, Retention: time.Hour, DeadAfter: time.Hour}

// brisk is one that deletes changes almost at once.
var brisk = cluster.Config{MaxStaleness: time.Hour, PollInterval: 10 * time.Millisecond, Retention: 200 * time.Millisecond, DeadAfter: time.Hour}

const accounts = `create table account (id int8 primary key, balance int8 not null);
insert into account select id, 0 from generate_series(1, 100) as id`

// site is a database with accounts, and the replicas on it.
type site struct {
	*testing.T
	ctx   context.Context
	dsn   string
	admin *pgxpool.Pool // bypasses the library
}

func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	return siteAt(t, pgtest.Database(t))
}

func siteAt(t *testing.T, dsn string) *site {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	s := &site{t, ctx, dsn, pgtest.Pool(t, dsn, 4)}
	s.exec(accounts)
	return s
}

func (s *site) exec(sql string, args ...any) {
	s.Helper()
	_, err := s.admin.Exec(s.ctx, sql, args...)
	require.NoError(s, err)
}

func (s *site) count(sql string) (n int) {
	s.Helper()
	require.NoError(s, s.admin.QueryRow(s.ctx, "select count(*) from "+sql).Scan(&n))
	return n
}

func (s *site) eventually(what string, condition func() bool) {
	s.Helper()
	for !condition() {
		require.NoError(s, s.ctx.Err(), what)
		time.Sleep(5 * time.Millisecond)
	}
}

// setup describes a replica. The zero value is diskless and polls by hand, and its cache has a loader.
type setup struct {
	dsn      string
	cluster  cluster.Config
	cache    cache.Config[int64, int64]
	manager  cache.ManagerConfig
	noLoader bool
	protocol postgres.Protocol
	dir      string // of its log
	// rowsDSN is a second database, which then has the accounts.
	rowsDSN    string
	name       string // of the cache
	alone      bool   // it does not join
	completion time.Duration
}

type replica struct {
	*site
	db, rows *postgres.DB
	caches   *cache.Manager
	balances *cache.Cache[int64, int64]
	node     *cluster.Node
	tm       *txm.Manager
	close    func()

	loads atomic.Int64
	// afterLoad runs between a loader's query and its return.
	afterLoad atomic.Pointer[func()]
	onStep    atomic.Pointer[func(step.Step)]
}

func (s *site) start(with setup) *replica {
	s.Helper()
	r := &replica{site: s}
	var closers []func() error
	r.close = sync.OnceFunc(func() {
		for i := range closers {
			assert.NoError(s, closers[len(closers)-1-i]())
		}
	})
	open := func(name, dsn string, protocol postgres.Protocol) *postgres.DB {
		db, err := postgres.New(s.ctx, pgtest.Pool(s, dsn, 8), postgres.Config{Name: name, Protocol: protocol})
		require.NoError(s, err)
		closers = append(closers, db.Close)
		return db
	}
	r.db = open("home", cmp.Or(with.dsn, s.dsn), with.protocol)
	r.rows = r.db
	resources := []xa.Resource{r.db}
	if with.rowsDSN != "" {
		r.rows = open("annex", with.rowsDSN, postgres.Auto)
		resources = append(resources, r.rows)
	}
	s.Cleanup(r.close)

	var err error
	if with.dir != "" {
		with.manager.Log, err = wal.Open(with.dir, wal.Options{Logger: quiet})
		require.NoError(s, err)
		closers = append(closers, with.manager.Log.Close)
	}
	with.manager.Logger = quiet
	r.caches, err = cache.NewManager(with.manager)
	require.NoError(s, err)
	closers = append(closers, r.caches.Close)
	if with.cache.AutoCommit = true; !with.noLoader {
		with.cache.Loader = r.load
	}
	r.balances, err = cache.Create(r.caches, cmp.Or(with.name, "balances"), with.cache)
	require.NoError(s, err)

	if with.cluster == (cluster.Config{}) {
		with.cluster = byHand
	}
	with.cluster.Logger = quiet
	if !with.alone {
		r.node, err = cluster.Join(s.ctx, r.db, r.caches, with.cluster)
		require.NoError(s, err)
		closers = append(closers, func() error {
			_ = r.node.Close() // fails if the test has left the database unreachable
			return nil
		})
	}

	hooked := step.WithHook(s.ctx, func(reached step.Step, _ string) {
		if on := r.onStep.Load(); on != nil {
			(*on)(reached)
		}
	})
	r.tm, err = txm.Open(hooked, txm.Config{
		Log: with.manager.Log, Resources: append(resources, r.caches), Logger: quiet, CompletionTimeout: with.completion,
	})
	require.NoError(s, err)
	closers = append(closers, r.tm.Close)
	return r
}

func (r *replica) load(ctx context.Context, id int64) (balance int64, err error) {
	r.loads.Add(1)
	err = r.rows.QueryRow(ctx, "select balance from account where id = $1", id).Scan(&balance)
	if after := r.afterLoad.Swap(nil); after != nil {
		(*after)()
	}
	if errors.Is(err, pgx.ErrNoRows) {
		err = cache.ErrNotFound
	}
	return balance, err
}

// missing is what get returns for a key with no value.
const missing = int64(-1)

func (r *replica) get(id int64) int64 {
	r.Helper()
	return r.getIn(r.ctx, id)
}

func (r *replica) getIn(ctx context.Context, id int64) int64 {
	r.Helper()
	balance, found, err := r.balances.Get(ctx, id)
	require.NoError(r, err)
	if !found {
		return missing
	}
	return balance
}

// has reports whether a read of the key would be answered without the loader.
func (r *replica) has(id int64) bool {
	r.Helper()
	found, err := r.balances.Contains(r.ctx, id)
	require.NoError(r, err)
	return found
}

func (r *replica) sync() {
	r.Helper()
	require.NoError(r, r.node.Sync(r.ctx))
}

func (r *replica) put(id, balance int64) {
	r.Helper()
	require.NoError(r, r.balances.Put(r.ctx, id, balance))
}

// write changes rows and their keys in the transaction in ctx.
func (r *replica) write(ctx context.Context, balance int64, ids ...int64) error {
	for _, id := range ids {
		if _, err := r.rows.Exec(ctx, "update account set balance = $2 where id = $1", id, balance); err != nil {
			return err
		}
		if err := r.balances.Put(ctx, id, balance); err != nil {
			return err
		}
	}
	return nil
}

func (r *replica) trySet(balance int64, ids ...int64) error {
	return r.tm.Run(r.ctx, func(ctx context.Context) error { return r.write(ctx, balance, ids...) })
}

func (r *replica) set(balance int64, ids ...int64) {
	r.Helper()
	require.NoError(r, r.trySet(balance, ids...))
}

func (r *replica) begin() context.Context {
	r.Helper()
	tx, err := r.tm.Begin(r.ctx)
	require.NoError(r, err)
	r.Cleanup(func() { _ = r.tm.Rollback(tx) })
	return tx
}

// pause is a point at which one goroutine stops until the test lets it go on.
type pause struct {
	reached, resumed chan struct{}
	resume           func()
}

func (s *site) newPause() *pause {
	p := &pause{reached: make(chan struct{}), resumed: make(chan struct{})}
	p.resume = sync.OnceFunc(func() { close(p.resumed) })
	s.Cleanup(p.resume)
	return p
}

func (p *pause) stop() {
	close(p.reached)
	<-p.resumed
}

// pausedAt starts work, and returns once it has reached a step of its commit. Finish lets it go on, and
// returns its error.
func (r *replica) pausedAt(at step.Step, work func() error) (finish func() error) {
	r.Helper()
	p := r.newPause()
	var taken atomic.Bool
	r.onStep.Store(new(func(reached step.Step) {
		if reached == at && !taken.Swap(true) {
			p.stop()
		}
	}))
	return r.runUntil(p, work)
}

// pausedLoading starts a Get, and returns once its loader has read the row.
func (r *replica) pausedLoading(id int64) (finish func() error) {
	r.Helper()
	p := r.newPause()
	r.afterLoad.Store(new(p.stop))
	return r.runUntil(p, func() error {
		_, _, err := r.balances.Get(r.ctx, id)
		return err
	})
}

func (s *site) runUntil(p *pause, work func() error) (finish func() error) {
	s.Helper()
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case <-p.reached:
	case err := <-done:
		require.FailNow(s, "the work ended before its pause", "%v", err)
	}
	return func() error {
		p.resume()
		return <-done
	}
}
