package cache

import (
	"time"

	"github.com/xacache/xacache/internal/telemetry"
)

// Stats are a cache's counts since it was created or they were reset, and its present size.
type Stats struct {
	// Hits and Misses count reads as they happen. A miss that the loader answers is still a miss.
	Hits, Misses uint64
	// Puts and Removals count the net effect on each key of committed transactions. Loads are not puts.
	Puts, Removals uint64
	// OvertakenPuts counts the puts that were published as removals, as [Cache.Put] describes.
	OvertakenPuts uint64
	// Evictions counts the entries that left memory for its limit, and DiskEvictions those that left the disk.
	Evictions, DiskEvictions uint64
	// Expirations counts the expired entries that have been removed.
	Expirations uint64
	// Conflicts counts the times that this cache caused xa.ErrConflict.
	Conflicts uint64
	// GuardWaits counts the waits for another transaction's guard or lock, or for recovery.
	GuardWaits uint64
	// Loads counts loads, of one key or several, and LoadFailures those that failed. LoadTime is their total.
	Loads, LoadFailures uint64
	LoadTime            time.Duration
	// DecodeFailures counts the reads of a stored entry that did not decode, each of which was a miss.
	DecodeFailures uint64
	// DroppedEvents counts the events that did not fit a listener's queue.
	DroppedEvents uint64

	// Entries is the number of values in memory. Weight is theirs, if the cache has MaxWeight or a Weigher.
	Entries int
	Weight  int64
}

// HitRatio returns the share of reads that were hits, or zero if there were none.
func (s Stats) HitRatio() float64 {
	if s.Hits == 0 {
		return 0
	}
	return float64(s.Hits) / float64(s.Hits+s.Misses)
}

// Stats returns the cache's statistics. They are not part of any transaction.
func (c *Cache[K, V]) Stats() Stats { return Stats(c.table.Stats()) }

// ResetStats sets the counts to zero.
func (c *Cache[K, V]) ResetStats() { c.table.ResetStats() }

func (c *Cache[K, V]) counts() telemetry.CacheCounts {
	s := c.table.Totals()
	return telemetry.CacheCounts{
		Hits: s.Hits, Misses: s.Misses, Evictions: s.Evictions, Conflicts: s.Conflicts, GuardWaits: s.GuardWaits, Entries: s.Entries,
	}
}

func (m *Manager) counts() map[string]telemetry.CacheCounts {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts := make(map[string]telemetry.CacheCounts, len(m.caches))
	for name, c := range m.caches {
		counts[name] = c.counts()
	}
	return counts
}
