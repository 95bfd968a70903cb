package pgspace

import (
	"context"
	"fmt"
	"iter"
	"math"
	"slices"
	"strconv"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

var errOldSnapshot = fmt.Errorf("%w: the only matches are newer than the transaction's snapshot; run it again", xa.ErrConflict)

// search is a query by one branch.
type search struct {
	tuple.Query
	branch      *branch
	first, last uint64 // the ids that may match
	byID        bool   // it is for one entry, so it locks no absence
	listing     bool   // it is for Contents, which lists a snapshot as it is
	resume      uint64 // if set, the attempt starts here
	found       []tuple.Entry
}

// Find is tuple.Store's.
func (s *Store) Find(ctx context.Context, query tuple.Query) ([]tuple.Entry, error) {
	query.Patterns = s.saltedPatterns(query.Patterns)
	return s.find(ctx, search{Query: query, last: math.MaxInt64})
}

func (s *Store) find(ctx context.Context, q search) ([]tuple.Entry, error) {
	err := s.do(ctx, func(b *branch) error {
		q.branch = b
		if q.NoWait {
			_, err := q.try(ctx)
			return err
		}
		w := &waiter{branch: b, search: &q, bounded: q.IfExists, blockedBy: q.blockedByLocked}
		return s.await(ctx, w, func() (verdict, error) { return q.try(ctx) })
	})
	if err != nil {
		return nil, err
	}
	return q.found, nil
}

// skippedLocked returns the entries that the search passes over.
func (q *search) skippedLocked() (ids []uint64) {
	for id, fromTakes := range q.branch.store.unusable {
		if (fromTakes || !q.Take) && !q.byID && !q.listing {
			ids = append(ids, id)
		}
	}
	return ids
}

// openPatternsLocked returns the patterns on which the branch has no absence lock yet. A write that such a lock holds
// back comes after the branch, so asking again gets the same answer.
func (q *search) openPatternsLocked() []tuple.Pattern {
	return slices.DeleteFunc(slices.Clone(q.Patterns), func(pattern tuple.Pattern) bool {
		return slices.ContainsFunc(q.branch.acts, func(a act) bool { return matches(pattern, a.absent) })
	})
}

func (q *search) findSQL(mode string, wanted int, skipped []uint64, absence string) string {
	s := q.branch.store
	first := strconv.FormatUint(q.first, 10)
	if !q.byID {
		first = s.startSQL(max(q.first, q.resume), q.Patterns)
	}
	return s.sql("@find($space, %s, '%s', %d, %s, %d, %s, %s)", patternsSQL(q.Patterns), mode, wanted, first, q.last, numbers(skipped), absence)
}

const noAbsence = "null, null"

const attemptColumns = "select state, pg_catalog.current_setting('transaction_isolation') in ('repeatable read', 'serializable'), " +
	"id, expires, rollbacks, " + storedType + ", terms, pg_catalog.encode(data, 'hex') from "

// The columns of an attempt.
const (
	colState, colFrozen, colID, colExpires, colRollbacks, colType, colTerms, colData = 0, 1, 2, 3, 4, 5, 6, 7
)

// manyActs is the size from which a transaction's takes go on from where the last one ended.
const manyActs = 256

// try makes one attempt. A transaction's scans pass over all the rows that it has deleted, so a large one first looks
// beyond those. To it, an older entry that has become free meanwhile stays locked a little longer.
func (q *search) try(ctx context.Context) (v verdict, err error) {
	b, s := q.branch, q.branch.store
	if err := s.learnTypes(ctx); err != nil {
		return v, err
	}
	s.mu.Lock()
	if q.Take && !q.byID && b.lastTaken != nil {
		q.resume = b.lastTaken[patternsSQL(q.Patterns)]
	}
	s.mu.Unlock()
	if q.resume != 0 {
		v, err = q.attempt(ctx)
	}
	if q.resume = 0; err == nil && q.found == nil {
		v, err = q.attempt(ctx)
	}
	return v, err
}

func (q *search) attempt(ctx context.Context) (v verdict, err error) {
	b, s := q.branch, q.branch.store
	var marks []mark
	absence, locksAbsence := noAbsence, q.IfExists && !q.byID && q.resume == 0
	if locksAbsence {
		var release func()
		marks, release = b.absenceMarks(q.Patterns)
		defer release()
	}
	s.mu.Lock()
	skipped := q.skippedLocked()
	// The server does not show an entry that is being written, but this process may know of it.
	unborn := q.byID && !slices.Contains([]*branch{nil, b}, s.writerLocked(q.first))
	if locksAbsence {
		absence = fmt.Sprintf("%s, array[%s]::pg_catalog.text[]", numbers(marks), join(s.writerMarks(q.openPatternsLocked()), numbers))
	}
	s.mu.Unlock()

	var head []string
	read := func(rows [][]string) pgrules.Effect {
		head = rows[0]
		return q.record(rows, marks)
	}
	open := false
	switch {
	case q.Take:
		open, err = b.session.Call(ctx, attemptColumns+q.findSQL("take", q.Limit, skipped, absence), read)
	case b.tx != nil:
		open, err = b.session.Call(ctx, attemptColumns+q.findSQL("read", q.Limit, skipped, absence), read)
	default:
		var rows [][]string
		if rows, err = b.session.Ask(ctx, attemptColumns+q.findSQL("readable", q.Limit, skipped, absence)); err == nil {
			read(rows)
		}
	}
	if err != nil {
		return v, err
	}
	if v.locked = head[colState] == "locked"; v.locked {
		v.blocker = uint64(number(head[colID]))
	}
	v.alert = q.IfExists || open || b.worksElsewhere()
	v.done = q.found != nil || q.IfExists && !v.locked && !unborn
	if q.found == nil && !v.locked && open && head[colFrozen] == "t" && !q.listing && q.resume == 0 {
		err = q.checkSnapshot(ctx, skipped)
	}
	return v, err
}

// record notes what an attempt has found and locked.
func (q *search) record(rows [][]string, marks []mark) pgrules.Effect {
	b := q.branch
	var acts []act
	kind, effect := actRead, pgrules.Locked
	if q.Take {
		kind, effect = actTake, pgrules.Changed
	}
	switch state := rows[0][colState]; {
	case state == "found":
		for _, row := range rows {
			e := tuple.Entry{
				Lease: leaseOf(row[colID], row[colExpires]), Type: b.store.types.nameOf(row[colType]), Data: bytesOf(row[colData]),
				Terms: termsOf(row[colTerms]), Rollbacks: int(number(row[colRollbacks])),
			}
			q.found, acts = append(q.found, e), append(acts, actOn(kind, e))
		}
	case state == "absent" && b.tx != nil:
		acts, effect = []act{{kind: actAbsence, marks: marks, absent: q.Patterns}}, pgrules.Locked
	default:
		return pgrules.NoEffect
	}
	if b.tx != nil || q.Take {
		b.store.mu.Lock()
		defer b.store.mu.Unlock()
		b.recordLocked(acts...)
		if q.Take && !q.byID && q.found != nil && len(b.acts) >= manyActs {
			if b.lastTaken == nil {
				b.lastTaken = map[string]uint64{}
			}
			b.lastTaken[patternsSQL(q.Patterns)] = q.found[len(q.found)-1].ID
		}
	}
	return effect
}

// worksElsewhere reports whether the transaction is known to use more than this space and its database.
func (b *branch) worksElsewhere() bool {
	tx, ok := b.tx.(participant.BranchCounter)
	return ok && tx.Branches() > 2
}

// checkSnapshot fails if there is a match that the transaction's snapshot will never show.
func (q *search) checkSnapshot(ctx context.Context, skipped []uint64) error {
	s := q.branch.store
	s.mu.Lock()
	skipped = append(skipped, idsOf(q.branch.acts, actTake)...)
	s.mu.Unlock()
	rows, err := s.glance(ctx, "select from "+q.findSQL("exists", 1, skipped, noAbsence)+" where state = 'found'")
	if len(rows) > 0 {
		return errOldSnapshot
	}
	return err
}

// writerLocked returns the unfinished branch that has written the entry and not taken it, or nil.
func (s *Store) writerLocked(id uint64) *branch {
	for b := range s.holders {
		if slices.Contains(idsOf(b.acts, actWrite), id) && !slices.Contains(idsOf(b.acts, actTake), id) {
			return b
		}
	}
	return nil
}

// blockedByLocked reports whether the end of the other branch may give the search its answer.
func (q *search) blockedByLocked(other *branch) bool {
	if q.IfExists && !q.byID && slices.ContainsFunc(other.store.writerMarks(q.openPatternsLocked()), func(list []mark) bool {
		return holdsAll(other.marks, list)
	}) {
		return true
	}
	held := entriesOf(other.acts, actTake, actWrite)
	if !q.IfExists || q.byID {
		held = append(held, entriesOf(other.acts, actWrite, actTake)...)
	}
	if q.Take {
		held = append(held, entriesOf(other.acts, actRead, actWrite)...)
	}
	return slices.ContainsFunc(held, q.wants)
}

func (q *search) wants(e tuple.Entry) bool {
	return q.first <= e.ID && e.ID <= q.last && matches(e.Terms, q.Patterns)
}

// Contents is tuple.Store's. It leaves out the entries that are written after its start, so that it ends.
func (s *Store) Contents(ctx context.Context, patterns []tuple.Pattern) iter.Seq2[tuple.Entry, error] {
	return func(yield func(tuple.Entry, error) bool) {
		q := search{Query: tuple.Query{Patterns: s.saltedPatterns(patterns), Limit: 1, NoWait: true}, listing: true}
		err := s.do(ctx, func(b *branch) error {
			rows, err := b.query(ctx, s.sql("select last_value from @ids"))
			if err == nil {
				q.last = uint64(number(rows[0][0]))
			}
			return err
		})
		for err == nil {
			var found []tuple.Entry
			if found, err = s.find(ctx, q); err != nil {
				break
			}
			if found == nil || !yield(found[0], nil) {
				return
			}
			q.first = found[0].ID + 1
		}
		yield(tuple.Entry{}, err)
	}
}

// SetAside is tuple.Store's. It holds for this process alone, since another may know the entry's type.
func (s *Store) SetAside(id uint64, fromTakes bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unusable[id] = s.unusable[id] || fromTakes
}

// Reconsider is tuple.Store's. It does not know the entries' types, so it reconsiders all.
func (s *Store) Reconsider(typeName string) {
	s.types.add(typeName)
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.unusable)
}
