// Package eviction picks the entries that a bounded cache drops, by S3-FIFO.
//
// A new entry starts on probation, in a queue of a tenth of the capacity. If it is hit there, or has a priority,
// it moves on to the main queue; otherwise it is evicted and its key's hash is remembered, so that it skips
// probation should it soon return. The main queue spares its oldest entry once for each recent hit, then once
// for each level of priority. A scan therefore passes through without displacing the entries in use.
//
// A hit only calls [Node.Touch]. Everything else runs under the cache's own lock.
// An entry costs 8 bytes in its Node, 16 in a queue and, once the cache is full, 2 of history.
package eviction

type queueID uint8

const (
	untracked queueID = iota
	oversized         // heavier than the whole limit, so nothing else is evicted for its sake
	probation
	established
	queueIDs
)

// probationShare is the reciprocal of the probation queue's share of each limit.
const probationShare = 10

// Limits bound a cache. Zero means no limit.
type Limits struct {
	Entries int
	Weight  int64
}

func (l Limits) exceededBy(entries int, weight int64) bool {
	return l.Entries > 0 && entries > l.Entries || l.Weight > 0 && weight > l.Weight
}

// Policy tracks up to a billion entries. It is not safe for concurrent use.
type Policy[E Entry] struct {
	limits Limits
	queues [queueIDs]queue[E]
	ghost  ghost
	newest *Node // evicted last, so that a read finds what was just put
}

// New returns an empty policy.
func New[E Entry](limits Limits) *Policy[E] {
	return &Policy[E]{limits: limits}
}

// Len returns the number of entries tracked.
func (p *Policy[E]) Len() int {
	return p.queues[oversized].len + p.queues[probation].len + p.queues[established].len
}

// Weight returns the total weight of the entries tracked.
func (p *Policy[E]) Weight() int64 {
	return p.queues[oversized].weight + p.queues[probation].weight + p.queues[established].weight
}

// Over reports whether a limit is exceeded.
func (p *Policy[E]) Over() bool { return p.limits.exceededBy(p.Len(), p.Weight()) }

// Tracks reports whether e was added, and neither removed nor evicted since.
func (p *Policy[E]) Tracks(e E) bool { return e.evictionNode().load().queue != untracked }

// Add tracks e, whose key has the given hash. Priority is the number of extra turns through the main queue
// that e survives without a hit. If e is tracked already, it keeps its place and its hits and takes the new
// weight and priority. Add evicts nothing: call Evict afterwards.
func (p *Policy[E]) Add(e E, hash uint64, weight uint32, priority uint8) {
	n := e.evictionNode()
	s := n.load()
	if s.queue == untracked {
		added := slot[E]{entry: e, hash: fold(hash)}
		s = standing{queue: probation}
		if p.ghost.take(added.hash) {
			s.queue = established
		}
		p.queues[s.queue].push(added)
	}
	s.priority = min(priority, MaxPriority)
	s.lives = s.priority
	n.store(s)
	p.newest = n
	p.Reweigh(e, weight)
}

// Reweigh changes the weight of e, if it is tracked. It evicts nothing.
func (p *Policy[E]) Reweigh(e E, weight uint32) {
	n := e.evictionNode()
	s := n.load()
	if s.queue == untracked {
		return
	}
	q := &p.queues[s.queue]
	at := q.at(n.position)
	q.weight += int64(weight) - int64(at.weight)
	at.weight = weight

	switch tooHeavy := p.limits.exceededBy(1, int64(weight)); {
	case tooHeavy && s.queue != oversized:
		p.requeue(n, s, oversized)
	case !tooHeavy && s.queue == oversized:
		p.requeue(n, s, probation)
	}
}

// Remove stops tracking e, if it is tracked, and keeps no reference to it.
func (p *Policy[E]) Remove(e E) {
	n := e.evictionNode()
	s := n.load()
	if s.queue == untracked {
		return
	}
	p.queues[s.queue].remove(n.position)
	n.store(standing{})
	if p.newest == n {
		p.newest = nil
	}
}

// requeue makes n the youngest entry of a queue, with the standing s.
func (p *Policy[E]) requeue(n *Node, s standing, to queueID) {
	p.queues[to].push(p.queues[s.queue].remove(n.position))
	s.queue = to
	n.store(s)
}

// Evict offers entries to drop until the limits are met, and reports whether they are.
// An entry for which drop returns true is no longer tracked; one that it refuses stays.
// The callback may Remove the entry it is given, and call no other method that changes the policy.
//
// Evict gives up only when every entry has been refused, which takes time in proportion to their number.
// So call it once after a batch of additions, and Remove an entry that is pinned for long.
func (p *Policy[E]) Evict(drop func(E) bool) bool {
	if !p.Over() {
		return true
	}
	p.evictAllBut(p.newest, drop)
	if n := p.newest; n != nil && p.Over() {
		if s := n.load(); s.queue != oversized {
			p.offer(p.queues[s.queue].at(n.position).entry, drop)
		}
	}
	p.newest = nil
	return !p.Over()
}

func (p *Policy[E]) evictAllBut(kept *Node, drop func(E) bool) {
	// Readers can renew hits as fast as they are spent, so reprieves end after enough steps to spend them all.
	patience := int64(p.Len()) * (maxHits + MaxPriority + 2)
	var refusals [queueIDs]int // in a row: as many as the queue is long means that all its entries refused

	for ; p.Over(); patience-- {
		from := p.nextQueue(&refusals)
		if from == untracked {
			return
		}
		e := p.queues[from].oldest()
		n := e.evictionNode()
		switch {
		case from != oversized && patience > 0 && p.reprieve(n):
			refusals[established] = 0
		case (n != kept || from == oversized) && p.offer(e, drop):
		case p.Tracks(e):
			refusals[from]++
			p.requeue(n, n.load(), from)
		}
	}
}

// nextQueue returns the queue to evict from, or untracked if none has an entry left to offer.
func (p *Policy[E]) nextQueue(refusals *[queueIDs]int) queueID {
	open := func(id queueID) bool { return refusals[id] < p.queues[id].len }
	q := &p.queues[probation]
	overShare := p.limits.exceededBy(q.len*probationShare, q.weight*probationShare)
	switch {
	case open(oversized):
		return oversized
	case open(probation) && (overShare || !open(established)):
		return probation
	case open(established):
		return established
	}
	return untracked
}

// reprieve gives n a turn through the main queue, if it has a hit or a life to pay with.
func (p *Policy[E]) reprieve(n *Node) bool {
	s := n.load()
	switch {
	case s.queue == probation && (s.hits > 0 || s.priority > 0):
		s.hits = 0 // a burst just after a miss says little about later use
	case s.hits > 0:
		s.hits--
		s.lives = s.priority
	case s.lives > 0:
		s.lives--
	default:
		return false
	}
	p.requeue(n, s, established)
	return true
}

func (p *Policy[E]) offer(e E, drop func(E) bool) bool {
	n := e.evictionNode()
	from := n.load().queue
	hash := p.queues[from].at(n.position).hash
	if !drop(e) {
		return false
	}
	p.Remove(e)
	if from == probation {
		p.ghost.add(hash, p.Len())
	}
	return true
}
