package recovery_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/recovery"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const row = "row" // and its key in the cache

var (
	errDown = errors.New("the server is unreachable")
	quiet   = slog.New(slog.DiscardHandler)
)

// site is what outlives a process: a disk and two databases. Orders commits last, and stock prepares.
type site struct {
	t             testing.TB
	disk          *vfs.MemFS
	orders, stock *fakedb.Server
	down          sync.Map      // of *fakedb.Server
	readTime      time.Duration // of a database's commit records
}

func newSite(t testing.TB) *site {
	return &site{t: t, disk: vfs.NewCrashableMem(), orders: fakedb.NewServer("orders"), stock: fakedb.NewServer("stock")}
}

// onSite runs a test on a simulated clock.
func onSite(t *testing.T, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) { test(t, newSite(t)) })
}

// inBothProtocols runs a test once with commit records, and once with decisions in the log.
func inBothProtocols(t *testing.T, test func(*testing.T, *site, setup)) {
	for name, base := range map[string]setup{"last resource": {}, "two phases": {twoPhase: true}} {
		t.Run(name, func(t *testing.T) { onSite(t, func(t *testing.T, s *site) { test(t, s, base) }) })
	}
}

// setup is how a process differs from the usual one, which has both databases and a durable cache.
type setup struct {
	twoPhase bool
	without  []string // resources that are not given to the manager
	cache    cacheKind
	dropLost bool
}

type cacheKind int

const (
	sharedLog cacheKind = iota
	ownLog
	noLog
	noCache
)

type process struct {
	*site
	setup
	dead atomic.Bool
	hook atomic.Pointer[func(step.Step)]

	log       *wal.Log
	databases map[*fakedb.Server]*fakedb.Database
	caches    *cache.Manager
	values    *cache.Cache[string, int]
	tm        *txm.Manager
}

func (s *site) start(setup setup) *process {
	s.t.Helper()
	p := &process{site: s, setup: setup, log: s.openLog("log"), databases: map[*fakedb.Server]*fakedb.Database{}}
	for _, server := range []*fakedb.Server{s.orders, s.stock} {
		network := func(ctx context.Context, request fakedb.Request) error {
			if _, down := s.down.Load(server); down || p.dead.Load() {
				return errDown
			}
			if request.OfRecords && s.readTime > 0 {
				_ = sleep.For(ctx, s.readTime) // Reliable sees the end of ctx
			}
			return fakedb.Reliable(ctx, request)
		}
		traits := participant.Traits{LastResource: !setup.twoPhase, MaxWriteSetBytes: 1 << 20}
		p.databases[server] = fakedb.NewDatabase(server, network, traits)
	}
	if setup.cache != noCache {
		p.openCache()
	}
	p.openManager()
	return p
}

func (s *site) openLog(dir string) *wal.Log {
	store, err := logstore.Open(dir, disk.Options{FS: s.disk, MemTableBytes: 64 << 10, CacheBytes: 64 << 10, Logger: quiet})
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = store.Close() })
	return (*wal.Log)(store)
}

func (p *process) openCache() {
	config := cache.ManagerConfig{Name: "cache", Log: p.log, DropLostEntries: p.dropLost}
	switch p.cache {
	case ownLog:
		config.Log = p.openLog("cache-log")
	case noLog:
		config.Log = nil
	}
	caches, err := cache.NewManager(config)
	require.NoError(p.t, err)
	p.t.Cleanup(func() { _ = caches.Close() })
	p.caches = caches
	p.values, err = cache.Create(caches, "values", cache.Config[string, int]{Durable: config.Log != nil, AutoCommit: true})
	require.NoError(p.t, err)
}

func (p *process) openManager() {
	resources := []xa.Resource{p.databases[p.orders], p.databases[p.stock]}
	if p.caches != nil {
		resources = append(resources, p.caches)
	}
	resources = slices.DeleteFunc(resources, func(r xa.Resource) bool { return slices.Contains(p.without, r.Name()) })
	ctx := step.WithHook(context.Background(), func(s step.Step, _ string) {
		if hook := p.hook.Load(); hook != nil {
			(*hook)(s)
		}
	})
	tm, err := txm.Open(ctx, txm.Config{Log: p.log, Resources: resources, Logger: quiet})
	require.NoError(p.t, err)
	p.t.Cleanup(func() { _ = tm.Close() })
	p.tm = tm
}

// at runs action the next time that the step is reached.
func (p *process) at(target step.Step, action func()) {
	var once sync.Once
	p.hook.Store(new(func(reached step.Step) {
		if reached == target {
			once.Do(action)
		}
	}))
}

// losePower leaves the process running, on a disk and a network that nobody else sees.
func (p *process) losePower() {
	p.dead.Store(true)
	p.disk = p.disk.CrashClone(vfs.CrashCloneCfg{})
}

// stop closes the manager, and goes on with what it left on the disk.
func (p *process) stop() {
	require.NoError(p.t, p.tm.Close())
	p.losePower()
}

// write commits the value to the cache, and to the row in each server.
func (p *process) write(value int, servers ...*fakedb.Server) error {
	return p.tm.Run(context.Background(), func(ctx context.Context) error {
		for _, server := range servers {
			if err := p.databases[server].Set(ctx, row, value); err != nil {
				return err
			}
		}
		return p.values.Put(ctx, row, value)
	})
}

// crashWriting loses power at a step of a write to both databases.
func (p *process) crashWriting(at step.Step, value int) {
	p.at(at, p.losePower)
	_ = p.write(value, p.orders, p.stock) // nobody hears it
	require.True(p.t, p.dead.Load())
}

// cached returns the cache's value, or zero.
func (p *process) cached() (int, error) {
	value, _, err := p.values.Get(context.Background(), row)
	return value, err
}

func (p *process) requireCached(want int) {
	p.t.Helper()
	value, err := p.cached()
	require.NoError(p.t, err)
	require.Equal(p.t, want, value)
}

func (p *process) report() recovery.Report { return p.tm.Recovery().Report() }

func (p *process) requireRecovery() {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	require.NoError(p.t, p.tm.Recovery().Wait(ctx))
}

// awaitTrim lets enough time pass for the finished commit records to be deleted.
func awaitTrim() { time.Sleep(5 * time.Second) }
