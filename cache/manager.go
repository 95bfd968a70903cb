package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

// ManagerConfig configures a manager. The zero value works.
type ManagerConfig struct {
	// Name identifies the manager among a transaction's resources, and in its log. It has at most 64 bytes,
	// and stays the same across restarts. The default is "cache".
	Name string
	// Log holds durable caches and overflow. A manager that has one belongs in txm.Config.Resources.
	Log *wal.Log
	// DropLostEntries empties the durable caches when a database turns out to have lost commits, as after a
	// restore from backup. Otherwise they refuse all work with xa.ErrInDoubt, in case they hold the only copy.
	DropLostEntries bool

	// Defaults are the template for the manager's caches.
	Defaults Defaults

	// GuardWait bounds a read's wait for a transaction that is committing its key, or for recovery. Past it
	// the read gets xa.ErrInDoubt, or the loader's answer, which is not kept. The default is 5 seconds.
	GuardWait time.Duration
	// LockWait bounds each wait of a commit or of LockAll for a lock, which then ends in xa.ErrConflict. It
	// also bounds a wait for a listener. The default is 10 seconds.
	LockWait time.Duration
	// LoadTimeout ends the context of a shared load, and abandons it: its callers get an error that matches
	// context.DeadlineExceeded, the next miss starts afresh, and a late answer is not kept. The default is a minute.
	LoadTimeout time.Duration
	// MaxWrites limits the keys that one transaction changes and the tags that it invalidates, together.
	// The default is a million.
	MaxWrites int

	// Logger hears of failures that no caller can be told of. The default is slog.Default.
	Logger *slog.Logger
	// TracerProvider gets a span for each load, and MeterProvider each cache's statistics. The defaults are
	// OpenTelemetry's global ones.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider

	// MaxDetachedLoads limits each cache's shared loads that no caller waits for. Past it a load is cancelled when
	// its last caller leaves, and a refresh is left to a later read. While as many calls of the loader outlive
	// their contexts, a miss outside a transaction fails with [ErrLimit]. The default is 256.
	MaxDetachedLoads int
}

// Manager holds caches, and is their XA resource: a transaction's writes to them appear together. It is
// safe for concurrent use.
type Manager struct {
	port
	engine   *mvcc.Engine
	defaults Defaults
	closing  sync.Once

	stopMetrics func() error

	changing sync.Mutex // held through Create and Destroy, which may wait
	mu       sync.Mutex
	caches   map[string]anyCache
}

type port = participant.Port

// anyCache is a Cache of any types.
type anyCache interface {
	Stats() Stats
	counts() telemetry.CacheCounts
	destroy(context.Context) error
}

// NewManager returns a manager with no caches. Close it after the transaction manager and before the log.
func NewManager(config ManagerConfig) (*Manager, error) {
	name := cmp.Or(config.Name, "cache")
	if len(name) > xa.MaxIDBytes {
		return nil, fmt.Errorf("cache: ManagerConfig.Name has %d bytes; use at most %d", len(name), xa.MaxIDBytes)
	}
	if config.GuardWait < 0 || config.LockWait < 0 || config.LoadTimeout < 0 || config.MaxWrites < 0 || config.MaxDetachedLoads < 0 {
		return nil, errors.New("cache: ManagerConfig has a negative wait, timeout or limit; use zero for the default")
	}
	m := &Manager{defaults: config.Defaults, caches: map[string]anyCache{}}
	engine, err := mvcc.NewEngine(m, mvcc.EngineConfig{
		Name:             name,
		Log:              (*logstore.Store)(config.Log),
		DropLostEntries:  config.DropLostEntries,
		GuardWait:        cmp.Or(config.GuardWait, 5*time.Second),
		LockWait:         cmp.Or(config.LockWait, 10*time.Second),
		LoadTimeout:      cmp.Or(config.LoadTimeout, time.Minute),
		MaxDetachedLoads: cmp.Or(config.MaxDetachedLoads, 256),
		MaxWrites:        cmp.Or(config.MaxWrites, 1_000_000),
		Logger:           cmp.Or(config.Logger, slog.Default()).With("manager", name),
		Tracer:           telemetry.NewTracer(config.TracerProvider),
	})
	if err != nil {
		return nil, fmt.Errorf("cache manager %q: %w", name, err)
	}
	m.engine, m.port = engine, participant.LocalPort(engine.Local)
	if m.stopMetrics, err = telemetry.ObserveCaches(config.MeterProvider, name, m.counts); err != nil {
		engine.Close()
		return nil, fmt.Errorf("cache manager %q: %w", name, err)
	}
	return m, nil
}

// Close stops the manager and its caches for good. It rolls back local transactions, cancels loads, and
// gives listeners half of LockWait to finish their queues. It does not wait for a writer, or for a loader that
// ignores its context. A global transaction that is already prepared can still commit. It may be called more than once.
func (m *Manager) Close() (err error) {
	m.closing.Do(func() {
		err = m.stopMetrics()
		m.changing.Lock()
		defer m.changing.Unlock()
		m.engine.Close()
	})
	return err
}

// Err returns nil until the manager is closed, and then an error that matches [ErrClosed].
func (m *Manager) Err() error { return m.engine.Err() }

// Invalidate removes from all the manager's caches, in memory and on disk, the entries that have any of the
// tags. That includes durable caches that this run has not created, and values that are still being loaded.
// It takes effect at commit, or at once outside a transaction. Writers are not called.
func (m *Manager) Invalidate(ctx context.Context, tags ...string) error {
	branch, err := m.engine.BranchOf(ctx, false)
	if err != nil {
		return err
	}
	return m.engine.Invalidate(ctx, branch, tags)
}

// Lookup returns the manager's cache of that name. It is an error if that has other types.
func Lookup[K comparable, V any](m *Manager, name string) (*Cache[K, V], error) {
	if err := m.Err(); err != nil {
		return nil, err
	}
	found := m.find(name)
	if found == nil {
		return nil, fmt.Errorf("cache %q %w", name, ErrNoCache)
	}
	c, ok := found.(*Cache[K, V])
	if !ok {
		return nil, fmt.Errorf("cache %q is a %T, not a %T", name, found, c)
	}
	return c, nil
}

func (m *Manager) find(name string) anyCache {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.caches[name]
}

// Names returns the names of the manager's caches, sorted.
func (m *Manager) Names() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Sorted(maps.Keys(m.caches))
}

// Stats returns the statistics of each cache, by name.
func (m *Manager) Stats() map[string]Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := make(map[string]Stats, len(m.caches))
	for name, c := range m.caches {
		stats[name] = c.Stats()
	}
	return stats
}

// Destroy removes a cache and deletes its entries, also those of a durable cache that this run has not
// created. It is not part of any transaction: it waits for those that hold locks on the cache, and the
// others that have written to it can no longer commit. The name is free afterwards.
func (m *Manager) Destroy(ctx context.Context, name string) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	c := m.find(name)
	if c == nil {
		if found, err := m.engine.DestroyDormant(name); found || err != nil {
			return err
		}
		return fmt.Errorf("cache %q %w", name, ErrNoCache)
	}
	if err := c.destroy(ctx); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.caches, name)
	return nil
}
