package cache_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

func numbered(n int) map[string]int {
	entries := make(map[string]int, n)
	for i := range n {
		entries[fmt.Sprintf("%04d", i)] = i
	}
	return entries
}

func tagParity(_ string, value int) []string {
	return []string{[]string{"even", "odd"}[value%2], "all"}
}

// storedRows counts what the caches have on disk once upkeep is done, other than their names and eras.
func (w *world) storedRows() (rows int) {
	time.Sleep(2 * time.Second)
	require.NoError(w, w.local().Area.Scan([]byte("e"), []byte("f"), func(_, _ []byte) bool { rows++; return true }))
	return rows
}

func TestDurableEntriesSurviveARestart(t *testing.T) {
	inWorld(t, func(w *world) {
		config := config{Durable: true, MaxEntries: 10}
		c := w.create("c", config)
		w.put(w.ctx, c, "cleared", 0)
		want := numbered(100)
		tx := w.begin()
		require.NoError(w, c.Clear(tx))
		require.NoError(w, c.PutAll(tx, want))
		w.commit(tx)
		assert.Equal(w, 10, c.Stats().Entries)
		require.NoError(w, c.PutWith(w.ctx, "0001", 1, cache.EntryOptions{MemoryOnly: true}))
		require.NoError(w, third(c.GetOrLoad(w.ctx, "loaded", newRow(7).load)))
		w.remove(w.ctx, c, "0002")
		delete(want, "0001")
		delete(want, "0002")
		want["loaded"] = 7

		w.restart()
		c = w.create("c", config)
		assert.Zero(w, c.Stats().Entries)
		assert.Equal(w, want, w.all(w.ctx, c))
		assert.Equal(w, 10, c.Stats().Entries)
		assert.Equal(w, len(want), w.storedRows())
	})
}

func TestUnsuitableEntriesAreDropped(t *testing.T) {
	for name, between := range map[string]func(*world){
		"another schema version": func(w *world) { w.create("c", config{Durable: true, SchemaVersion: 2}) },
		"a run as volatile":      func(w *world) { w.create("c", config{}) },
		"a run as overflow":      func(w *world) { w.put(w.ctx, w.create("c", config{Overflow: true}), "j", 1) },
		"destroyed while unused": func(w *world) { require.NoError(w, w.caches.Destroy(w.ctx, "c")) },
		"destroyed": func(w *world) {
			w.create("c", config{Durable: true})
			require.NoError(w, w.caches.Destroy(w.ctx, "c"))
		},
		"another type": func(w *world) {
			require.NoError(w, second(cache.Create(w.caches, "c", cache.Config[string, []int]{Durable: true})))
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.put(w.ctx, w.create("c", config{Durable: true}), "k", 1)
				w.restart()
				between(w)
				w.restart()
				assert.Zero(w, w.storedRows())
				assert.Empty(w, w.all(w.ctx, w.create("c", config{Durable: true})))
			})
		})
	}
}

func TestInvalidate(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		config.Tags = tagParity
		c, other := w.create("c", config), w.create("other", cache.Config[string, int]{})
		require.NoError(w, c.PutAll(w.ctx, numbered(4)))
		require.NoError(w, other.PutWith(w.ctx, "k", 0, cache.EntryOptions{Tags: []string{"odd"}}))
		events := w.record(c, cache.Removed)
		var heard [][]string
		defer w.caches.OnInvalidate(func(_ context.Context, tags []string) { heard = append(heard, tags) })()

		tx := w.begin()
		w.put(tx, c, "before", 5)
		require.NoError(w, w.caches.Invalidate(tx, "odd", "unused"))
		w.put(tx, c, "after", 7)
		w.put(w.ctx, c, "meanwhile", 9)
		w.put(w.ctx, c, "0003", 4) // loses the tag
		want := map[string]int{"0000": 0, "0002": 2, "0003": 4, "after": 7}
		assert.Equal(w, want, w.all(tx, c))
		assert.Empty(w, heard)
		w.commit(tx)
		assert.Equal(w, want, w.all(w.ctx, c))
		assert.Empty(w, w.all(w.ctx, other))
		assert.Len(w, events(), 2)
		assert.Equal(w, [][]string{{"odd", "unused"}}, heard)

		require.NoError(w, w.caches.Invalidate(w.ctx, "all"))
		assert.Empty(w, w.all(w.ctx, c))
		assert.Zero(w, w.storedRows())
	})
}

