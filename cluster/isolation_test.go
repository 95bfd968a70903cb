package cluster_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

// store is a cache that is the only home of its values.
var store = setup{cache: cache.Config[int64, int64]{Sharing: cache.PushPull}, noLoader: true}

func increment(entry *cache.MutableEntry[int64, int64]) error {
	entry.Set(entry.Value() + 1)
	return nil
}

func (s *site) awaitLockWait() {
	s.Helper()
	s.eventually("a transaction waits for a key", func() bool {
		return s.count("pg_locks join pg_database on database = pg_database.oid "+
			"where datname = current_database() and locktype = 'advisory' and not granted") > 0
	})
}

func TestFirstCommitterWinsAcrossReplicas(t *testing.T) {
	s := newSite(t)
	with := setup{cache: cache.Config[int64, int64]{Isolation: isolation.RepeatableRead}}
	a, b := s.start(with), s.start(with)
	first, second, unrelated := a.begin(), b.begin(), b.begin()
	require.NoError(t, a.balances.Put(first, 1, a.getIn(first, 1)+1))
	require.NoError(t, b.balances.Put(second, 1, b.getIn(second, 1)+1))
	require.NoError(t, b.balances.Put(unrelated, 2, 1))

	finishFirst := a.pausedAt(step.Prepared, func() error { return a.tm.Commit(first) })
	lost := make(chan error, 1)
	go func() { lost <- b.tm.Commit(second) }()
	s.awaitLockWait()
	require.NoError(t, finishFirst())
	require.ErrorIs(t, <-lost, xa.ErrConflict)
	require.NoError(t, b.tm.Commit(unrelated))
}

func TestConditionalWriteSeesAnotherReplicasChange(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{})
	b.get(1)
	b.get(2)
	tx := b.begin()
	replaced, err := b.balances.CompareAndReplace(tx, 1, 0, 1)
	require.NoError(t, err)
	require.True(t, replaced)
	a.set(5, 1)
	require.ErrorIs(t, b.tm.Commit(tx), xa.ErrConflict)

	a.set(5, 2)
	replaced, err = b.balances.CompareAndReplace(s.ctx, 2, 0, 1)
	require.NoError(t, err)
	assert.False(t, replaced, "by itself it catches up first")
}

func TestPutIfAbsentHasOneWinner(t *testing.T) {
	s := newSite(t)
	a, b := s.start(store), s.start(store)
	stored, err := a.balances.PutIfAbsent(s.ctx, 1, 5)
	require.NoError(t, err)
	assert.True(t, stored)
	stored, err = b.balances.PutIfAbsent(s.ctx, 1, 6)
	require.NoError(t, err)
	assert.False(t, stored)
	assert.EqualValues(t, 5, b.get(1))
}

// The value is in the database, no change is on its way, and the replica has not been told of it.
func TestWriteThatRestsOnAFalseMissConflicts(t *testing.T) {
	s := newSite(t)
	silent := store
	silent.cache.Sharing = cache.Pull
	s.start(silent).put(1, 5)
	b := s.start(store)
	tx := b.begin()
	require.NoError(t, b.balances.Invoke(tx, 1, increment))
	require.ErrorIs(t, b.tm.Commit(tx), xa.ErrConflict)
	require.NoError(t, b.balances.Invoke(s.ctx, 1, increment))
	assert.EqualValues(t, 6, b.get(1))
}

func TestNoUpdateIsLost(t *testing.T) {
	snapshots := store
	snapshots.cache.Isolation = isolation.RepeatableRead
	addOne := func(ctx context.Context, r *replica) error {
		count, _, err := r.balances.Get(ctx, 1)
		return errors.Join(err, r.balances.Put(ctx, 1, count+1))
	}
	retrying := txm.Options{Retries: 1000}
	for name, way := range map[string]struct {
		setup
		add func(*replica) error
	}{
		"Invoke": {store, func(r *replica) error { return r.balances.Invoke(r.ctx, 1, increment) }},
		"Invoke in a transaction": {store, func(r *replica) error {
			return r.tm.RunWith(r.ctx, retrying, func(ctx context.Context) error { return r.balances.Invoke(ctx, 1, increment) })
		}},
		"RepeatableRead": {snapshots, func(r *replica) error {
			return r.tm.RunWith(r.ctx, retrying, func(ctx context.Context) error { return addOne(ctx, r) })
		}},
		"LockAll with no retries": {store, func(r *replica) error {
			return r.tm.Run(r.ctx, func(ctx context.Context) error { return errors.Join(r.balances.LockAll(ctx, 1), addOne(ctx, r)) })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			way.cluster = brisk
			way.cluster.Retention = time.Hour
			replicas := []*replica{s.start(way.setup), s.start(way.setup), s.start(way.setup)}
			var workers sync.WaitGroup
			const each = 8
			for _, r := range append(replicas, replicas...) {
				workers.Go(func() {
					for range each {
						assert.NoError(t, way.add(r))
					}
				})
			}
			workers.Wait()
			for _, r := range replicas {
				s.eventually("it has the value", func() bool { r.sync(); return r.has(1) })
				assert.EqualValues(t, 2*each*len(replicas), r.get(1))
			}
		})
	}
}

func TestLockAllAcrossReplicas(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{manager: cache.ManagerConfig{LockWait: 100 * time.Millisecond}})
	many := make([]int64, 50)
	for i := range many {
		many[i] = int64(i + 1)
	}
	holder := a.begin()
	require.NoError(t, a.balances.LockAll(holder, 1))
	require.ErrorIs(t, b.balances.LockAll(b.begin(), 1), xa.ErrConflict)
	require.ErrorIs(t, b.balances.LockAll(b.begin(), many...), xa.ErrConflict)

	b.put(1, 5)
	require.NoError(t, a.balances.Put(holder, 1, 6))
	require.ErrorIs(t, a.tm.Commit(holder), xa.ErrConflict, "a blind write does not wait, and is not overwritten")
}

func TestLockIsTakenAgainAfterAReturnToASavepoint(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{})
	first, undo := a.begin(), errors.New("undo")
	require.ErrorIs(t, a.tm.RunWith(first, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
		return errors.Join(a.balances.LockAll(ctx, 1), undo)
	}), undo)
	require.NoError(t, a.balances.Put(first, 1, 5))
	finish := a.pausedAt(step.Prepared, func() error { return a.tm.Commit(first) })
	second, locked := b.begin(), make(chan error, 1)
	go func() { locked <- b.balances.LockAll(second, 1) }()
	s.awaitLockWait()
	require.NoError(t, finish())
	require.NoError(t, <-locked)
}

func TestWriterOfAnAutoCommitSharesItsTransaction(t *testing.T) {
	s := newSite(t)
	var a *replica
	var fail atomic.Bool
	write := func(ctx context.Context, id, balance int64) error {
		if _, err := a.db.Exec(ctx, "update account set balance = $2 where id = $1", id, balance); err != nil || !fail.Load() {
			return err
		}
		return errors.New("the writer fails")
	}
	a = s.start(setup{cache: cache.Config[int64, int64]{Writer: cache.Writer[int64, int64]{
		Write: write, Delete: func(ctx context.Context, id int64) error { return write(ctx, id, 0) },
	}}})
	a.put(1, 5)
	assert.Equal(t, 1, s.count("account, xacache_changes where balance = 5 and account.xmin = xacache_changes.xmin"))
	fail.Store(true)
	require.ErrorContains(t, a.balances.Put(s.ctx, 1, 6), "the writer fails")
	assert.EqualValues(t, 5, a.get(1))
	assert.Zero(t, s.count("account where balance = 6"))
}
