package cache_test

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	config   = cache.Config[string, int]
	intCache = cache.Cache[string, int]
	event    = cache.Event[string, int]
	listener = cache.Listener[string, int]
	mutable  = cache.MutableEntry[string, int]
)

// none is what get returns for a miss.
const none = -1

// world is a log, a cache manager and a transaction manager.
type world struct {
	*testing.T
	ctx    context.Context
	dir    string
	config cache.ManagerConfig
	log    *wal.Log
	caches *cache.Manager
	tm     *txm.Manager
}

// inWorld runs a test on a fake clock.
func inWorld(t *testing.T, test func(*world)) {
	t.Helper()
	inWorldWith(t, cache.ManagerConfig{}, test)
}

func inWorldWith(t *testing.T, config cache.ManagerConfig, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newWorld(t, config)) })
}

func newWorld(t *testing.T, config cache.ManagerConfig) *world {
	config.Logger = slog.New(slog.DiscardHandler)
	w := &world{T: t, ctx: context.Background(), dir: t.TempDir(), config: config}
	w.open()
	t.Cleanup(w.close)
	return w
}

func (w *world) open() {
	var err error
	w.log, err = wal.Open(w.dir, wal.Options{})
	require.NoError(w, err)
	w.config.Log = w.log
	w.caches, err = cache.NewManager(w.config)
	require.NoError(w, err)
	w.tm, err = txm.Open(w.ctx, txm.Config{Log: w.log, Resources: []xa.Resource{w.caches}})
	require.NoError(w, err)
}

func (w *world) close() {
	require.NoError(w, w.tm.Close())
	require.NoError(w, w.caches.Close())
	require.NoError(w, w.log.Close())
}

func (w *world) restart() {
	w.close()
	w.open()
}

// create returns a cache that auto-commits.
func (w *world) create(name string, c config) *intCache {
	w.Helper()
	c.AutoCommit = true
	created, err := cache.Create(w.caches, name, c)
	require.NoError(w, err)
	return created
}

func (w *world) begin() context.Context {
	w.Helper()
	ctx, err := w.tm.Begin(w.ctx)
	require.NoError(w, err)
	return ctx
}

func (w *world) commit(ctx context.Context) {
	w.Helper()
	require.NoError(w, w.tm.Commit(ctx))
}

func (w *world) rollback(ctx context.Context) {
	w.Helper()
	require.NoError(w, w.tm.Rollback(ctx))
}

// prepare guards what a transaction has done to the caches, until the function that it returns ends it.
func (w *world) prepare(ctx context.Context) (finish func(commit bool)) {
	w.Helper()
	slow := &slowResource{reached: make(chan struct{}), vote: make(chan error)}
	_, err := xa.Enlist(ctx, slow)
	require.NoError(w, err)
	result := start(func() error { return w.tm.Commit(ctx) })
	select {
	case <-slow.reached:
	case err := <-result:
		require.FailNow(w, "the transaction did not prepare", "%v", err)
	}
	return func(commit bool) {
		w.Helper()
		if commit {
			slow.vote <- nil
			require.NoError(w, <-result)
		} else {
			slow.vote <- &xa.Error{Code: xa.RolledBack}
			require.ErrorIs(w, <-result, xa.ErrRolledBack)
		}
	}
}

// slowResource stands where a database would: it votes after the caches have prepared, and when it is told to.
type slowResource struct {
	xa.Resource
	reached chan struct{}
	vote    chan error
}

func (*slowResource) Name() string                                  { return "slow" }
func (*slowResource) Volatile() bool                                { return true }
func (*slowResource) Start(context.Context, xa.Xid, xa.Flags) error { return nil }
func (*slowResource) End(context.Context, xa.Xid, xa.Flags) error   { return nil }
func (*slowResource) Rollback(context.Context, xa.Xid) error        { return nil }

func (r *slowResource) Prepare(context.Context, xa.Xid) (xa.Vote, error) {
	close(r.reached)
	return xa.VoteCommit, <-r.vote
}

func (r *slowResource) Commit(ctx context.Context, xid xa.Xid, onePhase bool) (err error) {
	if onePhase {
		_, err = r.Prepare(ctx, xid)
	}
	return err
}

func (w *world) local() *participant.Local {
	local, _ := participant.Of(w.caches)
	return local
}

func (w *world) get(ctx context.Context, c *intCache, key string) int {
	w.Helper()
	value, found, err := c.Get(ctx, key)
	require.NoError(w, err)
	if !found {
		return none
	}
	return value
}

func (w *world) put(ctx context.Context, c *intCache, key string, value int) {
	w.Helper()
	require.NoError(w, c.Put(ctx, key, value))
}

func (w *world) remove(ctx context.Context, c *intCache, key string) bool {
	w.Helper()
	removed, err := c.Remove(ctx, key)
	require.NoError(w, err)
	return removed
}

func (w *world) all(ctx context.Context, c *intCache) map[string]int {
	w.Helper()
	entries := map[string]int{}
	for entry, err := range c.All(ctx) {
		require.NoError(w, err)
		require.NotContains(w, entries, entry.Key)
		entries[entry.Key] = entry.Value
	}
	return entries
}

// getLater returns a Get's value when it comes, or its error.
func getLater(ctx context.Context, c *intCache, key string) <-chan any {
	return start(func() any {
		value, found, err := c.Get(ctx, key)
		switch {
		case err != nil:
			return err
		case !found:
			return none
		}
		return value
	})
}

// start runs call until it returns or blocks.
func start[T any](call func() T) <-chan T {
	result := make(chan T, 1)
	go func() { result <- call() }()
	synctest.Wait()
	return result
}

// record returns a function that takes the events that a cache has had since its last call.
func (w *world) record(c *intCache, kinds cache.EventKind) func() []event {
	var mu sync.Mutex
	var events []event
	_, err := c.Listen(listener{Kinds: kinds, Synchronous: true, OldValues: true, Handle: func(_ context.Context, e event) {
		mu.Lock()
		defer mu.Unlock()
		events = append(events, e)
	}})
	require.NoError(w, err)
	return func() (taken []event) {
		mu.Lock()
		defer mu.Unlock()
		taken, events = events, nil
		return taken
	}
}

// storages are the places where a cache's entries can be. The small ones keep all but one on disk.
var storages = map[string]config{
	"memory":         {},
	"durable":        {Durable: true},
	"small durable":  {Durable: true, MaxEntries: 1},
	"small overflow": {Overflow: true, MaxEntries: 1},
}

func inEachStorage(t *testing.T, test func(*world, config)) {
	t.Helper()
	for name, c := range storages {
		t.Run(name, func(t *testing.T) { inWorld(t, func(w *world) { test(w, c) }) })
	}
}

// idleManager is a transaction manager with no transactions.
type idleManager struct{}

func (idleManager) Oldest() participant.Stamp { return participant.Now() }
