package eviction

import (
	"container/list"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

type entry struct {
	Node
	key    uint64
	weight uint32
	pinned bool
}

// toyCache is the least that a cache does with a policy.
type toyCache struct {
	policy  *Policy[*entry]
	entries map[uint64]*entry
}

func newToyCache(limits Limits) *toyCache {
	return &toyCache{policy: New[*entry](limits), entries: map[uint64]*entry{}}
}

func (c *toyCache) drop(e *entry) bool {
	if !e.pinned {
		delete(c.entries, e.key)
	}
	return !e.pinned
}

func (c *toyCache) add(key uint64, weight uint32, priority uint8) *entry {
	e := c.entries[key]
	if e == nil {
		e = &entry{key: key}
		c.entries[key] = e
	}
	e.weight = weight
	c.policy.Add(e, key, weight, priority)
	return e
}

func (c *toyCache) access(key uint64) (hit bool) {
	if e := c.entries[key]; e != nil {
		e.Touch()
		return true
	}
	c.add(key, 1, 0)
	c.policy.Evict(c.drop)
	return false
}

// accessRange accesses each key from first up to end the given number of times.
func (c *toyCache) accessRange(first, end uint64, times int) {
	for key := first; key < end; key++ {
		for range times {
			c.access(key)
		}
	}
}

func TestPolicyAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits := Limits{Entries: rapid.IntRange(0, 12).Draw(t, "entries"), Weight: rapid.Int64Range(0, 60).Draw(t, "weight")}
		c := newToyCache(limits)
		keys, weights := rapid.Uint64Range(0, 30), rapid.Uint32Range(0, 20)
		onEntry := func(do func(*rapid.T, *entry)) func(*rapid.T) {
			return func(t *rapid.T) {
				e := c.entries[keys.Draw(t, "key")]
				if e == nil {
					e = &entry{key: math.MaxUint64} // untracked, so every call must ignore it
				}
				do(t, e)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				for _, key := range rapid.SliceOfN(keys, 1, 8).Draw(t, "keys") {
					c.add(key, weights.Draw(t, "weight"), rapid.Uint8().Draw(t, "priority"))
				}
			},
			"touch": onEntry(func(_ *rapid.T, e *entry) { e.Touch() }),
			"pin":   onEntry(func(_ *rapid.T, e *entry) { e.pinned = !e.pinned }),
			"reweigh": onEntry(func(t *rapid.T, e *entry) {
				e.weight = weights.Draw(t, "weight")
				c.policy.Reweigh(e, e.weight)
			}),
			"remove": onEntry(func(t *rapid.T, e *entry) {
				c.policy.Remove(e)
				delete(c.entries, e.key)
				require.False(t, c.policy.Tracks(e))
			}),
			"evict": func(t *rapid.T) {
				removes := rapid.Bool().Draw(t, "callback removes")
				fits := c.policy.Evict(func(e *entry) bool {
					require.True(t, c.policy.Over(), "evicted with room to spare")
					require.Same(t, c.entries[e.key], e)
					if removes && !e.pinned {
						c.policy.Remove(e)
					}
					return c.drop(e)
				})
				require.Equal(t, !c.policy.Over(), fits)
				for _, e := range c.entries {
					require.True(t, fits || e.pinned, "gave up with an entry left to evict")
				}
			},
			"": func(t *rapid.T) {
				var weight int64
				for _, e := range c.entries {
					weight += int64(e.weight)
					require.True(t, c.policy.Tracks(e))
				}
				require.Equal(t, len(c.entries), c.policy.Len())
				require.Equal(t, weight, c.policy.Weight())
				over := limits.Entries != 0 && len(c.entries) > limits.Entries || limits.Weight != 0 && weight > limits.Weight
				require.Equal(t, over, c.policy.Over())
			},
		})
	})
}

func TestNewestEntrySurvivesItsOwnArrival(t *testing.T) {
	for _, capacity := range []int{1, 2, 9, 50} {
		c := newToyCache(Limits{Entries: capacity})
		random := rand.New(rand.NewPCG(1, 2))
		for range 2000 {
			key := random.Uint64N(uint64(3 * capacity))
			c.access(key)
			require.True(t, c.access(key), "capacity %d", capacity)
		}
	}
}

func TestScanLeavesWorkingSet(t *testing.T) {
	c := newToyCache(Limits{Entries: 100})
	c.accessRange(0, 80, 2)
	c.accessRange(1000, 5000, 1)
	for key := range uint64(80) {
		assert.Contains(t, c.entries, key)
	}
}

func TestReturningKeySkipsProbation(t *testing.T) {
	c := newToyCache(Limits{Entries: 100})
	c.accessRange(0, 101, 1)
	require.False(t, c.access(0))
	c.accessRange(1000, 5000, 1)
	assert.True(t, c.access(0))
}

