package main

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// contender is one way to do a row's work.
type contender struct {
	name string
	// work does one operation, or a batch of them where one is too quick to time.
	work func(ctx context.Context, client *client) error
}

// client is the state of one goroutine. Every contender is given the same random numbers.
type client struct {
	*rand.Rand
	number int
	cursor int
	_      [64]byte // keeps clients off each other's cache lines
}

// sample is what one turn measured.
type sample struct {
	perSecond float64
	latencies []time.Duration
}

// series is a contender's samples, one for each round.
type series struct {
	name    string
	samples []sample
}

// race gives the contenders their turns, after one to warm up. The order rotates, so that none always
// follows the same other's background work.
func (r *runner) race(ctx context.Context, clients int, contenders ...contender) ([]series, error) {
	all := make([]series, len(contenders))
	for round := range r.rounds + 1 {
		if r.beforeRound != nil {
			if err := r.beforeRound(); err != nil {
				return nil, err
			}
		}
		for offset := range contenders {
			i := (round + offset) % len(contenders)
			if r.beforeTurn != nil {
				if err := r.beforeTurn(contenders[i].name); err != nil {
					return nil, err
				}
			}
			s, err := measure(ctx, contenders[i], clients, r.turn, uint64(round))
			if err != nil {
				return nil, fmt.Errorf("%s: %w", contenders[i].name, err)
			}
			if all[i].name = contenders[i].name; round > 0 {
				all[i].samples = append(all[i].samples, s)
			}
		}
	}
	return all, nil
}

func measure(ctx context.Context, c contender, clients int, length time.Duration, seed uint64) (sample, error) {
	runtime.GC()
	latencies := make([][]time.Duration, clients)
	var failed atomic.Bool
	var group errgroup.Group
	// Work gets a context that cannot end, since drivers charge for watching one and the peers have none.
	steady := context.Background()
	start := time.Now()
	for i := range clients {
		group.Go(func() error {
			me := &client{Rand: rand.New(rand.NewPCG(seed, uint64(i))), number: i, cursor: i << 16}
			var mine []time.Duration
			defer func() { latencies[i] = mine }()
			for before := time.Since(start); len(mine) == 0 || before < length && !failed.Load(); {
				if err := c.work(steady, me); err != nil {
					failed.Store(true)
					return err
				}
				after := time.Since(start)
				mine, before = append(mine, after-before), after
			}
			return ctx.Err()
		})
	}
	err := group.Wait()
	elapsed := time.Since(start)
	all := slices.Concat(latencies...)
	return sample{float64(len(all)) / elapsed.Seconds(), all}, err
}

func (s series) perSecond() float64 {
	rates := make([]float64, len(s.samples))
	for i, sample := range s.samples {
		rates[i] = sample.perSecond
	}
	return spreadOf(rates).median
}

func (s series) percentiles() (p50, p99 time.Duration) {
	var all []time.Duration
	for _, sample := range s.samples {
		all = append(all, sample.latencies...)
	}
	slices.Sort(all)
	return all[len(all)/2], all[len(all)*99/100]
}

// over returns the throughput of s over that of peer, round by round.
func (s series) over(peer series) spread {
	ratios := make([]float64, len(s.samples))
	for i := range ratios {
		ratios[i] = s.samples[i].perSecond / peer.samples[i].perSecond
	}
	return spreadOf(ratios)
}

type spread struct{ median, low, high float64 }

func spreadOf(values []float64) spread {
	sorted := slices.Sorted(slices.Values(values))
	return spread{sorted[len(sorted)/2], sorted[0], sorted[len(sorted)-1]}
}

func exactly(value float64) spread { return spread{value, value, value} }

// timed returns how long work takes.
func timed(work func() error) (time.Duration, error) {
	start := time.Now()
	err := work()
	return time.Since(start), err
}

// liveHeap returns the bytes that the program holds.
func liveHeap() int64 {
	dropStoppedTimers()
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// dropStoppedTimers frees the managers that have been closed. The runtime keeps a stopped timer, and all that
// it points to, until it is due or a quarter of its processor's timers are stopped.
func dropStoppedTimers() {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	var timers [1000]*time.Timer
	for i := range timers {
		timers[i] = time.AfterFunc(time.Hour, func() {})
	}
	for _, timer := range timers {
		timer.Stop()
	}
	runtime.Gosched()
}

// inOrder ranges over a table of cases by key.
func inOrder[V any](cases map[int]V) iter.Seq2[int, V] {
	return func(yield func(int, V) bool) {
		for _, key := range slices.Sorted(maps.Keys(cases)) {
			if !yield(key, cases[key]) {
				return
			}
		}
	}
}
