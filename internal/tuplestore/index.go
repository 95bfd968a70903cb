package tuplestore

import (
	"iter"

	"github.com/xacache/xacache/internal/tuple"
)

// everything is a term that every entry has.
var everything tuple.Term

// index lists the entries that have each term, oldest first. The lists run through the entries, so
// removing one costs the same in a space of any size.
type index map[tuple.Term]*list

type list struct {
	term        tuple.Term
	first, last *link
	// open is where a search for a free entry starts: all before it are taken or set aside.
	open *link
	size int
}

type link struct {
	list       *list
	entry      *entry
	prev, next *link
}

func (x index) add(e *entry, terms []tuple.Term) {
	e.links = make([]link, len(terms)+1)
	for i := range e.links {
		term := everything
		if i > 0 {
			term = terms[i-1]
		}
		l := x[term]
		if l == nil {
			l = &list{term: term}
			x[term] = l
		}
		e.links[i] = link{list: l, entry: e}
		l.insert(&e.links[i])
	}
	x.rewind(e)
}

// insert searches from the back, where all but a recovered entry belong.
func (l *list) insert(at *link) {
	for at.prev = l.last; at.prev != nil && at.prev.entry.ID > at.entry.ID; {
		at.prev, at.next = at.prev.prev, at.prev
	}
	*l.after(at.prev), *l.before(at.next) = at, at
	l.size++
}

func (l *list) after(at *link) **link {
	if at == nil {
		return &l.first
	}
	return &at.next
}

func (l *list) before(at *link) **link {
	if at == nil {
		return &l.last
	}
	return &at.prev
}

// remove leaves the entry its terms.
func (x index) remove(e *entry) {
	for i := range e.links {
		at := &e.links[i]
		l := at.list
		if l.open == at {
			l.open = at.next
		}
		*l.after(at.prev), *l.before(at.next) = at.next, at.prev
		at.prev, at.next = nil, nil
		if l.size--; l.size == 0 {
			delete(x, l.term)
		}
	}
}

// rewind makes searches meet an entry that they may have been passing over.
func (index) rewind(e *entry) {
	for i := range e.links {
		if l := e.links[i].list; l.open == nil || l.open.entry.ID > e.ID {
			l.open = &e.links[i]
		}
	}
}

// matching yields the entries that match, oldest first. With open, it may leave out those that no query gets.
func (x index) matching(pattern tuple.Pattern, open bool) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		l := x.shortest(pattern)
		if l == nil {
			return
		}
		at := l.first
		if open {
			for l.open != nil && (l.open.entry.taker != nil || l.open.entry.aside == fromAll) {
				l.open = l.open.next
			}
			at = l.open
		}
		for ; at != nil; at = at.next {
			if at.entry.matches(pattern) && !yield(at.entry) {
				return
			}
		}
	}
}

func (x index) shortest(pattern tuple.Pattern) (shortest *list) {
	if len(pattern) == 0 {
		return x[everything]
	}
	for _, term := range pattern {
		l := x[term]
		if l == nil {
			return nil
		}
		if shortest == nil || l.size < shortest.size {
			shortest = l
		}
	}
	return shortest
}