func TestHigherPriorityLivesLonger(t *testing.T) {
	lifetime := func(priority uint8) (arrivals uint64) {
		c := newToyCache(Limits{Entries: 50})
		for e := c.add(0, 1, priority); c.policy.Tracks(e); {
			arrivals++
			c.accessRange(arrivals, arrivals+1, 2)
		}
		return arrivals
	}
	for priority := range uint8(MaxPriority) {
		assert.Less(t, lifetime(priority), lifetime(priority+1))
	}
	assert.Equal(t, lifetime(MaxPriority), lifetime(math.MaxUint8))
}

func TestOversizedEntryEvictsOnlyItself(t *testing.T) {
	c := newToyCache(Limits{Weight: 100})
	c.accessRange(0, 50, 1)
	c.add(1000, 101, MaxPriority).Touch()
	c.policy.Reweigh(c.entries[49], math.MaxUint32)
	require.True(t, c.policy.Evict(c.drop))
	assert.Len(t, c.entries, 49)
	assert.EqualValues(t, 49, c.policy.Weight())
}

func TestEvictEndsWhenAllRefuseAndHitsKeepComing(t *testing.T) {
	const count = 300
	c := newToyCache(Limits{Entries: 10})
	for key := range uint64(count) {
		c.add(key, 1, 0).Touch()
	}
	offers := 0
	assert.False(t, c.policy.Evict(func(*entry) bool {
		offers++
		require.Less(t, offers, 25*count, "the work must be linear")
		c.entries[0].Touch()
		return false
	}))
	assert.Equal(t, count, c.policy.Len())
}

func TestTouchRacesWithEviction(t *testing.T) {
	p := New[*entry](Limits{Entries: 8})
	entries := make([]entry, 32)
	var done atomic.Bool
	var readers sync.WaitGroup
	readers.Go(func() {
		for i := 0; !done.Load(); i++ {
			entries[i%len(entries)].Touch()
		}
	})
	defer readers.Wait()
	defer done.Store(true)
	for i := range 20_000 {
		p.Add(&entries[i%len(entries)], uint64(i%len(entries)), 1, uint8(i%3))
		require.True(t, p.Evict(func(*entry) bool { return true }))
		require.EqualValues(t, min(i+1, 8), p.Weight())
	}
}

func TestRemovedEntryIsCollected(t *testing.T) {
	p := New[*entry](Limits{})
	p.Add(&entry{}, 1, 1, 0)
	removed := func() weak.Pointer[entry] {
		e := &entry{key: 2, weight: 1}
		p.Add(e, 2, 1, 0)
		p.Remove(e)
		return weak.Make(e)
	}()
	runtime.GC()
	assert.Nil(t, removed.Value())
	assert.Equal(t, 1, p.Len())
}

func TestFootprint(t *testing.T) {
	assert.EqualValues(t, 8, unsafe.Sizeof(Node{}))
	assert.LessOrEqual(t, unsafe.Sizeof(slot[*entry]{}), uintptr(16))

	p, entries, i := New[*entry](Limits{Entries: 1000}), make([]entry, 4000), 0
	turn := func() {
		p.Add(&entries[i%len(entries)], uint64(i), 1, 0)
		p.Evict(func(*entry) bool { return true })
		i++
	}
	assert.Zero(t, testing.AllocsPerRun(5000, turn))
}

func lruHits(trace []uint64, capacity int) (hits int) {
	order, elements := list.New(), map[uint64]*list.Element{}
	for _, key := range trace {
		if e := elements[key]; e != nil {
			order.MoveToFront(e)
			hits++
			continue
		}
		elements[key] = order.PushFront(key)
		if order.Len() > capacity {
			delete(elements, order.Remove(order.Back()).(uint64))
		}
	}
	return hits
}

func TestHitRatioAgainstLRU(t *testing.T) {
	const capacity, requests = 500, 60_000
	var zipf *rand.Zipf
	for name, test := range map[string]struct {
		key   func(i uint64) uint64
		ratio float64
	}{
		"zipf":           {func(uint64) uint64 { return zipf.Uint64() }, 1.1},
		"zipf and scans": {func(i uint64) uint64 { return []uint64{zipf.Uint64(), 1<<32 + i}[i/1000%2] }, 1.2},
		"moving hot set": {func(i uint64) uint64 { return zipf.Uint64() + i/10_000<<32 }, 1.0},
	} {
		zipf = rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, 50_000)
		c, trace, hits := newToyCache(Limits{Entries: capacity}), make([]uint64, requests), 0
		for i := range trace {
			trace[i] = test.key(uint64(i))
			if c.access(trace[i]) {
				hits++
			}
		}
		assert.Greater(t, float64(hits)/float64(lruHits(trace, capacity)), test.ratio, name)
	}
}
