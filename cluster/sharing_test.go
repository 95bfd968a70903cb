package cluster_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
)

var policies = map[string]cache.Sharing{"Push": cache.Push, "Pull": cache.Pull, "PushPull": cache.PushPull}

func sharing(policy cache.Sharing) cache.Config[int64, int64] {
	return cache.Config[int64, int64]{Sharing: policy, Tags: tagged}
}

func TestSharedValues(t *testing.T) {
	for name, policy := range policies {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			a, b := s.start(setup{cache: sharing(policy)}), s.start(setup{cache: sharing(policy)})
			a.set(4, 1)
			a.set(5, 1)
			a.get(2)
			s.eventually("the loaded value is shared", func() bool { return s.count("(select distinct key from xacache_values) as keys") == 2 })
			b.sync()
			if policy == cache.Push {
				s.eventually("they arrive unasked", func() bool { return b.balances.Stats().Entries == 2 })
			} else {
				assert.Zero(t, b.balances.Stats().Entries)
			}
			late := s.start(setup{cache: sharing(policy)})
			for _, r := range []*replica{b, late} {
				values, err := r.balances.GetAll(s.ctx, []int64{1, 2})
				require.NoError(t, err)
				assert.Equal(t, map[int64]int64{1: 5, 2: 0}, values)
				assert.Zero(t, r.loads.Load())
			}
			assert.Equal(t, 1, s.count("(select distinct origin from xacache_values) as writers"), "a copy is not shared again")

			s.exec("update account set balance = 6 where id = 1; select xacache_invalidate('account:1')")
			b.sync()
			assert.EqualValues(t, 6, b.get(1), "a copy keeps its tags")
		})
	}
}

func TestNotSharedKeepsValuesOutOfTheDatabase(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{noLoader: true})
	a.put(1, 5)
	require.NoError(t, a.balances.PutWith(s.ctx, 2, 5, cache.EntryOptions{Sharing: cache.PushPull}))
	require.NoError(t, a.balances.PutWith(s.ctx, 3, 5, cache.EntryOptions{Sharing: cache.PushPull, MemoryOnly: true}))
	b.sync()
	assert.Equal(t, []int64{missing, 5, missing}, []int64{b.get(1), b.get(2), b.get(3)})
	assert.Equal(t, 1, s.count("xacache_values"))
}

func TestOnlyPullAsksOnEveryMiss(t *testing.T) {
	for name, policy := range policies {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			proxy, dsn := pgtest.Proxy(t, s.dsn)
			b := s.start(setup{dsn: dsn, cache: sharing(policy), noLoader: true})
			before := proxy.RoundTrips()
			const misses = 30
			for id := range int64(misses) {
				b.get(id)
			}
			assert.Equal(t, policy == cache.Pull, proxy.RoundTrips()-before >= misses)
		})
	}
}

// Each value is stored by a replica that has not heard of a change which outdates it.
func TestOutdatedValueIsNeverPulled(t *testing.T) {
	for name, race := range map[string]func(a, b *replica){
		"a load overtaken by a write": func(a, b *replica) {
			finish := a.pausedLoading(1)
			b.set(5, 1)
			require.NoError(a, finish())
		},
		"a load overtaken by a tag": func(a, _ *replica) {
			finish := a.pausedLoading(1)
			a.exec("update account set balance = 5; select xacache_invalidate('accounts')")
			require.NoError(a, finish())
		},
		"a put of a row that was only read": func(a, b *replica) {
			tx := a.begin()
			require.NoError(a, a.balances.Put(tx, 1, 0))
			b.set(5, 1)
			require.NoError(a, a.tm.Commit(tx))
		},
		"a put, and then a clearing": func(a, b *replica) {
			a.put(1, 0)
			a.exec("update account set balance = 5")
			require.NoError(a, b.balances.Clear(a.ctx))
		},
		"a put, and then its own replica's removal": func(a, _ *replica) {
			a.put(1, 0)
			a.exec("update account set balance = 5")
			require.NoError(a, a.balances.RemoveAll(a.ctx, []int64{1}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			a, b := s.start(setup{cache: sharing(cache.Pull)}), s.start(setup{})
			race(a, b)
			s.eventually("the value is stored", func() bool { return s.count("xacache_values") == 1 })
			assert.Equal(t, missing, s.start(setup{cache: sharing(cache.Pull), noLoader: true}).get(1))
			s.start(setup{cluster: brisk})
			s.eventually("it is deleted", func() bool { return s.count("xacache_values") == 0 })
		})
	}
}

func TestValueThatArrivesAfterItsChangeWasSweptOrDeleted(t *testing.T) {
	for name, retention := range map[string]time.Duration{"swept": time.Hour, "deleted": brisk.Retention} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			a, sweeper := s.start(setup{cache: sharing(cache.Pull)}), brisk
			sweeper.Retention = retention
			b := s.start(setup{cluster: sweeper})
			finish := a.pausedLoading(1)
			b.set(5, 1)
			s.eventually(name, func() bool {
				if name == "deleted" {
					return s.count("xacache_changes") == 0
				}
				return s.count("xacache_ticks, xacache_changes where pg_visible_in_snapshot(txid, snapshot)") > 0
			})
			b.close()

			require.NoError(t, finish())
			s.eventually("the value is stored", func() bool { return s.count("xacache_values") == 1 })
			assert.Equal(t, missing, s.start(setup{cache: sharing(cache.Pull), noLoader: true}).get(1))
			s.start(setup{cluster: brisk})
			s.eventually("it is deleted", func() bool { return s.count("xacache_values") == 0 })
		})
	}
}

