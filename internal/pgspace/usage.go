package pgspace

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/tuple"
)

// A count of the entries is trusted for a second, or for this many times as long as it took: to admit a write, and
// to refuse one.
const (
	trustPerWork   = 100
	refusalPerWork = 10
)

// amount is a number of entries and their size.
type amount struct {
	entries int
	bytes   int64
}

func (a amount) plus(b amount) amount  { return amount{a.entries + b.entries, a.bytes + b.bytes} }
func (a amount) minus(b amount) amount { return amount{a.entries - b.entries, a.bytes - b.bytes} }

// span is the committed entries whose ids come after those of the span before, up to last.
type span struct {
	amount
	last uint64
}

// usage is an estimate of what the space holds. An exact figure would need a row that every writer locks.
//
// A writer counts one span at most, in its own transaction, so it needs no second connection. That is all of a small
// space. A larger one is counted in the background, into a span for each batch.
type usage struct {
	spans    []span // as last counted, with this process's commits since; the last has no end
	total    amount // of the spans
	reserved amount // by the writes in progress

	due      time.Time     // for the next count
	refuses  time.Time     // until when the last count is reason enough to refuse a write
	counting chan struct{} // is closed when the count that has been asked for ends; nil if there is none
}

// spanOf returns the index of the span that has the id.
func (u *usage) spanOf(id uint64) int {
	i, _ := slices.BinarySearchFunc(u.spans, id, func(s span, id uint64) int { return cmp.Compare(s.last, id) })
	return i
}

func (u *usage) set(i int, to amount) {
	u.total, u.spans[i].amount = u.total.minus(u.spans[i].amount).plus(to), to
}

// commit adds what a transaction has written, and subtracts what it has taken.
func (u *usage) commit(acts []act) {
	for _, a := range acts {
		i := u.spanOf(a.entry.ID)
		sum := u.spans[i].plus(a.change())
		u.set(i, amount{max(sum.entries, 0), max(sum.bytes, 0)})
	}
}

// admitLocked reserves room if the estimate has it. What the branch has taken counts as free.
func (s *Store) admitLocked(b *branch, added amount) error {
	total := s.usage.total.plus(s.usage.reserved).plus(b.net).plus(added)
	for other := range s.holders {
		if other != b && other.net.entries > 0 {
			total = total.plus(other.net)
		}
	}
	err := s.limits.Check(total.entries, total.bytes)
	if err == nil {
		s.usage.reserved = s.usage.reserved.plus(added)
	}
	return err
}

// reserve finds room for a write. Before it refuses one it counts the oldest entries again, since takes make room there.
func (s *Store) reserve(ctx context.Context, b *branch, added amount) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := &s.usage
	large, due := len(u.spans) > 1, time.Now().After(u.due)
	if due {
		if u.due = time.Now().Add(time.Second); large {
			s.askForCountLocked()
		}
	}
	if (large || !due) && s.admitLocked(b, added) == nil {
		return nil
	}

	for {
		i := slices.IndexFunc(u.spans, func(s span) bool { return s.entries > 0 || s.last == math.MaxInt64 })
		first, last := uint64(0), u.spans[i].last
		if i > 0 {
			first = u.spans[i-1].last + 1
		}
		s.mu.Unlock()
		counted, whole, err := b.countSpan(ctx, first, last)
		s.mu.Lock()
		if err != nil {
			return err
		}
		if i = u.spanOf(last); whole && u.spans[i].last == last && u.spanOf(first) == i {
			u.set(i, counted)
		}
		if !whole && !large {
			break
		}
		err = s.admitLocked(b, added)
		switch {
		case err == nil, len(u.spans) == 1 && whole:
			return err
		case whole && counted.entries == 0 && last != math.MaxInt64:
			continue
		case time.Now().Before(u.refuses):
			return err
		}
		break
	}
	if err := s.awaitCountLocked(ctx); err != nil {
		return err
	}
	return s.admitLocked(b, added)
}

