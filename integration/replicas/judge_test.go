//go:build unix

package replicas

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"time"

	"golang.org/x/sys/unix"
)

// now reads the clock that all the processes share.
func now() time.Duration {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &t); err != nil {
		panic(err)
	}
	return time.Duration(t.Nano())
}

// The sources of a sighting, apart from the caches.
const (
	commit  = cacheCount + iota // that was acknowledged
	witness                     // a query of the test's own
)

// sighting is a version that a key had at some time up to Ended.
type sighting struct {
	Replica      int
	Source, Key  int
	Version      int64
	Began, Ended time.Duration
}

// judge returns the reads that were wrong, by their fault. No delay can make a right read look wrong: it is
// held against what had been seen before it began, and what a query that began after it found.
func judge(sightings []sighting) map[string][]string {
	faults := map[string][]string{}
	var byKey [keyCount][]sighting
	for _, s := range sightings {
		byKey[s.Key] = append(byKey[s.Key], s)
	}
	for _, all := range byKey {
		slices.SortFunc(all, func(a, b sighting) int { return cmp.Compare(a.Ended, b.Ended) })
		var firsts, witnessed []sighting // the first is each that raised the version
		for _, s := range all {
			if s.Source == witness {
				witnessed = append(witnessed, s)
			}
			if len(firsts) == 0 || s.Version > firsts[len(firsts)-1].Version {
				firsts = append(firsts, s)
			}
		}
		for _, read := range all {
			if read.Source >= cacheCount {
				continue
			}
			blame := func(fault string, by sighting) {
				faults[fault] = append(faults[fault], fmt.Sprintf("cache %s: %+v, against %+v", cacheNames[read.Source], read, by))
			}
			bound, fault := maxStaleness, "default reads that exceed their bound"
			if read.Source == strict {
				bound, fault = 0, "strict reads that are stale"
			}
			newer := sort.Search(len(firsts), func(i int) bool { return firsts[i].Version > read.Version })
			if newer < len(firsts) && firsts[newer].Ended+bound < read.Began {
				blame(fault, firsts[newer])
			}
			later := sort.Search(len(witnessed), func(i int) bool { return witnessed[i].Began > read.Ended })
			if later < len(witnessed) && witnessed[later].Version < read.Version {
				blame("reads that are ahead of the database", witnessed[later])
			}
		}
	}
	return faults
}
