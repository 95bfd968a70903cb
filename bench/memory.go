package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/maypok86/otter/v2"

	"github.com/xacache/xacache/cache"
)

const (
	hotEntries = 100_000
	// batch is how many in-memory operations are timed as one.
	batch = 1024
)

var errMiss = errors.New("a key that should be cached is not")

func memoryBenchmarks() []benchmark {
	return []benchmark{{"get-put", getPut}, {"heap", heapPerEntry}}
}

// filled returns a volatile cache with room for twice its entries, so that nothing is evicted.
func (c *closers) filled(ctx context.Context, entries int) (*service, error) {
	s, err := c.service(ctx, serviceConfig{cache: cache.Config[int64, int64]{MaxEntries: 2 * entries}})
	for key := int64(0); err == nil && key < int64(entries); key++ {
		err = s.balances.Put(ctx, key, key)
	}
	return s, err
}

func (c *closers) filledOtter(entries int) *otter.Cache[int64, int64] {
	peer := otter.Must(&otter.Options[int64, int64]{MaximumSize: 2 * entries})
	c.onClose(func() error { peer.StopAllGoroutines(); return nil })
	for key := range int64(entries) {
		peer.Set(key, key)
	}
	peer.CleanUp()
	return peer
}

// getsAndPuts makes every putEvery-th operation a Put, or with zero none.
func (s *service) getsAndPuts(name string, keys []int64, putEvery int) contender {
	return contender{name, func(ctx context.Context, c *client) error {
		for i := range batch {
			if key := c.next(keys); putEvery > 0 && i&(putEvery-1) == 0 {
				if err := s.balances.Put(ctx, key, key); err != nil {
					return err
				}
			} else if _, found, err := s.balances.Get(ctx, key); !found {
				return errors.Join(errMiss, err)
			}
		}
		return nil
	}}
}

func otterGetsAndPuts(peer *otter.Cache[int64, int64], keys []int64, putEvery int) contender {
	return contender{"otter", func(_ context.Context, c *client) error {
		for i := range batch {
			if key := c.next(keys); putEvery > 0 && i&(putEvery-1) == 0 {
				peer.Set(key, key)
			} else if _, found := peer.GetIfPresent(key); !found {
				return errMiss
			}
		}
		return nil
	}}
}

func getPut(ctx context.Context, r *runner) error {
	s, err := r.filled(ctx, hotEntries)
	if err != nil {
		return err
	}
	peer, keys := r.filledOtter(hotEntries), zipfKeys(hotEntries)
	for _, row := range []struct {
		label    string
		putEvery int
		goal     target
	}{{"time of a Get hit", 0, atMost(1)}, {"time of 75% Get and 25% Put", 4, atMost(1.5)}} {
		for _, clients := range []int{1, runtime.GOMAXPROCS(0)} {
			all, err := r.race(ctx, clients, s.getsAndPuts("ours", keys, row.putEvery), otterGetsAndPuts(peer, keys, row.putEvery))
			if err != nil {
				return err
			}
			r.cost(row.label+", "+plural(clients), all[0], all[1], batch, row.goal)
		}
	}
	return nil
}

func heapPerEntry(ctx context.Context, r *runner) error {
	entries := 1_000_000 / r.shrink
	empty := liveHeap()
	if _, err := r.filled(ctx, entries); err != nil {
		return err
	}
	withOurs := liveHeap()
	r.filledOtter(entries)
	ours, peer := float64(withOurs-empty)/float64(entries), float64(liveHeap()-withOurs)/float64(entries)
	r.ratio("heap for an entry of two int64s", exactly(ours/peer), atMost(1.5), fmt.Sprintf("ours %.0f B; otter %.0f B; %d entries", ours, peer, entries))
	return nil
}