// countSpan counts the committed entries in a range of ids, and reports whether one batch held them all.
func (b *branch) countSpan(ctx context.Context, first, last uint64) (counted amount, whole bool, err error) {
	s := b.store
	// The savepoint takes back the settings.
	query := "savepoint xacache_count; " + useIndexes + s.countSQL(first, last) + "; rollback to xacache_count; release xacache_count"
	_, err = b.session.Call(ctx, query, func(rows [][]string) pgrules.Effect {
		var batch span
		batch, whole = s.readCount(rows, map[string]int{})
		counted, whole = batch.amount, whole || batch.last == last
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, a := range b.acts {
			if first <= a.entry.ID && a.entry.ID <= last {
				counted = counted.minus(a.change())
			}
		}
		return pgrules.NoEffect
	})
	return counted, whole, err
}

// countSQL counts a batch of entries by type.
func (s *Store) countSQL(first, last uint64) string {
	return s.sql("select %s, pg_catalog.count(*) filter (where live), pg_catalog.sum(size) filter (where live), pg_catalog.count(*), pg_catalog.max(id) "+
		"from (select id, type, pg_catalog.octet_length(data) as size, "+expiryOfEntry+" > (select @now()) as live "+
		"from @entries e where space = $space and id between %s and %d order by id limit %d) batch group by type",
		storedType, s.startSQL(first, []tuple.Pattern{{}}), last, batchSize)
}

// readCount reads the result of countSQL, adds it to byType, and reports whether the batch reached the end of its range.
func (s *Store) readCount(rows [][]string, byType map[string]int) (batch span, whole bool) {
	read := int64(0)
	for _, row := range rows {
		if live := int(number(row[1])); live > 0 {
			byType[s.types.nameOf(row[0])] += live
			batch.amount = batch.plus(amount{live, number(row[2])})
		}
		read, batch.last = read+number(row[3]), max(batch.last, uint64(number(row[4])))
	}
	return batch, read < batchSize
}

// countAll counts the committed entries, a batch at a time.
func (s *Store) countAll(ctx context.Context, run runner) (spans []span, byType map[string]int, total amount, err error) {
	byType = map[string]int{}
	for first := uint64(0); ; {
		rows, err := run(ctx, s.countSQL(first, math.MaxInt64))
		if err != nil {
			return nil, nil, amount{}, err
		}
		batch, whole := s.readCount(rows, byType)
		if total = total.plus(batch.amount); whole {
			return append(spans, span{batch.amount, math.MaxInt64}), byType, total, nil
		}
		spans, first = append(spans, batch), batch.last+1
	}
}

func (s *Store) askForCountLocked() <-chan struct{} {
	if s.usage.counting == nil {
		s.usage.counting = make(chan struct{})
		s.recount <- struct{}{}
	}
	return s.usage.counting
}

// awaitCountLocked waits for a count of all the entries. If that is late or fails, the estimate has to do.
func (s *Store) awaitCountLocked(ctx context.Context) error {
	counted := s.askForCountLocked()
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-counted:
	case <-time.After(s.limits.LockWait):
	case <-ctx.Done():
	case <-s.life.Done():
	}
	return s.usable(ctx)
}

// keepCount counts all the entries whenever that is asked for, and again after a failure.
func (s *Store) keepCount() {
	for {
		select {
		case <-s.life.Done():
			return
		case <-s.recount:
		}
		start := time.Now()
		s.recounting.begin()
		spans, _, total, err := s.countAll(s.life, s.housekeep)
		s.report(&s.recounting, err)
		took, u := time.Since(start), &s.usage
		s.mu.Lock()
		if err == nil {
			u.spans, u.total = spans, total
			u.due, u.refuses = time.Now().Add(max(time.Second, trustPerWork*took)), time.Now().Add(max(time.Second, refusalPerWork*took))
		}
		close(u.counting)
		u.counting = nil
		s.mu.Unlock()
		if err != nil && sleep.For(s.life, time.Second) == nil {
			s.mu.Lock()
			s.askForCountLocked()
			s.mu.Unlock()
		}
	}
}

// Stats is tuple.Store's. The entries and registrations are the whole space's, and the rest is this process's.
func (s *Store) Stats(ctx context.Context) (tuple.Stats, error) {
	if s.life.Err() != nil {
		return tuple.Stats{}, tuple.ErrClosed
	}
	rows, err := s.glance(ctx, s.sql(countRegistrations))
	if err == nil {
		err = errors.Join(s.learnTypes(ctx), s.pruneUnusable(ctx))
	}
	if err != nil {
		return tuple.Stats{}, err
	}
	_, byType, total, err := s.countAll(ctx, s.glance)
	if err != nil {
		return tuple.Stats{}, err
	}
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
