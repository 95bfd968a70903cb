// Package simulation runs the transaction manager, recovery, the log and the caches through seeded faults,
// on a simulated clock, disk and network, and checks every promise that they make.
//
// A seed fixes the set-up, the work and the faults, and the clock orders nearly everything else. Pebble's
// background work and the order within one instant are left to the scheduler, so a failing seed may need
// a few tries to fail again:
//
//	go test ./integration/simulation -run TestSimulation -seed 1234 -count 20
package simulation

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

// A run without flags tries this many seeds. The race detector makes each several times slower, so make
// test runs the package both ways.
const (
	defaultSeeds = 2000
	racingSeeds  = 200
)

var (
	onlySeed = flag.Uint64("seed", 0, "run only this seed")
	duration = flag.Duration("duration", 0, "run new seeds for this long")
)

func TestSimulation(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // the heap is small, and nearly all garbage
	next := chooseSeeds(t)
	total := coverage{}
	var mu sync.Mutex
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed, ok := next(); ok && !t.Failed(); seed, ok = next() {
				reached := runSeed(t, seed)
				mu.Lock()
				total.add(reached)
				mu.Unlock()
			}
		})
	}
	workers.Wait()

	t.Logf("reached:\n%v", total)
	if total[seedsRun] >= defaultSeeds {
		for _, mark := range requiredMarks() {
			assert.Positive(t, total[mark], "no seed reached %q", mark)
		}
	}
}

// chooseSeeds returns the source of the seeds that the flags ask for. It is safe for concurrent use.
func chooseSeeds(t *testing.T) func() (seed uint64, ok bool) {
	var taken atomic.Uint64
	switch {
	case *onlySeed != 0:
		return func() (uint64, bool) { return *onlySeed, taken.Add(1) == 1 }
	case *duration != 0:
		base, end := uint64(rand.Uint32())*1_000_000, time.Now().Add(*duration)
		t.Logf("seeds from %d", base+1)
		return func() (uint64, bool) { return base + taken.Add(1), time.Now().Before(end) }
	}
	last := uint64(defaultSeeds)
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		last = racingSeeds
	}
	return func() (uint64, bool) {
		seed := taken.Add(1)
		return seed, seed <= last
	}
}

func runSeed(t *testing.T, seed uint64) (reached coverage) {
	defer func() {
		if value := recover(); value != nil { // a deadlock, or a goroutine left behind
			stacks := make([]byte, 1<<20)
			t.Errorf("seed %d: %v\n%s", seed, value, stacks[:runtime.Stack(stacks, true)])
		}
	}()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(seed)
		w.run()
		reached = w.reached
		if len(w.violations) > 0 {
			t.Errorf("seed %d: %s\nrepeat it with -seed %d\n%s", seed, strings.Join(w.violations, "\n"), seed, w.story())
		}
	})
	return reached
}

// coverage counts the situations that were reached, so that a run cannot pass by doing nothing.
type coverage map[string]int

const seedsRun = "seeds"

func (c coverage) add(other coverage) {
	for mark, count := range other {
		c[mark] += count
	}
}

func (c coverage) String() string {
	var text strings.Builder
	for _, mark := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&text, "%8d %s\n", c[mark], mark)
	}
	return text.String()
}

func requiredMarks() []string {
	marks := []string{
		"set-up: no log", "set-up: cache on a log of its own",
		"end: power loss", "end: kill", "end: close", "end: manager reopened",
		"crash at: I/O operation", "crash at: request", "crash during: recovery",
		"disk: I/O error", "disk: failed sync, data kept", "disk: failed sync, data lost",
		"network: lost request", "network: lost reply", "network: late request", "network: outage", "network: server restart",
		"late: prepare landed", "late: prepare refused", "late: commit-with-record landed", "late: commit-with-record refused",
		"late: commit landed", "late: commit-prepared landed", "late: commit-trim landed",
		"outcome: rolled back", "outcome: conflict", "outcome: unknown, committed", "outcome: unknown, rolled back",
		"space: lap", "read: value", "read: refused", "recovery: committed", "recovery: rolled back",
	}
	for _, protocol := range protocols {
		marks = append(marks, "committed: "+protocol)
	}
	for _, s := range steps {
		marks = append(marks, "crash at: "+string(s))
	}
	return marks
}
