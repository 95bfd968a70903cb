package lock

import (
	"errors"
	"slices"
	"sync"
)

// ErrDeadlock refuses the wait that would close a cycle.
var ErrDeadlock = errors.New("deadlock")

// waits is one for the process, since a cycle may pass through several resources. Only a wait touches it.
var waits = graph{requests: map[any][]*request{}}

// graph says who waits for whom. An edge may outlive its reason, but then it leads to a party that has
// ended, and so waits for nobody.
type graph struct {
	mu       sync.Mutex
	requests map[any][]*request // by party
}

func (g *graph) add(r *request) error {
	party := r.owner.party()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.reachesLocked(r.blockers, party) {
		return ErrDeadlock
	}
	g.requests[party] = append(g.requests[party], r)
	return nil
}

func (g *graph) remove(r *request) {
	party := r.owner.party()
	g.mu.Lock()
	defer g.mu.Unlock()
	if rest := slices.DeleteFunc(g.requests[party], func(other *request) bool { return other == r }); len(rest) > 0 {
		g.requests[party] = rest
	} else {
		delete(g.requests, party)
	}
}

func (g *graph) reachesLocked(from []any, target any) bool {
	seen := map[any]bool{}
	for pending := slices.Clone(from); len(pending) > 0; {
		party := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		if party == target {
			return true
		}
		if !seen[party] {
			seen[party] = true
			for _, r := range g.requests[party] {
				pending = append(pending, r.blockers...)
			}
		}
	}
	return false
}
