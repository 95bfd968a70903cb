package lock

import (
	"errors"
	"sync"
)

// ErrDeadlock refuses the wait that would close a cycle.
var ErrDeadlock = errors.New("deadlock")

// waits is one for the process, since a cycle may pass through several resources. Only a lock that has
// waiters touches it.
var waits = graph{parties: map[any]*party{}}

// graph is the wait-for graph. It stores no edges: a search reads them from the locks, so none is ever
// out of date.
type graph struct {
	mu      sync.Mutex
	parties map[any]*party // those that wait, or hold a lock that has waiters
	steps   int            // taken by all searches, which tests hold against the number of waits
}

// party is a transaction in the graph.
type party struct {
	key      any
	requests []*request
	holdings map[holding]struct{} // of locks that have waiters
}

type holding struct {
	lock  *Lock
	owner *Owner
}

func (g *graph) partyLocked(owner *Owner) *party {
	key := owner.party()
	p := g.parties[key]
	if p == nil {
		p = &party{key: key}
		g.parties[key] = p
	}
	return p
}

func (g *graph) dropIfIdleLocked(p *party) {
	if len(p.requests) == 0 && len(p.holdings) == 0 {
		delete(g.parties, p.key)
	}
}

func (g *graph) addHoldingLocked(h holding) *party {
	p := g.partyLocked(h.owner)
	if p.holdings == nil {
		p.holdings = map[holding]struct{}{}
	}
	p.holdings[h] = struct{}{}
	return p
}

func (g *graph) removeHoldingLocked(h holding) {
	p := g.partyLocked(h.owner)
	delete(p.holdings, h)
	g.dropIfIdleLocked(p)
}

// inCycleLocked reports whether a party that has just made a request waits for itself.
//
// Following the edges in either direction would tell. The last in a long queue has many parties ahead and
// few behind, and the holder has the opposite, so both directions are tried under a growing limit. The cost
// is then that of the shorter search.
func (g *graph) inCycleLocked(p *party) bool {
	if len(p.holdings) == 0 && len(p.requests) == 1 {
		return false // nobody waits for it
	}
	for limit := 16; ; limit *= 4 {
		for _, expand := range [...]func(*search, *party){(*search).visitWaiters, (*search).visitBlockers} {
			s := search{graph: g, start: p, limit: limit}
			s.run(expand)
			if g.steps += s.steps; s.found || s.steps <= limit {
				return s.found
			}
		}
	}
}

// search looks for a path from a party back to itself. It is inconclusive if its steps exceed its limit.
type search struct {
	graph        *graph
	start        *party
	steps, limit int
	found        bool

	pending []*party
	seen    map[*party]bool
	// Many parties share the same edges, and these keep a search from following them once for each. They
	// are unused for the start, which passes over its own entries: those are what the others look for.
	resume      map[*line]*request
	holdersSeen map[*line]bool // by the line of those who wait for them
}

func (s *search) run(expand func(*search, *party)) {
	s.seen, s.resume, s.holdersSeen = map[*party]bool{}, map[*line]*request{}, map[*line]bool{}
	expand(s, s.start)
	for len(s.pending) > 0 && s.step() {
		p := s.pending[len(s.pending)-1]
		s.pending = s.pending[:len(s.pending)-1]
		expand(s, p)
	}
}

// step counts a unit of work, and reports whether the search goes on.
func (s *search) step() bool {
	s.steps++
	return !s.found && s.steps <= s.limit
}

func (s *search) visit(p *party) {
	if p == s.start {
		s.found = true
	} else if !s.seen[p] {
		s.seen[p] = true
		s.pending = append(s.pending, p)
	}
}

// visitBlockers visits the parties that p waits for.
func (s *search) visitBlockers(p *party) {
	for _, r := range p.requests {
		if !s.step() {
			return
		}
		s.visitHolders(r)
		if !r.isUpgrade() {
			s.visitUpgrades(r.lock.queue, r.hold)
			s.visitLines(p, r.lock.queue, r.hold, r.arrival, true)
		}
	}
}

// visitWaiters visits the parties that wait for p.
func (s *search) visitWaiters(p *party) {
	for h := range p.holdings {
		if !s.step() {
			return
		}
		held := h.lock.holders.list[h.lock.holders.find(h.owner)]
		s.visitUpgrades(h.lock.queue, held)
		s.visitLines(p, h.lock.queue, held, 0, false)
	}
	for i := 0; i < len(p.requests) && s.step(); i++ {
		r := p.requests[i]
		s.visitLines(p, r.lock.queue, r.hold, r.arrival, false)
	}
}

func (s *search) visitHolders(r *request) {
	if r.party != s.start && !r.isUpgrade() {
		if s.holdersSeen[r.line] {
			return
		}
		s.holdersSeen[r.line] = true
	}
	list := r.lock.holders.list
	for i := 0; i < len(list) && s.step(); i++ {
		if list[i].blocks(r.hold) {
			s.visit(s.graph.partyLocked(list[i].owner))
		}
	}
}

func (s *search) visitUpgrades(q *queue, h hold) {
	for r := q.upgrades.first; r != nil && s.step(); r = r.next {
		if r.blocks(h) {
			s.visit(r.party)
		}
	}
}

// visitLines visits those whose requests conflict with p's hold, and arrived earlier or else later than
// arrival. It starts from the far end of each line, so what it has covered is always one stretch.
func (s *search) visitLines(p *party, q *queue, h hold, arrival uint64, earlier bool) {
	for _, l := range q.lines {
		if !l.mode.excludes(h.mode) {
			continue
		}
		r, resumed := s.resume[l]
		if !resumed {
			if r = l.last; earlier {
				r = l.first
			}
		}
		for r != nil && r.arrival != arrival && r.arrival < arrival == earlier && s.step() {
			if r.owner != h.owner {
				s.visit(r.party)
			}
			if earlier {
				r = r.next
			} else {
				r = r.prev
			}
		}
		if p != s.start {
			s.resume[l] = r
		}
	}
}
