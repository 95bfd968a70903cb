package mvcc

import (
	"sync/atomic"
	"time"
	"unsafe"
)

type counter int

const (
	hits counter = iota
	misses
	puts
	removals
	overtakenPuts
	evictions
	diskEvictions
	expirations
	conflicts
	guardWaits
	loads
	loadFailures
	loadNanos
	decodeFailures
	droppedEvents

	counterSlots = 16 // fills whole cache lines
	stripeBits   = 5
)

// counters are striped by goroutine, so that cores do not fight over one cache line.
type counters [1 << stripeBits][counterSlots]atomic.Uint64

func (c *counters) add(which counter, n uint64) {
	var onStack byte // its address tells goroutines apart, for no more than a multiplication
	stack := uint64(uintptr(unsafe.Pointer(&onStack))) >> 11
	c[stack*0x9e3779b97f4a7c15>>(64-stripeBits)][which].Add(n)
}

func (c *counters) sum(which counter) (total uint64) {
	for i := range c {
		total += c[i][which].Load()
	}
	return total
}

// Stats has the fields of cache.Stats, where they are described.
type Stats struct {
	Hits, Misses, Puts, Removals, OvertakenPuts uint64
	Evictions, DiskEvictions, Expirations       uint64
	Conflicts, GuardWaits                       uint64
	Loads, LoadFailures                         uint64
	LoadTime                                    time.Duration
	DecodeFailures, DroppedEvents               uint64
	Entries                                     int
	Weight                                      int64
}

// Stats returns the table's statistics.
func (t *Table[K, V]) Stats() Stats {
	c := t.stats
	stats := Stats{
		Hits: c.sum(hits), Misses: c.sum(misses), Puts: c.sum(puts), Removals: c.sum(removals),
		OvertakenPuts: c.sum(overtakenPuts), Evictions: c.sum(evictions), DiskEvictions: c.sum(diskEvictions),
		Expirations: c.sum(expirations), Conflicts: c.sum(conflicts), GuardWaits: c.sum(guardWaits),
		Loads: c.sum(loads), LoadFailures: c.sum(loadFailures), LoadTime: time.Duration(c.sum(loadNanos)),
		DecodeFailures: c.sum(decodeFailures), DroppedEvents: c.sum(droppedEvents),
	}
	for s := range t.era.Load().lockedShards() {
		stats.Entries += s.values
		stats.Weight += s.weight
	}
	return stats
}

// ResetStats sets the counts to zero.
func (t *Table[K, V]) ResetStats() {
	for i := range t.stats {
		for which := range t.stats[i] {
			t.stats[i][which].Store(0)
		}
	}
}
