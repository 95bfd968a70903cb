package lock

// request is a wait for a lock.
type request struct {
	hold
	lock    *Lock
	party   *party
	granted chan struct{}

	arrival    uint64 // orders the queue; zero for an upgrade
	line       *line  // nil once it has left the queue
	prev, next *request
}

// isUpgrade reports whether the request is a holder's, and so waits for no other request.
func (r *request) isUpgrade() bool { return r.arrival == 0 }

// line is a list of requests in the order of their arrival.
type line struct {
	mode        Mode // of them all, unless they are upgrades
	first, last *request
}

func (l *line) add(r *request) {
	r.line, r.prev = l, l.last
	if l.last == nil {
		l.first = r
	} else {
		l.last.next = r
	}
	l.last = r
}

func (l *line) remove(r *request) {
	if r.prev == nil {
		l.first = r.next
	} else {
		r.prev.next = r.next
	}
	if r.next == nil {
		l.last = r.prev
	} else {
		r.next.prev = r.prev
	}
	r.line, r.prev, r.next = nil, nil, nil
}

// queue has a lock's waiters, in one line for each mode. Whatever blocks the first of a line blocks the
// rest, so no operation looks further, however many wait.
type queue struct {
	upgrades line
	lines    []*line
	arrivals uint64
}

func (q *queue) add(r *request, upgrade bool) {
	if upgrade {
		r.arrival = 0
		q.upgrades.add(r)
		return
	}
	q.arrivals++
	r.arrival = q.arrivals
	q.lineOf(r.mode).add(r)
}

func (q *queue) lineOf(mode Mode) *line {
	for _, l := range q.lines {
		if l.mode == mode {
			return l
		}
	}
	l := &line{mode: mode}
	q.lines = append(q.lines, l)
	return l
}

func (q *queue) empty() bool {
	for _, l := range q.lines {
		if l.first != nil {
			return false
		}
	}
	return q.upgrades.first == nil
}

// blocks reports whether an upgrade, or a request that came before arrival, excludes want.
func (q *queue) blocks(want hold, arrival uint64) bool {
	for r := q.upgrades.first; r != nil; r = r.next {
		if r.blocks(want) {
			return true
		}
	}
	for _, l := range q.lines {
		for r := l.first; r != nil && r.arrival < arrival && l.mode.excludes(want.mode); r = r.next {
			if r.owner != want.owner {
				return true
			}
		}
	}
	return false
}

// grantable returns a request that need not wait any longer, or nil.
func (q *queue) grantable(held *holders) *request {
	for r := q.upgrades.first; r != nil; r = r.next {
		if !held.block(r.hold) {
			return r
		}
	}
	var earliest *request
	for _, l := range q.lines {
		r := l.first
		if r != nil && (earliest == nil || r.arrival < earliest.arrival) && !held.block(r.hold) && !q.blocks(r.hold, r.arrival) {
			earliest = r
		}
	}
	return earliest
}
