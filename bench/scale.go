package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/isolation"
)

// These look for costs that grow faster than the work. Most rows are a cost for each unit of work at a large
// size over the same at a small one, so 1 is linear.

func scaleBenchmarks() []benchmark {
	return []benchmark{
		{"scale-hot-key", hotKey},
		{"scale-open", openTransactions},
		{"scale-writes", largeTransactions},
		{"scale-entries", manyEntries},
		{"scale-tag", largeTag},
		{"scale-disk", largerThanMemory},
		{"scale-versions", oldVersions},
	}
}

func hotKey(ctx context.Context, r *runner) error {
	pool, err := r.databasePool(ctx, 0)
	if err != nil {
		return err
	}
	s, err := r.durableService(ctx, serviceConfig{pool: pool})
	if err != nil {
		return err
	}
	all, err := r.race(ctx, 64,
		contender{"ours", func(ctx context.Context, _ *client) error { return s.update(ctx, 0) }},
		contender{"pgx", func(ctx context.Context, _ *client) error { return updatePlain(ctx, pool, 0) }})
	if err != nil {
		return err
	}
	r.throughput("64 writers of one row and its key", all[0], all[1], target{})

	memory, err := r.service(ctx, serializable)
	if err != nil {
		return err
	}
	locked := func(name string, key func(*client) int64) contender {
		return contender{name, func(ctx context.Context, c *client) error {
			return memory.tm.Run(ctx, func(ctx context.Context) error {
				if err := memory.balances.LockAll(ctx, key(c)); err != nil {
					return err
				}
				return memory.increment(ctx, key(c))
			})
		}}
	}
	all, err = r.race(ctx, 64, locked("one key", func(*client) int64 { return 0 }), locked("a key each", func(c *client) int64 { return int64(c.number) }))
	if err == nil {
		r.throughput("64 writers with LockAll, in memory", all[0], all[1], target{})
	}
	return err
}

func openTransactions(ctx context.Context, r *runner) error {
	idle, err := r.service(ctx, serializable)
	if err != nil {
		return err
	}
	busy, err := r.service(ctx, serializable)
	if err != nil {
		return err
	}
	for id := range int64(1000) {
		open, err := busy.tm.Begin(ctx) // Close rolls it back
		if err != nil {
			return err
		}
		if err := errors.Join(busy.balances.LockAll(open, -1-id), busy.increment(open, id), busy.increment(ctx, id+1)); err != nil {
			return err
		}
	}
	withOpen, withNone := busy.increments(), idle.increments()
	withOpen.name, withNone.name = "1,000 open", "none"
	all, err := r.race(ctx, 1, withOpen, withNone)
	if err == nil {
		r.cost("time of a commit with 1,000 snapshots and locks held", all[0], all[1], 1, target{})
	}
	return err
}

// growth reports the time for each unit of work at two sizes. Work returns the time of what it measures.
func (r *runner) growth(label string, small, large int, work func(size int) (time.Duration, error)) error {
	small, large = max(1, small/r.shrink), large/r.shrink
	var ratios []float64
	var seconds [2][]float64
	for round := range r.rounds {
		for i, size := range []int{small, large} {
			took, err := work(size)
			if err != nil {
				return err
			}
			seconds[i] = append(seconds[i], took.Seconds())
		}
		ratios = append(ratios, seconds[1][round]/float64(large)/(seconds[0][round]/float64(small)))
	}
	r.ratio(label, spreadOf(ratios), target{},
		fmt.Sprintf("%d in %.3f s; %d in %.3f s", small, spreadOf(seconds[0]).median, large, spreadOf(seconds[1]).median))
	return nil
}

// putRange puts the keys in [first, end) in one transaction.
func (s *service) putRange(ctx context.Context, first, end int) error {
	return s.tm.Run(ctx, func(ctx context.Context) error {
		for key := int64(first); key < int64(end); key++ {
			if err := s.balances.Put(ctx, key, key); err != nil {
				return err
			}
		}
		return nil
	})
}

// withDurable runs work on a new durable cache.
func withDurable(ctx context.Context, config cache.Config[int64, int64], work func(*service) (time.Duration, error)) (took time.Duration, err error) {
	var c closers
	defer func() { err = errors.Join(err, c.close()) }()
	s, err := c.durableService(ctx, serviceConfig{cache: config})
	if err != nil {
		return 0, err
	}
	return work(s)
}

func largeTransactions(ctx context.Context, r *runner) error {
	return r.growth("time for each durable write in one transaction", 10_000, 100_000, func(size int) (time.Duration, error) {
		return withDurable(ctx, cache.Config[int64, int64]{}, func(s *service) (time.Duration, error) {
			return timed(func() error { return s.putRange(ctx, 0, size) })
		})
	})
}

