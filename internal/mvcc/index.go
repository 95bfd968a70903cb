package mvcc

import (
	"iter"
	"math/bits"
	"sync/atomic"
)

// index finds a shard's entries by key. It changes under the shard's mutex, and is read without.
//
// A general concurrent map keeps each pair in a cell of its own, and a hit then waits for memory once more.
// Here a bucket is one cache line that points straight at the entries.
//
// An entry never moves within a table, and a table never changes once it has been replaced. So a reader finds
// every entry that is there throughout its search. One that has been deleted has no value, and gets none.
type index[K comparable, V any] struct {
	table atomic.Pointer[[]bucket[K, V]] // a power of two long
	size  int
	// strain counts the deletions from buckets that have overflowed, which leave searches longer than need be.
	strain int
}

const (
	bucketSlots = 7
	// A table is rebuilt when its buckets hold this many on average, or a sixth of it.
	bucketLoad = 5

	lowBits, highBits = 0x0001010101010101, 0x0080808080808080 // of each slot's byte
	overflowed        = 1 << 56
)

type bucket[K comparable, V any] struct {
	// marks has a byte for each slot, which is zero if it is free and otherwise part of its key's hash. The
	// last says that some key has had to go on to the next bucket.
	marks atomic.Uint64
	slots [bucketSlots]atomic.Pointer[entry[K, V]]
}

// A hash's low bits have chosen the shard.
func homeOf(hash uint64) int    { return int(hash / shardCount >> 8) }
func markOf(hash uint64) uint64 { return hash>>57 | 0x80 }

// find returns the key's entry and its place, or nil.
func (x *index[K, V]) find(key K, hash uint64) (e *entry[K, V], b *bucket[K, V], slot int) {
	table := x.table.Load()
	if table == nil {
		return nil, nil, 0
	}
	buckets := *table
	for probe := range buckets {
		b = &buckets[(homeOf(hash)+probe)&(len(buckets)-1)]
		marks := b.marks.Load()
		// Finds the bytes that equal the mark, and rarely one more.
		differences := marks ^ markOf(hash)*lowBits
		for matches := (differences - lowBits) &^ differences & highBits; matches != 0; matches &= matches - 1 {
			slot = bits.TrailingZeros64(matches) / 8
			if e = b.slots[slot].Load(); e != nil && e.key == key {
				return e, b, slot
			}
		}
		if marks&overflowed == 0 {
			break
		}
	}
	return nil, nil, 0
}

// addLocked adds an entry whose key the index does not have.
func (x *index[K, V]) addLocked(e *entry[K, V], hash func(K) uint64) {
	x.size++
	if table := x.table.Load(); table == nil || x.size > bucketLoad*len(*table) {
		x.rebuildLocked(hash)
	}
	place(*x.table.Load(), e, hash(e.key))
}

func place[K comparable, V any](buckets []bucket[K, V], e *entry[K, V], hash uint64) {
	for at := homeOf(hash); ; at++ {
		b := &buckets[at&(len(buckets)-1)]
		marks := b.marks.Load()
		if free := ^marks & highBits; free != 0 {
			slot := bits.TrailingZeros64(free) / 8
			b.slots[slot].Store(e)
			b.marks.Store(marks | markOf(hash)<<(8*slot))
			return
		}
		b.marks.Store(marks | overflowed)
	}
}

func (x *index[K, V]) deleteLocked(key K, hash func(K) uint64) {
	e, b, slot := x.find(key, hash(key))
	if e == nil {
		return
	}
	marks := b.marks.Load()
	b.marks.Store(marks &^ (0xff << (8 * slot)))
	b.slots[slot].Store(nil)
	if x.size--; marks&overflowed != 0 {
		x.strain++
	}
	if buckets := len(*x.table.Load()); x.strain > bucketLoad*buckets || buckets > 1 && x.size < bucketLoad*buckets/6 {
		x.rebuildLocked(hash)
	}
}

func (x *index[K, V]) rebuildLocked(hash func(K) uint64) {
	buckets := make([]bucket[K, V], 1<<bits.Len(uint(x.size/bucketLoad)))
	for e := range x.all() {
		place(buckets, e, hash(e.key))
	}
	x.table.Store(&buckets)
	x.strain = 0
}

// all yields the entries. Without the mutex, a key that is deleted and added meanwhile may come twice.
func (x *index[K, V]) all() iter.Seq[*entry[K, V]] {
	return func(yield func(*entry[K, V]) bool) {
		table := x.table.Load()
		for i := 0; table != nil && i < len(*table); i++ {
			for slot := range bucketSlots {
				if e := (*table)[i].slots[slot].Load(); e != nil && !yield(e) {
					return
				}
			}
		}
	}
}

// lookup returns the key's entry, or nil.
func (r *era[K, V]) lookup(key K) *entry[K, V] {
	hash := r.table.hash(key)
	e, _, _ := r.indexes[hash%shardCount].find(key, hash)
	return e
}

func (r *era[K, V]) indexOf(key K) *index[K, V] { return &r.indexes[r.table.hash(key)%shardCount] }

// allKeys yields the keys that have an entry, as index.all does.
func (r *era[K, V]) allKeys() iter.Seq[K] {
	return func(yield func(K) bool) {
		for i := range r.indexes {
			for e := range r.indexes[i].all() {
				if !yield(e.key) {
					return
				}
			}
		}
	}
}
