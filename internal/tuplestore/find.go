package tuplestore

import (
	"cmp"
	"context"
	"iter"
	"math"
	"slices"

	"github.com/xacache/xacache/internal/tuple"
)

// search is a query by one branch.
type search struct {
	tuple.Query
	branch *branch
	only   *entry // if set, nothing else matches, and it counts even if set aside
	found  []tuple.Entry
}

// Find is tuple.Store's.
func (s *Store) Find(ctx context.Context, query tuple.Query) ([]tuple.Entry, error) {
	q := search{Query: query}
	err := s.do(ctx, query.NoWait, func(b *branch) error {
		q.branch = b
		return s.searchLocked(ctx, &q)
	})
	if err != nil {
		return nil, err
	}
	return q.found, nil
}

func (s *Store) searchLocked(ctx context.Context, q *search) (err error) {
	if !s.tryLocked(q) && !q.NoWait {
		q.found, err = s.awaitLocked(ctx, *q)
	}
	return err
}

// tryLocked runs the search, and reports whether it has its answer.
func (s *Store) tryLocked(q *search) bool {
	for _, e := range s.oldestLocked(q) {
		q.branch.acquireLocked(e, q.Take)
		q.found = append(q.found, e.export())
	}
	if len(q.found) > 0 {
		return true
	}
	if !q.IfExists || s.holderLocked(q) != nil {
		return false
	}
	if q.only == nil {
		q.branch.lockAbsenceLocked(q.Patterns)
	}
	return true
}

func (q *search) passesOver(e *entry) bool {
	return e.aside == fromAll || e.aside == fromReads && !q.Take
}

// oldestLocked returns the entries that the search may have now.
func (s *Store) oldestLocked(q *search) (oldest []*entry) {
	if q.only == nil {
		return s.collectLocked(q.Patterns, q.Limit, true, func(e *entry) bool {
			return !q.passesOver(e) && e.access().allows(q.branch, q.Take)
		})
	}
	if q.only.access().allows(q.branch, q.Take) {
		return []*entry{q.only}
	}
	return nil
}

// collectLocked returns up to limit wanted entries that match some pattern, oldest first.
func (s *Store) collectLocked(patterns []tuple.Pattern, limit int, open bool, wanted func(*entry) bool) (found []*entry) {
	for _, pattern := range patterns {
		left := limit
		for e := range s.index.matching(pattern, open) {
			if !wanted(e) {
				continue
			}
			found = append(found, e)
			if left--; left == 0 {
				break
			}
		}
	}
	if len(patterns) > 1 {
		slices.SortFunc(found, func(a, b *entry) int { return cmp.Compare(a.ID, b.ID) })
		found = slices.Compact(found)
	}
	return found[:min(limit, len(found))]
}

// holderLocked returns a branch whose end may give the search an entry, or nil.
func (s *Store) holderLocked(q *search) *branch {
	b := q.branch
	if q.only != nil {
		return q.only.holderAgainst(b, q.Take)
	}
	for _, pattern := range q.Patterns {
		for e := range s.index.matching(pattern, false) {
			holder := e.holderAgainst(b, q.Take)
			// A write that b's absence lock holds back comes after b. Asking again gets the same answer.
			heldBack := q.IfExists && e.writer != nil && slices.ContainsFunc(b.absent, e.matches)
			if holder != nil && !heldBack && !q.passesOver(e) {
				return holder
			}
		}
	}
	if q.IfExists {
		return s.earlier // what it wrote is not known
	}
	return nil
}

// Contents is tuple.Store's.
func (s *Store) Contents(ctx context.Context, patterns []tuple.Pattern) iter.Seq2[tuple.Entry, error] {
	return func(yield func(tuple.Entry, error) bool) {
		var matches []*entry
		err := s.do(ctx, false, func(b *branch) error {
			matches = s.collectLocked(patterns, math.MaxInt, false, func(e *entry) bool { return e.access().allows(b, false) })
			return nil
		})
		for ; err == nil && len(matches) > 0; matches = matches[1:] {
			q := search{only: matches[0]}
			err = s.do(ctx, false, func(b *branch) error {
				q.branch = b
				s.tryLocked(&q)
				return nil
			})
			if len(q.found) > 0 && !yield(q.found[0], nil) {
				return
			}
		}
		if err != nil {
			yield(tuple.Entry{}, err)
		}
	}
}