func largeTag(ctx context.Context, r *runner) error {
	tagged := cache.Config[int64, int64]{Tags: func(int64, int64) []string { return []string{"all"} }}
	err := r.growth("time for each durable entry of an invalidated tag", 10_000, 100_000, func(size int) (time.Duration, error) {
		return withDurable(ctx, tagged, func(s *service) (time.Duration, error) {
			if err := s.putRange(ctx, 0, size); err != nil {
				return 0, err
			}
			return timed(func() error { return s.caches.Invalidate(ctx, "all") })
		})
	})
	if err != nil {
		return err
	}
	return r.growth("time for each deletion in a bare pebble batch", 30_000, 300_000, bareDeletions)
}

func manyEntries(ctx context.Context, r *runner) error {
	for _, entries := range []int{1_000_000 / r.shrink, 10_000_000 / r.shrink} {
		s, err := r.filled(ctx, entries)
		if err != nil {
			return err
		}
		keys := zipfKeys(entries)
		all, err := r.race(ctx, 1, s.getsAndPuts("ours", keys, 4), otterGetsAndPuts(r.filledOtter(entries), keys, 4))
		if err := errors.Join(err, r.close()); err != nil {
			return err
		}
		r.cost(fmt.Sprintf("time of 75%% Get and 25%% Put, %d entries", entries), all[0], all[1], batch, target{})
	}
	return nil
}

// largerThanMemory fills a durable cache with ten times what its memory may hold, and starts it again.
func largerThanMemory(ctx context.Context, r *runner) error {
	entries := 1_000_000 / r.shrink
	before := liveHeap()
	if _, err := r.filled(ctx, entries/10); err != nil {
		return err
	}
	allowed := liveHeap() - before
	if err := r.close(); err != nil {
		return err
	}
	dir, err := r.tempDir()
	if err != nil {
		return err
	}
	config := serviceConfig{dir: dir, cache: cache.Config[int64, int64]{Durable: true, MaxEntries: entries / 10}}

	var firstRun closers
	r.onClose(firstRun.close)
	before = liveHeap()
	s, err := firstRun.service(ctx, config)
	for first := 0; err == nil && first < entries; first += 1000 {
		err = s.putRange(ctx, first, min(first+1000, entries))
	}
	for key := 0; err == nil && key < entries; key += 3 {
		err = s.expect(ctx, int64(key))
	}
	if err != nil {
		return err
	}
	// With cgo, pebble's budget is outside the heap, where pebble keeps to it by itself.
	used := liveHeap() - before
	r.ratio("heap with ten times more on disk, over limit and budget", exactly(float64(used)/float64(allowed+disk.DefaultMemoryBytes)), atMost(1),
		fmt.Sprintf("%d of %d entries in memory: %.1f MiB; a volatile cache of as many: %.1f MiB; pebble's budget: %.0f MiB",
			s.balances.Stats().Entries, entries, mebibytes(used), mebibytes(allowed), mebibytes(disk.DefaultMemoryBytes)))
	if err := firstRun.close(); err != nil {
		return err
	}

	took, err := timed(func() error {
		s, err := r.service(ctx, config)
		if err != nil {
			return err
		}
		return s.expect(ctx, int64(entries/2))
	})
	r.note("from start to the first hit, with %d durable entries: %v", entries, short(took))
	return err
}

func (s *service) expect(ctx context.Context, key int64) error {
	if value, found, err := s.balances.Get(ctx, key); !found || value != key {
		return errors.Join(errMiss, err)
	}
	return nil
}

// oldVersions shows the heap as updates go by, and as a snapshot holds their versions and lets them go.
func oldVersions(ctx context.Context, r *runner) error {
	const readings, reclaimTime = 5, 300 * time.Millisecond
	s, err := r.service(ctx, serviceConfig{cache: cache.Config[int64, int64]{Isolation: isolation.RepeatableRead}})
	if err != nil {
		return err
	}
	var heaps []string
	read := func() {
		time.Sleep(reclaimTime)
		heaps = append(heaps, fmt.Sprintf("%.1f", mebibytes(liveHeap())))
	}
	keys, updates := 100_000/r.shrink, 10_000_000/r.shrink
	update := func(count int) (err error) {
		for done := 0; err == nil && done < count; done += 10 {
			err = s.putRange(ctx, done%keys, done%keys+10)
		}
		read()
		return err
	}
	for range readings {
		if err := update(updates / readings); err != nil {
			return err
		}
	}
	r.note("heap in MiB after each fifth of %d updates: %v", updates, heaps)

	heaps = nil
	reader, err := s.tm.Begin(ctx)
	if err != nil {
		return err
	}
	err = errors.Join(s.expect(reader, 0), update(updates/10), s.tm.Commit(reader))
	read()
	r.note("heap in MiB while a snapshot outlasts %d more, and after it: %v", updates/10, heaps)
	return err
}
