package tuplestore

import (
	"iter"

	"github.com/xacache/xacache/internal/tuple"
)

// watchers finds, for an entry, the values whose patterns it matches. The zero value is empty.
//
// A pattern is filed under whichever of its terms has the fewest others, so patterns that share a type
// and differ in a field end up apart, and an entry meets few that it does not match.
type watchers[T any] struct {
	queues map[tuple.Term]*watchQueue[T]
	added  uint64
}

type watchQueue[T any] struct {
	term        tuple.Term
	first, last *watchNode[T]
	size        int
}

// watch is a value's place among watchers, with a node for each pattern.
type watch[T any] []watchNode[T]

type watchNode[T any] struct {
	value      T
	turn       uint64
	pattern    tuple.Pattern
	queue      *watchQueue[T] // nil once removed
	prev, next *watchNode[T]  // next outlives removal, for the sake of an iteration
}

func (w *watchers[T]) add(value T, patterns []tuple.Pattern) watch[T] {
	w.added++
	nodes := make(watch[T], len(patterns))
	for i, pattern := range patterns {
		q, n := w.quietest(pattern), &nodes[i]
		*n = watchNode[T]{value: value, turn: w.added, pattern: pattern, queue: q, prev: q.last}
		if q.last == nil {
			q.first = n
		} else {
			q.last.next = n
		}
		q.last = n
		q.size++
	}
	return nodes
}

func (w *watchers[T]) quietest(pattern tuple.Pattern) (quietest *watchQueue[T]) {
	if len(pattern) == 0 {
		pattern = tuple.Pattern{everything}
	}
	for _, term := range pattern {
		q := w.queues[term]
		if q == nil {
			if w.queues == nil {
				w.queues = map[tuple.Term]*watchQueue[T]{}
			}
			w.queues[term] = &watchQueue[T]{term: term}
			return w.queues[term]
		}
		if quietest == nil || q.size < quietest.size {
			quietest = q
		}
	}
	return quietest
}

// remove may be repeated, and may be called during an iteration.
func (w *watchers[T]) remove(nodes watch[T]) {
	for i := range nodes {
		n := &nodes[i]
		q := n.queue
		if q == nil {
			continue
		}
		if n.queue = nil; n.prev == nil {
			q.first = n.next
		} else {
			n.prev.next = n.next
		}
		if n.next == nil {
			q.last = n.prev
		} else {
			n.next.prev = n.prev
		}
		if q.size--; q.size == 0 {
			delete(w.queues, q.term)
		}
	}
}

// matching yields each value that e matches, once, in the order in which they were added.
func (w *watchers[T]) matching(e *entry) iter.Seq[T] {
	return func(yield func(T) bool) {
		if len(w.queues) == 0 {
			return
		}
		heads := make([]*watchNode[T], 0, 8)
		for i := range e.links {
			if q := w.queues[e.links[i].list.term]; q != nil {
				heads = append(heads, q.first)
			}
		}
		var yielded uint64
		for n := popEarliest(heads); n != nil; n = popEarliest(heads) {
			if n.queue != nil && n.turn != yielded && e.matches(n.pattern) {
				if yielded = n.turn; !yield(n.value) {
					return
				}
			}
		}
	}
}

func popEarliest[T any](heads []*watchNode[T]) (earliest *watchNode[T]) {
	from := 0
	for i, n := range heads {
		if n != nil && (earliest == nil || n.turn < earliest.turn) {
			earliest, from = n, i
		}
	}
	if earliest != nil {
		heads[from] = earliest.next
	}
	return earliest
}
