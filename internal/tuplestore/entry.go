package tuplestore

import (
	"slices"

	"github.com/xacache/xacache/internal/tuple"
)

type entry struct {
	tuple.Lease
	typeName  string
	data      []byte
	links     []link // one for each term; the first is for everything
	rollbacks int

	writer  *branch // until the write commits
	taker   *branch
	readers []*branch

	heapSlot int32 // its place in the heap of leases, plus one
	aside    asideLevel
	expired  bool // and kept only for its locks
	gone     bool
	amended  bool // the disk has an amendment for it
	noted    bool // it is among the changes being collected
}

// asideLevel says which queries pass over an entry that does not decode.
type asideLevel uint8

const (
	fromReads asideLevel = iota + 1
	fromAll
)

func (e *entry) export() tuple.Entry {
	return tuple.Entry{Lease: e.Lease, Type: e.typeName, Data: e.data, Rollbacks: e.rollbacks}
}

func (e *entry) terms() []tuple.Term {
	terms := make([]tuple.Term, len(e.links)-1)
	for i := range terms {
		terms[i] = e.links[i+1].list.term
	}
	return terms
}

func (e *entry) matches(pattern tuple.Pattern) bool {
	for _, term := range pattern {
		if !slices.ContainsFunc(e.links, func(l link) bool { return l.list.term == term }) {
			return false
		}
	}
	return true
}

func (e *entry) isLocked() bool { return e.writer != nil || e.taker != nil || len(e.readers) > 0 }

// nobody is a branch that no caller has.
var nobody = new(branch)

// access is who may use an entry.
type access struct {
	writer, taker *branch
	reader        *branch // nobody if there are several
}

func (e *entry) access() access {
	a := access{writer: e.writer, taker: e.taker}
	switch {
	case e.gone || e.expired:
		a.taker = nobody
	case len(e.readers) == 1:
		a.reader = e.readers[0]
	case len(e.readers) > 1:
		a.reader = nobody
	}
	return a
}

// allows reports whether b may read the entry, or take it. A nil b is any branch that holds no lock on it.
func (a access) allows(b *branch, take bool) bool {
	return a.taker == nil && (a.writer == nil || a.writer == b) && (!take || a.reader == nil || a.reader == b)
}

// holderAgainst returns another branch whose end may let b read the entry, or take it.
func (e *entry) holderAgainst(b *branch, take bool) *branch {
	switch {
	case e.gone || e.expired || e.taker == b:
		return nil
	case e.writer != nil && e.writer != b:
		if e.taker == e.writer && e.writer.state != working {
			return nil // no savepoint can bring it back now
		}
		return e.writer
	case e.taker != nil:
		return e.taker
	}
	for _, reader := range e.readers {
		if take && reader != b {
			return reader
		}
	}
	return nil
}

// insertLocked adds an entry, which is committed if it has no writer.
func (s *Store) insertLocked(from tuple.Entry, writer *branch) *entry {
	e := &entry{Lease: from.Lease, typeName: from.Type, data: from.Data, rollbacks: from.Rollbacks, writer: writer}
	s.entries[e.ID] = e
	s.index.add(e, from.Terms)
	s.bytes += int64(len(e.data))
	if writer == nil {
		s.counts[e.typeName]++
	} else {
		s.locked++
	}
	s.scheduleLocked(e)
	return e
}

// removeLocked forgets an entry that the disk does not have, and that has no lock left but its writer's.
func (s *Store) removeLocked(e *entry) {
	e.gone = true
	delete(s.entries, e.ID)
	if e.aside != 0 {
		delete(s.aside, e)
	}
	s.index.remove(e)
	s.unscheduleLocked(e)
	s.bytes -= int64(len(e.data))
	if e.writer == nil {
		if s.counts[e.typeName]--; s.counts[e.typeName] == 0 {
			delete(s.counts, e.typeName)
		}
	}
}

// SetAside is tuple.Store's.
func (s *Store) SetAside(id uint64, fromTakes bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[id]
	if e == nil {
		return
	}
	s.aside[e] = struct{}{}
	if e.aside = max(e.aside, fromReads); fromTakes {
		e.aside = fromAll
	}
	s.announceLocked([]change{{e, e.access()}})
}

// Reconsider is tuple.Store's.
func (s *Store) Reconsider(typeName string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var changes []change
	for e := range s.aside {
		if e.typeName == typeName {
			delete(s.aside, e)
			e.aside = 0
			s.index.rewind(e)
			changes = append(changes, change{e, e.access()})
		}
	}
	s.announceLocked(changes)
}