func TestInvalidateReachesACacheThatIsNotYetCreated(t *testing.T) {
	inWorld(t, func(w *world) {
		config := config{Durable: true, Tags: tagParity}
		require.NoError(w, w.create("c", config).PutAll(w.ctx, numbered(4)))
		w.restart()
		tx := w.begin()
		require.NoError(w, w.caches.Invalidate(tx, "odd"))
		finish := w.prepare(tx)
		creation := start(func() *intCache { return w.create("c", config) })
		assert.Empty(w, creation)
		finish(true)
		assert.Equal(w, map[string]int{"0000": 0, "0002": 2}, w.all(w.ctx, <-creation))
	})
}

func TestExpiredEntriesGoUnread(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		config.ExpireAfterWrite, config.ExpireAfterAccess = 3*time.Minute, time.Minute
		c := w.create("c", config)
		events := w.record(c, cache.Expired|cache.Created)
		require.NoError(w, c.PutWith(w.ctx, "stillborn", 1, cache.EntryOptions{ExpireAfterWrite: -1}))
		assert.Empty(w, events())
		require.NoError(w, c.PutAll(w.ctx, numbered(300)))
		require.NoError(w, c.PutWith(w.ctx, "forever", 1, cache.EntryOptions{ExpireAfterWrite: cache.Forever, ExpireAfterAccess: cache.Forever}))
		events()
		for range 3 {
			time.Sleep(50 * time.Second)
			assert.Equal(w, 7, w.get(w.ctx, c, "0007"))
			assert.Equal(w, 1, w.get(w.ctx, c, "forever"))
		}
		assert.Len(w, events(), 299)
		time.Sleep(31 * time.Second)
		assert.Equal(w, []event{{Kind: cache.Expired, Key: "0007", Value: 7, Old: 7}}, events())
		assert.EqualValues(w, 300, c.Stats().Expirations)
		w.remove(w.ctx, c, "forever")
		assert.Zero(w, c.Stats().Entries)
		assert.Zero(w, w.storedRows())
	})
}

func TestDeadlinesHoldAcrossARestart(t *testing.T) {
	inWorld(t, func(w *world) {
		config := config{Durable: true, ExpireAfterAccess: time.Minute}
		c := w.create("c", config)
		require.NoError(w, c.PutAll(w.ctx, map[string]int{"read": 1, "unread": 2}))
		time.Sleep(40 * time.Second)
		w.get(w.ctx, c, "read")
		w.restart()
		time.Sleep(40 * time.Second)
		assert.Equal(w, map[string]int{"read": 1}, w.all(w.ctx, w.create("c", config)))
	})
}

func TestReadRestartsTheClockOfAnEntryThatGoesBackToDiskAtOnce(t *testing.T) {
	entries := numbered(5)
	keys := slices.Collect(maps.Keys(entries))
	for name, c := range map[string]struct {
		config config
		read   func(*world, *intCache)
	}{
		"more keys than fit": {config{Durable: true, MaxEntries: 2}, func(w *world, c *intCache) {
			tx := w.begin()
			_, err := c.InvokeAll(tx, keys, func(e *mutable) error {
				assert.Equal(w, entries[e.Key()], e.Value())
				return nil
			})
			require.NoError(w, err)
			w.commit(tx)
		}},
		"values too heavy to stay": {config{Overflow: true, MaxWeight: 1, Weigher: func(string, int) int { return 2 }}, func(w *world, c *intCache) {
			assert.Equal(w, entries, w.all(w.ctx, c))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				c.config.ExpireAfterAccess = time.Minute
				small := w.create("c", c.config)
				require.NoError(w, small.PutAll(w.ctx, entries))
				time.Sleep(40 * time.Second)
				c.read(w, small)
				time.Sleep(40 * time.Second)
				assert.Equal(w, entries, w.all(w.ctx, small))
				assert.LessOrEqual(w, small.Stats().Entries, 2)
				time.Sleep(time.Minute)
				assert.Empty(w, w.all(w.ctx, small))
			})
		})
	}
}

