package pgspace

import (
	"context"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/tuple"
)

// maxWriteBytes limits one call's entries, which travel as one statement.
const maxWriteBytes = 128 << 20

// Write is tuple.Store's.
func (s *Store) Write(ctx context.Context, entries []tuple.Entry) error {
	added := amount{entries: len(entries)}
	for i := range entries {
		entries[i].Terms = s.salted(entries[i].Terms)
		added.bytes += int64(len(entries[i].Data))
	}
	if added.bytes > maxWriteBytes {
		return fmt.Errorf("%w: one call may write %d bytes; write fewer or smaller entries at a time", tuple.ErrFull, maxWriteBytes)
	}
	return s.do(ctx, func(b *branch) error {
		if len(entries) == 0 {
			return nil
		}
		types, err := s.storedTypes(ctx, entries)
		if err == nil {
			err = s.reserve(ctx, b, added)
		}
		if err != nil {
			return err
		}
		return b.write(ctx, entries, types, added)
	})
}

// write ends the reservation of room that its caller has made.
func (b *branch) write(ctx context.Context, entries []tuple.Entry, types []string, reserved amount) error {
	s := b.store
	count := func(change int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if b.writing += change; change < 0 {
			s.usage.reserved = s.usage.reserved.minus(reserved)
		}
	}
	count(1)
	defer count(-1)

	marks, release := b.writeMarks(entries)
	defer release()
	query := s.sql("select * from @write($space, array[%s]::bigint[], array[%s], array[%s], array[%s], %s, %d)",
		join(entries, func(e tuple.Entry) string { return lifetimeSQL(e.Lease) }),
		join(types, pgrules.QuoteExact),
		join(entries, func(e tuple.Entry) string { return termsSQL(e.Terms) }),
		join(entries, func(e tuple.Entry) string { return bytesSQL(e.Data) }),
		numbers(marks), s.mark(markGate, everything))
	_, err := b.session.Call(ctx, query, func(rows [][]string) pgrules.Effect {
		acts := make([]act, len(rows))
		for i, row := range rows {
			entries[i].Lease = leaseOf(row[0], row[1])
			acts[i] = actOn(actWrite, entries[i])
		}
		acts[0].marks = marks
		s.mu.Lock()
		defer s.mu.Unlock()
		b.contested = b.contested || rows[0][2] == "t"
		b.recordLocked(acts...)
		s.usage.reserved, reserved = s.usage.reserved.minus(reserved), amount{}
		s.announceOwnLocked(b, entries)
		return pgrules.Changed
	})
	return err
}

// awaitClearance returns once no absence lock holds back a write of the branch. The write's marks keep new ones
// from being taken.
func (b *branch) awaitClearance(ctx context.Context) error {
	s := b.store
	s.mu.Lock()
	contested := b.contested || b.writing > 0
	s.mu.Unlock()
	if !contested {
		return nil
	}
	var written []tuple.Entry
	w := &waiter{branch: b, bounded: true, blockedBy: func(other *branch) bool { return s.holdsBack(other.marks, written) }}
	return s.await(ctx, w, func() (verdict, error) {
		gates := make([]mark, maxWidth+1)
		for width := range gates {
			gates[width] = s.widthGate(width)
		}
		held := map[mark]bool{}
		if err := b.findHeld(ctx, gates, held); err != nil {
			return verdict{}, err
		}
		s.mu.Lock() // only now, when a write in progress has had its turn
		written = entriesOf(b.acts, actWrite, actTake)
		s.mu.Unlock()
		err := b.findHeld(ctx, s.absenceSuspects(written, held), held)
		return verdict{done: !s.holdsBack(held, written), locked: true, alert: true}, err
	})
}

// findHeld adds to held those of the marks that other transactions hold.
func (b *branch) findHeld(ctx context.Context, marks []mark, held map[mark]bool) error {
	for marks := range slices.Chunk(marks, 10_000) {
		rows, err := b.session.Ask(ctx, b.store.sql("select m from pg_catalog.unnest(%s::bigint[]) m where @held(m)", numbers(marks)))
		if err != nil {
			return err
		}
		for _, row := range rows {
			held[mark(number(row[0]))] = true
		}
	}
	return nil
}
