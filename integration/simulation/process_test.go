package simulation

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const (
	transactionTimeout = 600 * time.Millisecond
	completionTimeout  = 250 * time.Millisecond
)

// process is one life of the application. Its goroutines run on after its death, but can no longer reach
// the disk or a server, and nobody hears what they are told.
type process struct {
	*world
	fate fate

	dead       atomic.Bool // set under the world's mutex
	died       chan struct{}
	recovering atomic.Bool // in txm.Open
	syncFailed atomic.Bool

	// lastResource is how often, in a hundred, a database offers to commit last.
	lastResource int
	// hot says that all clients write one row, by the protocol that never syncs the log. A crash then leaves
	// several write sets for one key to redo.
	hot bool

	logs      map[string]*wal.Log // by the cache manager that is on it
	rows      map[string]*fakedb.Plain
	databases []*fakedb.Database
	remotes   []xa.Resource
	caches    map[string]*caches
	space     *space.Space
}

// caches is one cache manager.
type caches struct {
	*cache.Manager
	loaded *cache.Cache[string, entry]
	// A durable manager also has these. A witness is a key that one transaction writes, and no other.
	exact     *cache.Cache[string, entry]
	witnesses *cache.Cache[int, bool]
}

// entry is a copy of a row. Notes counts the commits that have since changed only the entry.
type entry struct{ Row, Notes int }

func (w *world) newProcess(fate fate) *process {
	p := &process{
		world: w, died: make(chan struct{}), lastResource: pick(w, 0, 60, 60, 100),
		logs: map[string]*wal.Log{}, rows: map[string]*fakedb.Plain{}, caches: map[string]*caches{}, fate: fate,
	}
	p.hot = fate.lifetime > 0 && w.chance(15)
	if p.hot || !w.hasLog || fate.needsRecords() {
		p.lastResource = 100
	}
	for _, server := range w.servers {
		if server.Name() == plainResource {
			plain := fakedb.NewPlain(server, p.carry)
			p.rows[server.Name()], p.remotes = plain, append(p.remotes, plain)
			continue
		}
		database := fakedb.NewDatabase(server, p.carry, participant.Traits{})
		p.rows[server.Name()], p.remotes, p.databases = database.Plain, append(p.remotes, database), append(p.databases, database)
	}
	p.varyTraits()
	w.note("a process starts, fated to %v", fate)
	return p
}

// varyTraits mixes the protocols on the same keys.
func (p *process) varyTraits() {
	for _, database := range p.databases {
		traits := participant.Traits{LastResource: p.chance(p.lastResource)}
		if p.hot || p.chance(67) {
			traits.MaxWriteSetBytes = 1 << 20
		}
		database.SetTraits(traits)
	}
}

// liveAndEnd returns when a process has died or closed.
func (w *world) liveAndEnd(fate fate) {
	p := w.newProcess(fate)
	fs := p.fileSystem()
	w.background.Go(func() {
		defer p.die("end: close")
		defer p.close()
		if p.open(fs) == nil {
			defer p.startReaders()()
			p.serve()
		}
	})
	<-p.died
	time.Sleep(time.Microsecond) // the I/O that it had begun ends
}

// serve runs transaction managers, one after the other, on the same logs and caches.
func (p *process) serve() {
	for {
		tm, err := p.openManager()
		if err != nil {
			return
		}
		stopClients := p.startClients(tm)
		select {
		case <-time.After(p.fate.lifetime):
		case <-p.died:
		}
		if !p.fate.closes {
			p.crash("a random time")
		}
		_ = tm.Close() // it fails if the disk has
		stopClients()
		p.countRecovered(tm)
		if p.dead.Load() || p.chance(75) {
			return
		}
		p.mark("end: manager reopened")
		p.note("the manager has closed, and another will open")
		time.Sleep(p.upTo(200 * time.Millisecond))
	}
}

