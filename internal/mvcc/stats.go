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
	var base [counterSlots]uint64
	if reset := t.statsAtReset.Load(); reset != nil {
		base = *reset
	}
	return t.statsSince(&base)
}

// Totals is Stats as if there had been no reset, since a metric's counter must not go back.
func (t *Table[K, V]) Totals() Stats { return t.statsSince(new([counterSlots]uint64)) }

func (t *Table[K, V]) statsSince(base *[counterSlots]uint64) Stats {
	sum := func(which counter) uint64 { return t.stats.sum(which) - base[which] }
	stats := Stats{
		Hits: sum(hits), Misses: sum(misses), Puts: sum(puts), Removals: sum(removals),
		OvertakenPuts: sum(overtakenPuts), Evictions: sum(evictions), DiskEvictions: sum(diskEvictions),
		Expirations: sum(expirations), Conflicts: sum(conflicts), GuardWaits: sum(guardWaits),
		Loads: sum(loads), LoadFailures: sum(loadFailures), LoadTime: time.Duration(sum(loadNanos)),
		DecodeFailures: sum(decodeFailures), DroppedEvents: sum(droppedEvents),
	}
	for s := range t.era.Load().lockedShards() {
		stats.Entries += s.values
		stats.Weight += s.weight
	}
	return stats
}

// ResetStats sets the counts to zero.
func (t *Table[K, V]) ResetStats() {
	var base [counterSlots]uint64
	for which := range base {
		base[which] = t.stats.sum(counter(which))
	}
	t.statsAtReset.Store(&base)
}
