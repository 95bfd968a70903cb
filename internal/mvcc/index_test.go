package mvcc

import (
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestIndexAgainstAMap(t *testing.T) {
	seed, hashSeed := rand.Uint64(), maphash.MakeSeed()
	t.Log("seed", seed)
	for name, hash := range map[string]func(int) uint64{
		"spread":    func(key int) uint64 { return maphash.Comparable(hashSeed, key) },
		"colliding": func(key int) uint64 { return uint64(key%3) << 57 },
	} {
		var x index[int, int]
		want, random := map[int]*entry[int, int]{}, rand.New(rand.NewPCG(seed, 0))
		for step := range 20_000 {
			key, growing := random.IntN(300), step/2500%2 == 0
			found, _, _ := x.find(key, hash(key))
			require.Same(t, want[key], found, name)
			if growing == (random.IntN(20) == 0) {
				x.deleteLocked(key, hash)
				delete(want, key)
			} else if found == nil {
				want[key] = &entry[int, int]{key: key}
				x.addLocked(want[key], hash)
			}
		}
		got := map[int]*entry[int, int]{}
		for e := range x.all() {
			got[e.key] = e
		}
		assert.True(t, maps.Equal(want, got), name)
		assert.LessOrEqual(t, len(*x.table.Load()), 2*len(want)+1, "it has not shrunk")
	}
}

func TestIndexNeverHidesAnEntryFromAReader(t *testing.T) {
	hashSeed := maphash.MakeSeed()
	hash := func(key int) uint64 { return maphash.Comparable(hashSeed, key) }
	var x index[int, int]
	const staying = 50
	for key := range staying {
		x.addLocked(&entry[int, int]{key: key}, hash)
	}
	var done atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for key := 0; !done.Load(); key = (key + 1) % staying {
			if e, _, _ := x.find(key, hash(key)); e == nil {
				t.Errorf("key %d was hidden", key)
				return
			}
		}
	})
	for range 50 {
		for key := staying; key < 1000; key++ {
			x.addLocked(&entry[int, int]{key: key}, hash)
		}
		for key := staying; key < 1000; key++ {
			x.deleteLocked(key, hash)
		}
	}
	done.Store(true)
	reader.Wait()
}