// liveAndHeal runs the last process, which must put everything right without a restart or an operator.
func (w *world) liveAndHeal() {
	p := w.newProcess(fate{})
	defer p.close()
	if err := p.open(p.fileSystem()); err != nil {
		w.violate("the last process cannot start: %v", err)
		return
	}
	stopReaders := p.startReaders()
	defer stopReaders()
	tm, err := p.openManager()
	if err != nil {
		w.violate("the last manager cannot open: %v", err)
		return
	}
	stopClients := p.startClients(tm)
	time.Sleep(w.upTo(250 * time.Millisecond))
	stopClients()
	w.stopFaults()
	time.Sleep(150 * time.Millisecond)
	stopReaders()
	p.checkHealing(tm)
	p.countRecovered(tm)
}

func (p *process) open(fs *faultyFS) error {
	for _, name := range p.managers {
		if name == volatileCaches {
			continue
		}
		store, err := logstore.Open(name, disk.Options{FS: fs, MemTableBytes: 16 << 10, CacheBytes: 64 << 10, Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			return p.excuse(err)
		}
		p.logs[name] = (*wal.Log)(store)
	}
	return p.excuse(p.openCaches())
}

// excuse returns err, which only a fault of the disk justifies.
func (p *process) excuse(err error) error {
	if err != nil && !p.dead.Load() && !errors.Is(err, errDisk) {
		p.violate("a start failed: %v", err)
	}
	return err
}

func (p *process) openCaches() error {
	for _, name := range p.managers {
		log := p.logs[name]
		manager, err := cache.NewManager(cache.ManagerConfig{Name: name, Log: log})
		if err != nil {
			return err
		}
		c := &caches{Manager: manager}
		p.caches[name] = c
		c.loaded, err = cache.Create(manager, "loaded", cache.Config[string, entry]{Durable: log != nil, AutoCommit: true, Loader: p.load})
		if err == nil && log != nil {
			c.exact, err = cache.Create(manager, "exact", cache.Config[string, entry]{Durable: true, AutoCommit: true, Isolation: isolation.RepeatableRead})
		}
		if err == nil && log != nil {
			c.witnesses, err = cache.Create(manager, "witnesses", cache.Config[int, bool]{Durable: true, AutoCommit: true})
		}
		if err != nil {
			return err
		}
	}
	return p.openSpace()
}

func (p *process) load(ctx context.Context, row string) (entry, error) {
	for _, s := range p.slots {
		if s.row == row {
			value, err := p.rows[s.server.Name()].Get(ctx, row)
			return entry{Row: value}, err
		}
	}
	return entry{}, cache.ErrNotFound
}

func (p *process) cacheOf(s slot) *cache.Cache[string, entry] {
	if s.exact {
		return p.caches[s.manager].exact
	}
	return p.caches[s.manager].loaded
}

func (p *process) openManager() (*txm.Manager, error) {
	config := txm.Config{
		Log: p.logs[sharedCaches], Timeout: transactionTimeout, CompletionTimeout: completionTimeout,
		Logger: slog.New(alarms{p.world}),
	}
	config.Resources = append(config.Resources, p.remotes...)
	config.Resources = append(config.Resources, p.spaces()...)
	for _, name := range p.managers {
		config.Resources = append(config.Resources, p.caches[name].Manager)
	}
	p.recovering.Store(true)
	defer p.recovering.Store(false)
	tm, err := txm.Open(step.WithHook(context.Background(), p.reach), config)
	return tm, p.excuse(err)
}

func (p *process) countRecovered(tm *txm.Manager) {
	report := tm.Recovery().Report()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reached["recovery: committed"] += report.Committed
	p.reached["recovery: rolled back"] += report.RolledBack
}

func (p *process) closeCaches() {
	p.closeSpace()
	for _, c := range p.caches {
		_ = c.Close() // it fails if the disk has
	}
}

func (p *process) close() {
	p.closeCaches()
	for _, log := range p.logs {
		_ = log.Close() // likewise
	}
}

// repeat runs work on that many goroutines, with a pause before each call, until stop is called or the
// process dies.
func (p *process) repeat(goroutines int, pause time.Duration, work func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for range goroutines {
		first := p.upTo(pause)
		running.Go(func() {
			for wait := first; sleep(ctx, wait) && !p.dead.Load(); wait = p.upTo(pause) {
				work()
			}
		})
	}
	return func() { cancel(); running.Wait() }
}

func sleep(ctx context.Context, d time.Duration) (awake bool) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
