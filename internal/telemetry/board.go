package telemetry

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

const (
	// BoardSeconds is how far back a Board counts.
	BoardSeconds = 300
	// recentTimelines is how many ended transactions a Board keeps, and as many again that did not commit.
	recentTimelines = 50

	// Latencies are counted in buckets that grow by a quarter of a doubling, from 1 µs to over a minute.
	bucketsPerDoubling = 4
	latencyBuckets     = 27 * bucketsPerDoubling
)

// Board is the recent past of a transaction manager, in bounded memory.
type Board struct {
	mu        sync.Mutex
	live      map[*Trace]struct{}
	committed ring
	others    ring
	seconds   [BoardSeconds]second
}

type ring struct {
	traces [recentTimelines]*Trace
	added  int
}

type second struct {
	unix                          int64
	committed, rolledBack, others int
	latencies                     [latencyBuckets]uint32
}

// Second sums up the transactions that ended within one second.
type Second struct {
	Time                  time.Time
	Committed, RolledBack int
	Others                int           // unknown and heuristic
	P50, P99              time.Duration // of the commits, to within a fifth; zero without any
}

func newBoard() *Board { return &Board{live: map[*Trace]struct{}{}} }

func (b *Board) add(t *Trace) {
	if b != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.live[t] = struct{}{}
	}
}

func (b *Board) finish(t *Trace, outcome Outcome, now time.Time, latency time.Duration) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.live, t)
	s, recent := &b.seconds[now.Unix()%BoardSeconds], &b.others
	if s.unix != now.Unix() {
		*s = second{unix: now.Unix()}
	}
	switch outcome {
	case Committed:
		s.committed++
		s.latencies[bucketOf(latency)]++
		recent = &b.committed
	case RolledBack:
		s.rolledBack++
	default:
		s.others++
	}
	recent.traces[recent.added%recentTimelines] = t
	recent.added++
}

func bucketOf(latency time.Duration) int {
	doublings := math.Log2(max(1, float64(latency)/float64(time.Microsecond)))
	return min(int(doublings*bucketsPerDoubling), latencyBuckets-1)
}

func (s *second) percentile(share float64) time.Duration {
	remaining := int(math.Ceil(share * float64(s.committed)))
	for bucket, count := range s.latencies {
		if remaining -= int(count); remaining <= 0 && count > 0 {
			return time.Duration(math.Exp2((float64(bucket)+0.5)/bucketsPerDoubling) * float64(time.Microsecond))
		}
	}
	return 0
}

// Seconds returns the last whole seconds, oldest first.
func (b *Board) Seconds() []Second {
	b.mu.Lock()
	defer b.mu.Unlock()
	seconds := make([]Second, BoardSeconds-1)
	for i, first := 0, time.Now().Unix()-int64(len(seconds)); i < len(seconds); i++ {
		unix := first + int64(i)
		seconds[i].Time = time.Unix(unix, 0)
		if s := &b.seconds[unix%BoardSeconds]; s.unix == unix {
			seconds[i] = Second{seconds[i].Time, s.committed, s.rolledBack, s.others, s.percentile(0.5), s.percentile(0.99)}
		}
	}
	return seconds
}

// Live returns the transactions that have not ended, oldest first.
func (b *Board) Live() []Timeline {
	b.mu.Lock()
	traces := slices.Collect(maps.Keys(b.live))
	b.mu.Unlock()
	timelines := snapshots(traces)
	slices.SortFunc(timelines, func(a, b Timeline) int { return a.Began.Compare(b.Began) })
	return timelines
}

// Recent returns some of the transactions that ended last, newest first. Those that did not commit are
// kept apart, so that the usual ones cannot crowd them out.
func (b *Board) Recent() []Timeline {
	b.mu.Lock()
	traces := slices.Concat(b.committed.traces[:], b.others.traces[:])
	b.mu.Unlock()
	timelines := snapshots(traces)
	slices.SortFunc(timelines, func(a, b Timeline) int { return b.Ended.Compare(a.Ended) })
	return timelines
}

func snapshots(traces []*Trace) (timelines []Timeline) {
	for _, t := range traces {
		if t != nil {
			timelines = append(timelines, t.snapshot())
		}
	}
	return timelines
}
