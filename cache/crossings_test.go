package cache_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/xa"
)

// undoingResource stands where a database would, and calls undo to roll back to a savepoint.
type undoingResource struct {
	slowResource
	undo func()
}

func (*undoingResource) Commit(context.Context, xa.Xid, bool) error          { return nil }
func (*undoingResource) Savepoint(context.Context, xa.Xid, int) error        { return nil }
func (*undoingResource) ReleaseSavepoint(context.Context, xa.Xid, int) error { return nil }

func (r *undoingResource) RollbackToSavepoint(context.Context, xa.Xid, int) error {
	r.undo()
	return nil
}

func TestLoadDuringAReturnToASavepointIsNotKept(t *testing.T) {
	for name, ending := range map[string]struct{ joined, slow bool }{
		"a quick load":               {joined: true},
		"a slow load":                {joined: true, slow: true},
		"the manager's first use":    {},
		"a slow first use of it too": {slow: true},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				r := newRow(1)
				c, tx, release := w.create("c", config{Loader: r.load}), w.begin(), func() {}
				var loaded <-chan any
				_, err := xa.Enlist(tx, &undoingResource{undo: func() {
					if ending.slow {
						release = r.holdNextLoad()
					}
					loaded = getLater(tx, c, "k") // another goroutine is first at the connection
					r.value.Store(1)
				}})
				require.NoError(w, err)
				if ending.joined {
					w.get(tx, c, "other")
				}
				savepoint, err := xa.FromContext(tx).Savepoint(tx)
				require.NoError(w, err)
				r.value.Store(2)
				require.NoError(w, savepoint.Rollback(tx))
				release()
				require.Equal(w, 2, <-loaded)
				w.commit(tx)
				assert.Equal(w, 1, w.get(w.ctx, c, "k"))
			})
		})
	}
}

func TestInvalidationOfALostValueFailsTheWriteThatRestsOnIt(t *testing.T) {
	for _, level := range []isolation.Level{isolation.ReadCommitted, isolation.RepeatableRead} {
		for name, config := range map[string]config{
			"evicted":         {MaxEntries: 1},
			"expired":         {ExpireAfterWrite: time.Millisecond},
			"expired on disk": {ExpireAfterWrite: time.Millisecond, Durable: true},
		} {
			t.Run(level.String()+"/"+name, func(t *testing.T) {
				inWorld(t, func(w *world) {
					config.Isolation = level
					c := w.create("c", config)
					for tag, want := range map[string]error{"tag": xa.ErrConflict, "other": nil} {
						require.NoError(w, c.Clear(w.ctx))
						require.NoError(w, c.PutWith(w.ctx, "k", 1, cache.EntryOptions{Tags: []string{"tag"}}))
						tx := w.begin()
						require.NoError(w, c.Invoke(tx, "k", increment))
						w.forgetAll(c)
						require.Equal(w, none, w.get(w.ctx, c, "k"))
						require.NoError(w, w.caches.Invalidate(w.ctx, tag))
						require.ErrorIs(w, w.tm.Commit(tx), want)
					}
				})
			})
		}
	}
}

// writerOf changes the row at once, as a store does outside a transaction, and then calls after.
func writerOf(r *row, after func() error) cache.Writer[string, int] {
	write := func(_ context.Context, _ string, value int) error {
		r.value.Store(int64(value))
		return after()
	}
	return cache.Writer[string, int]{Write: write, Delete: func(ctx context.Context, key string) error { return write(ctx, key, none) }}
}

func TestWriterThatFailsAfterItsWriteLeavesNothingStale(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		r, after := newRow(1), func() error { return assert.AnError }
		config.Loader, config.Writer = r.load, writerOf(r, func() error { return after() })
		c := w.create("c", config)
		require.Equal(w, 1, w.get(w.ctx, c, "k"))
		require.ErrorIs(w, c.Put(w.ctx, "k", 2), assert.AnError)
		require.Equal(w, 2, w.get(w.ctx, c, "k"))

		after = func() error { panic("after the write") }
		require.Panics(w, func() { _ = c.Put(w.ctx, "k", 3) })
		require.Equal(w, 3, w.get(w.ctx, c, "k"))

		after = func() error { return assert.AnError }
		require.ErrorIs(w, c.RemoveEverything(w.ctx), assert.AnError)
		assert.Equal(w, none, w.get(w.ctx, c, "k"))
	})
}

func TestCrashAfterAWritersWriteLeavesNothingStale(t *testing.T) {
	w, r, crashed := newWorld(t, cache.ManagerConfig{}), newRow(1), filepath.Join(t.TempDir(), "log")
	w.put(w.ctx, w.create("c", config{Durable: true}), "k", 1)
	w.restart()
	c := w.create("c", config{Durable: true, Loader: r.load, Writer: writerOf(r, func() error {
		return os.CopyFS(crashed, os.DirFS(w.dir))
	})})
	w.put(w.ctx, c, "k", 2)

	w.restart()
	assert.Equal(w, map[string]int{"k": 2}, w.all(w.ctx, w.create("c", config{Durable: true})))
	w.dir = crashed
	w.restart()
	assert.Equal(w, 2, w.get(w.ctx, w.create("c", config{Durable: true, Loader: r.load}), "k"))
}
