package sqlbranch

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// ErrClosed reports the use of a resource after its Close.
var ErrClosed = errors.New("the database resource is closed")

// Set holds a resource's branches, which embed Branch. Its zero value is empty.
type Set[B interface{ shared() *Branch }] struct {
	mu       sync.Mutex
	branches map[xa.Xid]B
	closed   bool
}

// Add registers a branch that has just started.
func (s *Set[B]) Add(branch B) error {
	xid := branch.shared().Xid
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return &xa.Error{Code: xa.Unavailable, Err: ErrClosed}
	}
	if _, exists := s.branches[xid]; exists {
		return xastate.Duplicate(xid)
	}
	if s.branches == nil {
		s.branches = map[xa.Xid]B{}
	}
	s.branches[xid] = branch
	return nil
}

// Find returns the branch, or an error with the code xa.UnknownXid.
func (s *Set[B]) Find(xid xa.Xid) (B, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	branch, ok := s.branches[xid]
	if !ok {
		return branch, xastate.Unknown(xid)
	}
	return branch, nil
}

// Remove forgets the branch.
func (s *Set[B]) Remove(branch B) {
	xid := branch.shared().Xid
	s.mu.Lock()
	defer s.mu.Unlock()
	if held, ok := s.branches[xid]; ok && held.shared() == branch.shared() {
		delete(s.branches, xid)
	}
}

// Continue is xa.Resource's Start with flags.
func (s *Set[B]) Continue(xid xa.Xid, flags xa.Flags) error {
	return s.transition(xid, (*xastate.State).Continue, flags)
}

// End is xa.Resource's End.
func (s *Set[B]) End(xid xa.Xid, flags xa.Flags) error {
	return s.transition(xid, (*xastate.State).End, flags)
}

func (s *Set[B]) transition(xid xa.Xid, apply func(*xastate.State, xa.Flags) error, flags xa.Flags) error {
	branch, err := s.Find(xid)
	if err != nil {
		return err
	}
	return branch.shared().transition(apply, flags)
}

// Close refuses new branches, and returns the present ones.
func (s *Set[B]) Close() []B {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	return slices.Collect(maps.Values(s.branches))
}
