package telemetry

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/metric"
)

// CacheCounts are one cache's totals since it was created, and its present size.
type CacheCounts struct {
	Hits, Misses, Evictions, Conflicts, GuardWaits uint64
	Entries                                        int
}

var cacheCounters = []struct {
	name, unit, description string
	value                   func(CacheCounts) uint64
}{
	{"xacache.cache.hits", "{read}", "Reads that found a value.", func(c CacheCounts) uint64 { return c.Hits }},
	{"xacache.cache.misses", "{read}", "Reads that found none.", func(c CacheCounts) uint64 { return c.Misses }},
	{"xacache.cache.evictions", "{entry}", "Entries that left memory for its limit.", func(c CacheCounts) uint64 { return c.Evictions }},
	{"xacache.cache.conflicts", "{conflict}", "Conflicts that the cache reported.", func(c CacheCounts) uint64 { return c.Conflicts }},
	{"xacache.cache.guard_waits", "{wait}", "Waits for another transaction, or for recovery.", func(c CacheCounts) uint64 { return c.GuardWaits }},
}

// ObserveCaches has read called at each collection, until stop is called. So a hit does nothing for the sake
// of metrics. Read returns the counts of a manager's caches by name.
func ObserveCaches(provider metric.MeterProvider, manager string, read func() map[string]CacheCounts) (stop func() error, err error) {
	meter := meterOf(provider)
	size, err := meter.Int64ObservableUpDownCounter("xacache.cache.size", metric.WithUnit("{entry}"), metric.WithDescription("Entries in memory."))
	counters, instruments := make([]metric.Int64Observable, len(cacheCounters)), []metric.Observable{size}
	for i, c := range cacheCounters {
		counter, failure := meter.Int64ObservableCounter(c.name, metric.WithUnit(c.unit), metric.WithDescription(c.description))
		counters[i], instruments, err = counter, append(instruments, counter), errors.Join(err, failure)
	}
	if err != nil {
		return nil, err
	}
	registration, err := meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		for name, counts := range read() {
			labels := metric.WithAttributes(ResourceKey.String(manager), CacheKey.String(name))
			o.ObserveInt64(size, int64(counts.Entries), labels)
			for i, c := range cacheCounters {
				o.ObserveInt64(counters[i], int64(c.value(counts)), labels)
			}
		}
		return nil
	}, instruments...)
	if err != nil {
		return nil, err
	}
	return registration.Unregister, nil
}
