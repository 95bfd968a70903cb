package pgspace

import (
	"context"
	"time"

	"github.com/xacache/xacache/internal/tuple"
)

// A count of the entries is trusted for a second, or for this many times as long as it took.
const trustPerWork = 100

// amount is a number of entries and their size.
type amount struct {
	entries int
	bytes   int64
}

func (a amount) plus(b amount) amount { return amount{a.entries + b.entries, a.bytes + b.bytes} }

// usage is an estimate of what the space holds. An exact figure would need a row that every writer locks.
type usage struct {
	amount  // at the last count, and what this process has written since
	trusted time.Time
}

// checkRoom refuses a write only after a fresh count. That is made in the branch's own transaction, so what it has
// taken counts as free, and it needs no second connection.
func (s *Store) checkRoom(ctx context.Context, b *branch, added amount) error {
	if s.reserve(added) {
		return nil
	}
	start := time.Now()
	rows, err := b.query(ctx, s.sql(countEntries))
	if err != nil {
		return err
	}
	_, total := countOf(rows)
	s.mu.Lock()
	defer s.mu.Unlock()
	for other := range s.holders {
		if other != b && other.net.entries > 0 {
			total = total.plus(other.net)
		}
	}
	s.usage = usage{total, time.Now().Add(max(time.Second, trustPerWork*time.Since(start)))}
	total = total.plus(added)
	if err = s.limits.Check(total.entries, total.bytes); err == nil {
		s.usage.amount = total
	}
	return err
}

// reserve reports whether the estimate has room, and if so adds to it. One that is out of date is refused once.
func (s *Store) reserve(added amount) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := time.Now(); now.After(s.usage.trusted) {
		s.usage.trusted = now.Add(time.Second)
		return false
	}
	total := s.usage.plus(added)
	if s.limits.Check(total.entries, total.bytes) != nil {
		return false
	}
	s.usage.amount = total
	return true
}

const countEntries = "select type, count(*), sum(octet_length(data)) from @live where space = $space group by type"

func countOf(rows [][]string) (byType map[string]int, total amount) {
	byType = map[string]int{}
	for _, row := range rows {
		byType[row[0]] = int(number(row[1]))
		total = total.plus(amount{byType[row[0]], number(row[2])})
	}
	return byType, total
}

// Stats is tuple.Store's. The entries and registrations are the whole space's, and the rest is this process's.
func (s *Store) Stats(ctx context.Context) (tuple.Stats, error) {
	if s.life.Err() != nil {
		return tuple.Stats{}, tuple.ErrClosed
	}
	rows, err := s.glance(ctx, s.sql(countRegistrations+";"+countEntries))
	if err == nil {
		err = s.pruneUnusable(ctx)
	}
	if err != nil {
		return tuple.Stats{}, err
	}
	byType, total := countOf(rows[1:])
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := tuple.Stats{
		Entries: byType, Bytes: total.bytes, Registrations: int(number(rows[0][0])),
		Unusable: len(s.unusable), Wakeups: s.wakeups, DroppedEvents: s.dropped.Load(),
	}
	locked := map[uint64]bool{}
	for b := range s.holders {
		for _, a := range b.acts {
			if a.kind <= actTake {
				locked[a.entry.ID] = true
			}
		}
	}
	stats.Locked = len(locked)
	for _, w := range s.waiters {
		if w.waiting {
			stats.Waiters++
		}
	}
	return stats, nil
}