func TestCurrentValueOutlivesItsChange(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{cache: sharing(cache.PushPull), cluster: brisk, noLoader: true})
	a.put(1, 5)
	a.put(2, 5)
	a.put(2, 6)
	s.eventually("all else is deleted", func() bool { return s.count("xacache_changes") == 0 && s.count("xacache_values") == 2 })
	b := s.start(setup{cache: sharing(cache.PushPull), noLoader: true})
	assert.Equal(t, []int64{5, 6}, []int64{b.get(1), b.get(2)})
}

func TestPutsOnTwoReplicas(t *testing.T) {
	for noLoader, want := range map[bool]bool{false: false, true: true} {
		t.Run(fmt.Sprint("noLoader=", noLoader), func(t *testing.T) {
			s := newSite(t)
			with := setup{cache: sharing(cache.PushPull), noLoader: noLoader}
			a, b := s.start(with), s.start(with)
			a.put(1, 5)
			b.put(1, 6) // has not heard of the first
			for _, r := range []*replica{a, b} {
				r.sync()
				require.Equal(t, want, r.has(1), "their order is unclear, unless there is no loader to fall back on")
				if want {
					assert.EqualValues(t, 6, r.get(1))
				}
			}
		})
	}
}

func TestSharedValueIsNotAheadOfASecondDatabase(t *testing.T) {
	s := newSite(t)
	with := setup{cache: sharing(cache.Pull), rowsDSN: siteAt(t, pgtest.Database(t)).dsn}
	a, b := s.start(with), s.start(setup{cache: with.cache, noLoader: true})
	finish := a.pausedAt(step.Decided, func() error { return a.trySet(5, 1) })
	assert.Equal(t, missing, b.get(1))
	require.NoError(t, finish())
	assert.EqualValues(t, 5, b.get(1))
}

func TestSharedValueExpires(t *testing.T) {
	s := newSite(t)
	with := setup{cache: sharing(cache.Pull), noLoader: true}
	a, b := s.start(with), s.start(with)
	require.NoError(t, a.balances.PutWith(s.ctx, 1, 5, cache.EntryOptions{ExpireAfterWrite: time.Hour}))
	require.NoError(t, a.balances.PutWith(s.ctx, 2, 5, cache.EntryOptions{ExpireAfterAccess: time.Hour}))
	require.NoError(t, a.balances.PutWith(s.ctx, 3, 5, cache.EntryOptions{ExpireAfterWrite: 2*time.Hour + 2*time.Second}))
	a.put(4, 5)
	s.exec("update xacache_values set at = at - interval '2 hours', expires = expires - interval '2 hours'")
	assert.Equal(t, []int64{missing, missing, 5}, []int64{b.get(1), b.get(2), b.get(4)})
	s.eventually("a copy keeps the deadline", func() bool { return b.get(3) == missing })
	s.start(setup{cluster: brisk})
	s.eventually("they are deleted", func() bool { return s.count("xacache_values") == 1 })
}

func TestValueOfAnotherSchemaIsNotRead(t *testing.T) {
	s := newSite(t)
	newer := sharing(cache.Pull)
	newer.SchemaVersion = 2
	a, b := s.start(setup{cache: sharing(cache.Pull)}), s.start(setup{cache: newer, noLoader: true})
	a.put(1, 5)
	assert.Equal(t, missing, b.get(1))
}

func TestCachespecSharing(t *testing.T) {
	type Count struct{ SKU string }
	for name, policy := range map[string]cache.Sharing{"NotShared": cache.NotShared, "Push": cache.Push, "Pull": cache.Pull, "PushPull": cache.PushPull} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			var runs atomic.Int64
			open := func(r *replica) func() int64 {
				sku := []cachespec.Component{{Type: cachespec.TypeField, ID: "SKU"}}
				p, err := cachespec.New(r.caches, &cachespec.Spec{Entries: []cachespec.Entry{{
					Class: cachespec.ClassCommand, Names: []string{"Count"}, Properties: cachespec.Properties{Sharing: policy},
					CacheIDs: []cachespec.CacheID{{Components: sku}}, Dependencies: []cachespec.IDRule{{Base: "stock", Components: sku}},
				}}}, cachespec.Config{Logger: quiet})
				require.NoError(t, err)
				count, err := cachespec.Command(p, "Count", func(context.Context, Count) (int64, error) { return runs.Add(1), nil })
				require.NoError(t, err)
				return func() int64 {
					r.sync()
					run, err := count(s.ctx, Count{"tea"})
					require.NoError(t, err)
					return run
				}
			}
			a, b := s.start(setup{}), s.start(setup{})
			onA, onB := open(a), open(b)
			assert.EqualValues(t, 1, onA())
			if policy == cache.NotShared {
				assert.EqualValues(t, 2, onB())
			} else {
				s.eventually("it is shared", func() bool { return s.count("xacache_values") == 1 })
				assert.EqualValues(t, 1, onB())
			}
			require.NoError(t, a.caches.Invalidate(s.ctx, "stock:tea"))
			assert.Equal(t, runs.Load()+1, onB())
		})
	}
}
