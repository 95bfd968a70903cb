package logstore

import (
	"bytes"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/xa"
)

// guard holds the keys of a prepared branch that the area's resource never knew, or has forgotten. No
// entry of the branch can be in the resource's memory, so it is enough to guard the way to the disk.
type guard struct {
	keys []string
	done chan struct{}
}

// guardSet is indexed, since a crash may leave thousands of branches.
type guardSet struct {
	count atomic.Int64

	mu       sync.RWMutex
	byBranch map[xa.Xid]*guard
	byKey    map[string][]*guard
	ranges   map[*guard][]keyRange
}

type keyRange struct{ lower, upper []byte } // an empty upper is no bound

func (r keyRange) contains(key []byte) bool {
	return bytes.Compare(r.lower, key) <= 0 && (len(r.upper) == 0 || bytes.Compare(key, r.upper) < 0)
}

func (r keyRange) overlaps(other keyRange) bool {
	return r.contains(other.lower) || other.contains(r.lower)
}

// add reports false if the branch has a guard already.
func (s *guardSet) add(xid xa.Xid, set WriteSet) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byBranch[xid] != nil {
		return false
	}
	if s.count.Add(1) == 1 {
		s.byBranch, s.byKey, s.ranges = map[xa.Xid]*guard{}, map[string][]*guard{}, map[*guard][]keyRange{}
	}
	g := &guard{done: make(chan struct{})}
	s.byBranch[xid] = g
	for c := range set.changes() {
		if c.op == opDeleteRange {
			s.ranges[g] = append(s.ranges[g], keyRange{c.first, c.second})
		} else {
			key := string(c.first)
			g.keys, s.byKey[key] = append(g.keys, key), append(s.byKey[key], g)
		}
	}
	return true
}

// drop reports whether the branch had a guard.
func (s *guardSet) drop(xid xa.Xid) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.byBranch[xid]
	if g == nil {
		return false
	}
	delete(s.byBranch, xid)
	delete(s.ranges, g)
	for _, key := range g.keys {
		if s.byKey[key] = slices.DeleteFunc(s.byKey[key], func(other *guard) bool { return other == g }); len(s.byKey[key]) == 0 {
			delete(s.byKey, key)
		}
	}
	if s.count.Add(-1) == 0 {
		s.byBranch, s.byKey, s.ranges = nil, nil, nil // a map does not shrink
	}
	close(g.done)
	return true
}

func (s *guardSet) branches() []xa.Xid {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Keys(s.byBranch))
}

// ofKey returns a guard that covers key, or nil.
func (s *guardSet) ofKey(key []byte) *guard {
	if s.count.Load() == 0 {
		return nil
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if guards := s.byKey[string(key)]; guards != nil {
		return guards[0]
	}
	return s.withRangeLocked(func(r keyRange) bool { return r.contains(key) })
}

// ofRange returns a guard that covers some key in asked, or nil.
func (s *guardSet) ofRange(asked keyRange) *guard {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for key, guards := range s.byKey {
		if asked.contains([]byte(key)) {
			return guards[0]
		}
	}
	return s.withRangeLocked(asked.overlaps)
}

func (s *guardSet) withRangeLocked(match func(keyRange) bool) *guard {
	for g, ranges := range s.ranges {
		if slices.ContainsFunc(ranges, match) {
			return g
		}
	}
	return nil
}
