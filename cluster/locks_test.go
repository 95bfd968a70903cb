package cluster_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/xa"
)

// keyLocks is the locks of keys and of caches, without the fence locks.
const keyLocks = "pg_locks where locktype = 'advisory' and objsubid = 1 and database = (select oid from pg_database where datname = current_database())"

func TestLockLimitCountsForTheWholeTransaction(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{manager: cache.ManagerConfig{LockWait: 300 * time.Millisecond}})
	tryLock := func(key int64) error {
		tx := b.begin()
		defer b.tm.Rollback(tx)
		return b.balances.LockAll(tx, key)
	}
	tx := a.begin()
	for key := range int64(16) {
		require.NoError(t, a.balances.LockAll(tx, key))
	}
	assert.Equal(t, 1, s.count(keyLocks+" and mode = 'ShareLock'"))
	assert.Equal(t, 16, s.count(keyLocks+" and mode = 'ExclusiveLock'"), "the cache is not locked yet")

	for key := int64(16); key < 100; key += 4 {
		require.NoError(t, a.balances.LockAll(tx, key, key+1, key+2, key+3))
	}
	assert.Equal(t, 17, s.count(keyLocks+" and mode = 'ExclusiveLock'"))
	require.ErrorIs(t, tryLock(99), xa.ErrConflict)
	require.NoError(t, a.tm.Commit(tx))
	s.eventually("the locks are free", func() bool { return tryLock(99) == nil })
}

func TestWholeCacheIsLockedAgainAfterASavepoint(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{})
	tx := a.begin()
	savepoint, err := a.db.Begin(tx)
	require.NoError(t, err)
	for key := range int64(20) {
		require.NoError(t, a.balances.LockAll(tx, key))
	}
	require.NoError(t, savepoint.Rollback(tx))
	require.Zero(t, s.count(keyLocks))
	require.NoError(t, a.balances.LockAll(tx, 19))
	assert.Equal(t, 1, s.count(keyLocks+" and mode = 'ExclusiveLock'"))
}

func (r *replica) createCaches(n int) (caches []*cache.Cache[int, int]) {
	for i := range n {
		c, err := cache.Create(r.caches, fmt.Sprint("c", i), cache.Config[int, int]{Sharing: cache.PushPull})
		require.NoError(r, err)
		caches = append(caches, c)
	}
	return caches
}

// A shared cache with no loader locks each key that it puts, at commit.
func TestLocksAtCommitShareTheLimit(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{})
	caches := a.createCaches(10)
	s.exec(`create table seen (locks int);
		create function note() returns trigger language plpgsql as $$ begin insert into seen select count(*) from ` + keyLocks + `; return new; end $$;
		create trigger note before insert on xacache_changes for each row execute function note()`)
	require.NoError(t, a.tm.Run(s.ctx, func(ctx context.Context) error {
		require.NoError(t, a.balances.LockAll(ctx, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10))
		for _, c := range caches {
			for key := range 10 {
				require.NoError(t, c.Put(ctx, key, 1))
			}
		}
		return nil
	}))
	assert.Equal(t, 1, s.count("seen where locks = 11 + 30"), "one for each cache, and the keys of three")
}

func TestLocksOnTooManyCachesAreRefused(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{})
	caches := a.createCaches(1001)
	err := a.tm.Run(s.ctx, func(ctx context.Context) error {
		for _, c := range caches {
			require.NoError(t, c.Put(ctx, 1, 1))
		}
		return nil
	})
	require.ErrorIs(t, err, cache.ErrLimit)
	assert.ErrorContains(t, err, "at most 1000 caches")
}