func TestEviction(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.create("c", config{MaxWeight: 100, Weigher: func(_ string, value int) int { return value }})
		events := w.record(c, cache.Evicted)
		require.NoError(w, c.PutWith(w.ctx, "precious", 10, cache.EntryOptions{Priority: 5}))
		w.put(w.ctx, c, "popular", 10)
		for i := range 30 {
			w.get(w.ctx, c, "popular")
			w.put(w.ctx, c, strconv.Itoa(i), 10)
		}
		w.put(w.ctx, c, "oversized", 101)
		entries, stats := w.all(w.ctx, c), c.Stats()
		assert.Subset(w, entries, map[string]int{"precious": 10, "popular": 10})
		assert.Len(w, entries, 10)
		assert.Len(w, events(), 23)
		assert.Equal(w, []int64{100, 23}, []int64{stats.Weight, int64(stats.Evictions)})
	})
}

func TestDiskLimit(t *testing.T) {
	inWorld(t, func(w *world) {
		config := config{Durable: true, MaxEntries: 5}
		require.NoError(w, w.create("c", config).PutAll(w.ctx, numbered(600)))
		w.restart()
		config.MaxDiskBytes = 1000
		c := w.create("c", config)
		atStart := w.storedRows()
		assert.InDelta(w, 55, atStart, 15)

		events := w.record(c, cache.Evicted)
		for i := range 100 {
			w.put(w.ctx, c, strconv.Itoa(1000+i), i)
			assert.Equal(w, 0, w.get(w.ctx, c, "1000"), "an entry in use left the disk")
			synctest.Wait()
		}
		rows := w.storedRows()
		assert.InDelta(w, 55, rows, 15)
		assert.Len(w, events(), atStart+100-rows)
		assert.Len(w, w.all(w.ctx, c), rows)
	})
}

// brittleCodec stores decimal numbers, and fails to decode while it is broken.
type brittleCodec struct{ broken bool }

func (brittleCodec) Encode(value int) ([]byte, error) { return []byte(strconv.Itoa(value)), nil }

func (c brittleCodec) Decode(data []byte) (int, error) {
	if c.broken {
		return 0, errors.New("broken")
	}
	return strconv.Atoi(string(data))
}

func TestUndecodableEntryIsAReportedMiss(t *testing.T) {
	inWorld(t, func(w *world) {
		w.put(w.ctx, w.create("c", config{Durable: true, Codec: brittleCodec{}, Tags: tagAll}), "k", 1)
		w.restart()
		c := w.create("c", config{Durable: true, Codec: brittleCodec{broken: true}})
		assert.Equal(w, none, w.get(w.ctx, c, "k"))
		assert.EqualValues(w, 1, c.Stats().DecodeFailures)
		require.NoError(w, w.caches.Invalidate(w.ctx, "tag"))
		assert.Zero(w, w.storedRows())
	})
}

func TestLostCommits(t *testing.T) {
	for _, drop := range []bool{false, true} {
		inWorldWith(t, cache.ManagerConfig{DropLostEntries: drop}, func(w *world) {
			c, volatile := w.create("c", config{Durable: true}), w.create("volatile", config{})
			require.NoError(w, c.Clear(w.ctx))
			w.put(w.ctx, c, "k", 1)
			w.put(w.ctx, volatile, "k", 1)
			require.NoError(w, (*logstore.Store)(w.log).RecordLoss("restored"))
			assert.Equal(w, none, w.get(w.ctx, volatile, "k"))
			if !drop {
				err := third(c.Get(w.ctx, "k"))
				assert.ErrorIs(w, err, xa.ErrInDoubt)
				assert.ErrorContains(w, err, "ManagerConfig.DropLostEntries")
				assert.ErrorIs(w, c.Put(w.ctx, "j", 2), xa.ErrInDoubt)
				return
			}
			assert.Equal(w, none, w.get(w.ctx, c, "k"))
			w.put(w.ctx, c, "j", 2)
			w.restart()
			assert.Equal(w, map[string]int{"j": 2}, w.all(w.ctx, w.create("c", config{Durable: true})))
		})
	}
}

// foreignTx is another manager's transaction, which drives a cache through xa.Resource alone.
type foreignTx struct {
	xa.Transaction
	xid xa.Xid
}

