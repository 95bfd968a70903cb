package mvcc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/listen"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/xa"
)

// Stamp is a reading of the process's logical clock.
type Stamp = participant.Stamp

// Errors that package cache exports.
var (
	ErrClosed = errors.New("closed")
	ErrLimit  = errors.New("limit exceeded")
	ErrPanic  = errors.New("loader panicked")
)

// EngineConfig configures an engine. Only Log may be zero.
type EngineConfig struct {
	Name             string
	Log              *logstore.Store
	DropLostEntries  bool
	GuardWait        time.Duration
	LockWait         time.Duration
	LoadTimeout      time.Duration
	MaxDetachedLoads int
	MaxWrites        int
	Logger           *slog.Logger
	Tracer           telemetry.Tracer
}

// Engine is a set of tables that commit together.
type Engine struct {
	EngineConfig
	Local *participant.Local
	// Invalidations hears of the tags of each invalidation that has committed, or may have.
	Invalidations listen.Hub[[]string]

	area  *logstore.Area // nil without a log
	epoch time.Time

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	closed atomic.Bool
	users  atomic.Int64 // prepared branches and others that may still write to the area
	loads  sync.WaitGroup

	// A defeat is a change to every key. The later kind also distrusts values that were written.
	defeated, lost atomic.Uint64

	// Features that cost the others nothing until their first use.
	usesSnapshots, usesExpiry, usesDirtyReads, usesLocalTx, usesStrictSnapshots atomic.Bool

	replica atomic.Pointer[Replica] // nil until the engine joins a cluster
	joining sync.Mutex              // orders that against the creation of tables

	history history
	tags    tagSet
	dirty   dirtySet
	locals  localSet
	reclaim chore

	tables    atomic.Pointer[[]table] // in the order of locking, dormant ones included
	catalog   gate                    // shared by whoever may change a dormant table; replacing one excludes them
	mu        sync.Mutex              // for changes to tables, and to start a load
	destroyed Stamp                   // when a table last was
}

// table is a Table of any types.
type table interface {
	describe() *tableInfo
	joinInvalidation(b *Branch)
	forget(everything bool)
	reclaim() (leftover bool)
	restoreShelf() error
	saveDeadlines()
	dropSuspects(ctx context.Context)
	drainListeners(deadline time.Time)
	close()

	bufferRemoval(b *Branch, item change.Item)
	postRemote(c *change.Cache)
	kickListeners()
	fetch(ctx context.Context, r *Replica, keys []string)
}

// NewEngine returns the engine of resource.
func NewEngine(resource xa.Resource, config EngineConfig) (*Engine, error) {
	e := &Engine{EngineConfig: config, epoch: time.Now()}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.tables.Store(new([]table))
	e.history.oldestSnapshot.Store(uint64(endOfTime))
	e.Invalidations.Logger, e.Invalidations.Patience, e.Invalidations.Detach = e.Logger, e.LockWait, Detach
	e.Invalidations.OnDrop = func() { e.Logger.Error("a stalled listener has missed an invalidation") }
	e.reclaim.init(e, e.reclaimHistory)
	if config.Log != nil {
		var err error
		e.area, err = config.Log.Claim(config.Name, logstore.AreaOptions{
			Cached: true, DiscardOnLoss: config.DropLostEntries, OnLoss: e.noteLoss,
		})
		if err != nil {
			return nil, err
		}
	}
	e.Local = participant.NewLocal(resource, config.Name, e.area, e)
	if err := e.openDormantTables(); err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

// now returns Unix nanoseconds that never go back while the engine is open.
func (e *Engine) now() int64 { return e.epoch.UnixNano() + int64(time.Since(e.epoch)) }

// Err returns nil until the engine is closed.
func (e *Engine) Err() error {
	if e.closed.Load() {
		return fmt.Errorf("cache manager %q is %w", e.Name, ErrClosed)
	}
	return nil
}

// Close ends the engine's work. The area stays claimed until the last prepared branch has finished.
func (e *Engine) Close() {
	e.locals.abortAll(fmt.Errorf("cache manager %q is %w", e.Name, ErrClosed))
	ctx, cancel := context.WithTimeout(e.ctx, suspectWait)
	defer cancel()
	for _, t := range e.allTables() {
		t.dropSuspects(ctx)
		t.saveDeadlines()
	}
	e.users.Add(1)
	defer e.leave()
	e.mu.Lock()
	e.closed.Store(true)
	e.mu.Unlock()
	e.cancel()
	e.Local.Close()
	e.awaitLoads()
	e.reclaim.stop()
	if r := e.replica.Load(); r != nil {
		r.patient.stop()
	}
	// All the listeners share one deadline, and work through their queues side by side.
	deadline := time.Now().Add(e.LockWait / 2)
	for _, t := range e.allTables() {
		t.kickListeners()
	}
	e.Invalidations.CloseBy(deadline)
	for _, t := range e.allTables() {
		t.drainListeners(deadline)
		t.close()
	}
}

func (t *Table[K, V]) drainListeners(deadline time.Time) { t.Events.CloseBy(deadline) }

// enter keeps the area claimed until leave, which must follow unless it fails.
func (e *Engine) enter() error {
	e.users.Add(1)
	err := e.Err()
	if err != nil {
		e.leave()
	}
	return err
}

func (e *Engine) leave() {
	if e.users.Add(-1) == 0 && e.closed.Load() && e.area != nil {
		e.area.Release()
	}
}

// DropFills implements participant.Engine.
func (e *Engine) DropFills() { e.forget(false) }

// DropAll implements participant.Engine.
func (e *Engine) DropAll() { e.forget(true) }

func (e *Engine) forget(everything bool) {
	stamp := participant.Tick()
	raise(&e.defeated, stamp)
	if everything {
		raise(&e.lost, stamp)
	}
	for _, t := range e.allTables() {
		t.forget(everything)
	}
}

func (e *Engine) noteLoss() {
	e.DropAll()
	if !e.DropLostEntries {
		return
	}
	for _, t := range e.allTables() {
		if err := t.restoreShelf(); err != nil {
			e.Logger.Error("a cache's entries will not survive a restart", "cache", t.describe().name, "error", err)
		}
	}
}

func (e *Engine) allTables() []table { return *e.tables.Load() }

// replaceTable removes old and adds next. Either may be nil.
func (e *Engine) replaceTable(old, next table) {
	e.mu.Lock()
	defer e.mu.Unlock()
	tables := slices.DeleteFunc(slices.Clone(e.allTables()), func(t table) bool { return t == old })
	if next != nil {
		tables = append(tables, next)
	}
	e.tables.Store(&tables)
}

func raise(to *atomic.Uint64, stamp Stamp) {
	for old := to.Load(); old < uint64(stamp) && !to.CompareAndSwap(old, uint64(stamp)); {
		old = to.Load()
	}
}

// gate is a lock with a mutex of its own.
type gate struct {
	mu   sync.Mutex
	lock lock.Lock
}

func (g *gate) acquire(w waiter, owner *lock.Owner, mode lock.Mode) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return w.acquire(&g.mu, &g.lock, owner, mode)
}

func (g *gate) release(owner *lock.Owner) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lock.Release(owner)
}
