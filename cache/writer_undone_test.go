package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/xa"
)

// restartWithWriter returns a durable cache that has oldEntries and no loader, and has yet to call its writer.
func (w *world) restartWithWriter(write func(context.Context, string, int) error) *intCache {
	w.Helper()
	require.NoError(w, w.create("c", config{Durable: true}).PutAll(w.ctx, oldEntries))
	w.restart()
	return w.create("c", config{Durable: true, Writer: cache.Writer[string, int]{
		Write: write, Delete: func(ctx context.Context, key string) error { return write(ctx, key, none) },
	}})
}

func TestRollbackOfAWriterThatStoresInALocalResourceCostsNoEntry(t *testing.T) {
	inWorld(t, func(w *world) {
		var outbox *intCache
		c := w.restartWithWriter(func(ctx context.Context, key string, value int) error { return outbox.Put(ctx, key, value) })
		outbox = w.create("outbox", config{Durable: true})
		tx := w.begin()
		w.put(tx, c, "a", 2)
		w.rollback(tx)
		assert.Empty(w, w.all(w.ctx, outbox))
		assert.Equal(w, oldEntries, w.all(w.ctx, c))
	})
}

func TestRollbackUnderAWritersFirstStatementCostsNoEntry(t *testing.T) {
	inWorld(t, func(w *world) {
		statement, rowLock := enlist(), make(chan error)
		c := w.restartWithWriter(func(ctx context.Context, _ string, _ int) error {
			assert.NoError(w, statement(ctx))
			return <-rowLock
		})
		tx := w.begin()
		result := start(func() error { return c.Put(tx, "a", 2) })
		w.rollback(tx) // as its timeout would
		rowLock <- assert.AnError
		require.Error(w, <-result)
		time.Sleep(time.Second)
		assert.Equal(w, oldEntries, w.all(w.ctx, c))
	})
}

// unreachableResource is a database that is down.
type unreachableResource struct{ slowResource }

func (*unreachableResource) Start(context.Context, xa.Xid, xa.Flags) error { return assert.AnError }

func TestWriterWhoseDatabaseIsDownCostsNoEntry(t *testing.T) {
	inWorld(t, func(w *world) {
		database := new(unreachableResource)
		c := w.restartWithWriter(func(ctx context.Context, _ string, _ int) error { return second(xa.Enlist(ctx, database)) })
		for key := range oldEntries {
			require.Error(w, w.tm.Run(w.ctx, func(tx context.Context) error { return c.Put(tx, key, 2) }))
		}
		assert.Equal(w, oldEntries, w.all(w.ctx, c))
	})
}

func TestPutFromBeforeAFailedLoneWriteBecomesARemoval(t *testing.T) {
	inEachWriterCache(t, func(w *world, config config, withLoader bool) {
		c, s := w.createOverStore(config, withLoader)
		tx := w.begin()
		w.put(tx, c, "a", 2)
		s.after = func(context.Context) error { return assert.AnError }
		require.Error(w, c.Put(w.ctx, "a", 3))
		w.commit(tx)
		w.assertAgrees(c, s)
	})
}

func TestTransactionalWriterThatRefusesAValueCostsNoEntry(t *testing.T) {
	inWorld(t, func(w *world) {
		require.NoError(w, w.create("c", config{Durable: true}).PutAll(w.ctx, oldEntries))
		w.restart()
		c := w.create("c", config{Durable: true, Writer: cache.Writer[string, int]{
			Write:         func(context.Context, string, int) error { return assert.AnError },
			Delete:        func(context.Context, string) error { return nil },
			Transactional: true,
		}})
		tx := w.begin()
		require.ErrorIs(w, c.Put(tx, "a", 2), assert.AnError)
		w.rollback(tx)
		assert.Equal(w, oldEntries, w.all(w.ctx, c))

		require.ErrorIs(w, c.Put(w.ctx, "a", 2), assert.AnError)
		assert.NotContains(w, w.all(w.ctx, c), "a", "outside a transaction nothing undoes its work")
	})
}