func (tx foreignTx) Enlist(context.Context, xa.Resource) (xa.Xid, error) { return tx.xid, nil }

func (w *world) prepareForeign(work func(context.Context)) xa.Xid {
	xid, err := xa.NewXid(7, "foreign", "1")
	require.NoError(w, err)
	ctx := xa.NewContext(w.ctx, foreignTx{xid: xid})
	require.NoError(w, w.caches.Start(ctx, xid, xa.NoFlags))
	work(ctx)
	require.NoError(w, w.caches.End(ctx, xid, xa.Success))
	require.NoError(w, second(w.caches.Prepare(ctx, xid)))
	return xid
}

func TestPreparedBranchGuardsItsKeysAfterARestart(t *testing.T) {
	for name, touch := range touches {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				r := newRow(1)
				config := config{Durable: true, Tags: tagAll, Loader: r.load, NoReadThrough: true}
				c := w.create("c", config)
				w.put(w.ctx, c, "k", 1)
				xid := w.prepareForeign(func(tx context.Context) { require.NoError(w, touch(tx, c)) })
				w.restart()
				c = w.create("c", config)
				xids, err := w.caches.Recover(w.ctx)
				require.NoError(w, err)
				assert.Equal(w, []xa.Xid{xid}, xids)
				assert.ErrorIs(w, third(c.Get(w.ctx, "k")), xa.ErrInDoubt)
				assert.ErrorIs(w, c.Put(w.ctx, "k", 3), xa.ErrInDoubt)
				for _, key := range []string{"k", "new"} {
					value, _, err := c.GetOrLoad(w.ctx, key, r.load)
					require.NoError(w, err)
					assert.Equal(w, 1, value)
				}

				require.NoError(w, w.caches.Commit(w.ctx, xid, false))
				want := map[string]map[string]int{"put": {"k": 2, "new": 1}, "remove of an absent key": {"new": 1}, "clear": {}, "invalidation": {}}
				assert.Equal(w, want[name], w.all(w.ctx, c))
			})
		})
	}
}

func TestUnknownOutcomeForgetsTheKeys(t *testing.T) {
	inEachStorage(t, func(w *world, config config) {
		c := w.create("c", config)
		require.NoError(w, c.PutAll(w.ctx, map[string]int{"k": 1, "other": 1}))
		w.prepareForeign(func(tx context.Context) { w.put(tx, c, "k", 2) })
		w.local().Close() // ends the branch as unknown
		want := map[string]int{"other": 1}
		if config.Durable {
			want["k"] = 1 // what the disk has
		}
		assert.Equal(w, want, w.all(w.ctx, c))
	})
}

func TestClosedManagerKeepsItsClaimForAPreparedBranch(t *testing.T) {
	inWorld(t, func(w *world) {
		tx := w.begin()
		w.put(tx, w.create("c", config{Durable: true}), "k", 1)
		finish := w.prepare(tx)
		require.NoError(w, w.caches.Close())
		assert.ErrorContains(w, second(cache.NewManager(w.config)), "already has an open resource")
		finish(true)
		var err error
		w.caches, err = cache.NewManager(w.config)
		require.NoError(w, err)
		assert.Equal(w, 1, w.get(w.ctx, w.create("c", config{Durable: true}), "k"))
	})
}

// oldTx began before its manager was attached, so no history was kept for it.
type oldTx struct {
	xa.Transaction
	branch participant.Branch
}

func (tx oldTx) Join(*participant.Local) (participant.Branch, error) { return tx.branch, nil }

func TestTransactionOlderThanTheHistoryKeepsNoLoad(t *testing.T) {
	forEachTouch(t, func(w *world, c *intCache, _ *row, touch func(context.Context)) {
		began := participant.Now()
		touch(w.ctx)
		w.forgetAll(c)
		branch, err := w.local().Begin(oldTx{}, began)
		require.NoError(w, err)
		require.NoError(w, third(c.GetOrLoad(xa.NewContext(w.ctx, oldTx{branch: branch}), "k", newRow(1).load)))
		notify, err := w.local().CommitAlone(w.ctx, branch)
		require.NoError(w, err)
		if notify != nil {
			notify(w.ctx)
		}
		assert.Equal(w, 2, w.get(w.ctx, c, "k"))
	})
}
