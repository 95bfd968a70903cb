package pgspace

import (
	"encoding/binary"
	"hash/fnv"
	"slices"

	"github.com/xacache/xacache/internal/tuple"
)

// A mark is a shared advisory lock, by which a transaction shows the others what no row can: that it has written
// an entry with some term, or found none with it. Writers and absence locks each set their marks first and then
// look for the other's, so at least one of them sees the other.
//
// Marks can only make a transaction wait needlessly, as when two others each hold half of a pattern's.
type mark int64

const (
	// maxMarks is a transaction's share of the server's lock table. Past it, one mark stands for all terms.
	maxMarks = 64
	// maxWidth is how many terms of a pattern an absence lock marks.
	maxWidth = 6
)

// The kinds of mark. An absence lock's has the pattern's width added.
const (
	markWritten byte = iota
	markBulk         // has written more than it has marked
	markGate         // has some absence lock
	markAbsent
)

// everything is the term that each entry has, and no row lists.
var everything tuple.Term

func (s *Store) mark(kind byte, term tuple.Term) mark {
	hash := fnv.New64a()
	hash.Write(binary.BigEndian.AppendUint64(append([]byte{kind}, term[:]...), s.markSeed))
	return mark(hash.Sum64())
}

func (s *Store) marks(kind byte, terms []tuple.Term) []mark {
	marks := make([]mark, len(terms))
	for i, term := range terms {
		marks[i] = s.mark(kind, term)
	}
	return marks
}

// writeMarks returns the marks that a writer sets.
func (b *branch) writeMarks(entries []tuple.Entry) (_ []mark, release func()) {
	s := b.store
	marks := []mark{s.mark(markWritten, everything)}
	for i := range entries {
		marks = append(marks, s.marks(markWritten, entries[i].Terms)...)
	}
	return b.affordable(marks, s.mark(markBulk, everything))
}

// writerMarks returns lists of marks. Whoever has written a match holds all of some list.
func (s *Store) writerMarks(patterns []tuple.Pattern) (lists [][]mark) {
	for _, pattern := range patterns {
		if len(pattern) == 0 {
			pattern = tuple.Pattern{everything}
		}
		lists = append(lists, s.marks(markWritten, pattern))
	}
	if lists != nil {
		lists = append(lists, []mark{s.mark(markBulk, everything)})
	}
	return lists
}

// absenceMarks returns the marks of an absence lock. Its gates spare a writer most of the search.
func (b *branch) absenceMarks(patterns []tuple.Pattern) (_ []mark, release func()) {
	s := b.store
	gate, total := s.mark(markGate, everything), s.mark(markAbsent, everything)
	marks := []mark{gate}
	for _, pattern := range patterns {
		pattern = slices.Compact(slices.SortedFunc(slices.Values(pattern), func(a, b tuple.Term) int { return slices.Compare(a[:], b[:]) }))
		width := min(len(pattern), maxWidth)
		marks = append(append(marks, s.widthGate(width)), s.marks(markAbsent+byte(width), pattern[:width])...)
	}
	return b.affordable(marks, gate, total)
}

// widthGate is held with each absence lock of that width. That of width zero is the lock on everything.
func (s *Store) widthGate(width int) mark { return s.mark(markAbsent+byte(width), everything) }

// affordable returns the marks without repeats, or the coarse ones if the branch would hold too many. They count as
// held until release is called, so that concurrent calls in one transaction share its limit.
func (b *branch) affordable(marks []mark, coarse ...mark) (_ []mark, release func()) {
	slices.Sort(marks)
	marks = slices.Compact(marks)
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	added := 0
	for _, m := range marks {
		if !b.marks[m] {
			added++
		}
	}
	if len(b.marks)+b.reserved+added > maxMarks {
		return coarse, func() {}
	}
	b.reserved += added
	return marks, func() {
		b.store.mu.Lock()
		defer b.store.mu.Unlock()
		b.reserved -= added
	}
}

// absenceSuspects returns the marks that an absence lock of those widths on one of the entries would have.
func (s *Store) absenceSuspects(entries []tuple.Entry, gates map[mark]bool) (marks []mark) {
	for width := 1; width <= maxWidth; width++ {
		for i := 0; i < len(entries) && gates[s.widthGate(width)]; i++ {
			marks = append(marks, s.marks(markAbsent+byte(width), entries[i].Terms)...)
		}
	}
	slices.Sort(marks)
	return slices.Compact(marks)
}

// holdsBack reports whether those marks may be an absence lock on one of the entries.
func (s *Store) holdsBack(held map[mark]bool, entries []tuple.Entry) bool {
	for width := range maxWidth + 1 {
		for i := 0; i < len(entries) && held[s.widthGate(width)]; i++ {
			marks := s.marks(markAbsent+byte(width), entries[i].Terms)
			if len(slices.DeleteFunc(marks, func(m mark) bool { return !held[m] })) >= width {
				return true
			}
		}
	}
	return false
}

func holdsAll(held map[mark]bool, marks []mark) bool {
	return !slices.ContainsFunc(marks, func(m mark) bool { return !held[m] })
}
