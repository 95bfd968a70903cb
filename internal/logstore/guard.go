package logstore

import (
	"bytes"
	"slices"

	"github.com/xacache/xacache/xa"
)

// guard holds the keys of a prepared branch that the area's resource never knew, or has forgotten. No
// entry of the branch can be in the resource's memory, so it is enough to guard the way to the disk.
type guard struct {
	xid    xa.Xid
	keys   map[string]struct{}
	ranges []keyRange
	done   chan struct{}
}

func newGuard(xid xa.Xid, set WriteSet) *guard {
	g := &guard{xid: xid, keys: map[string]struct{}{}, done: make(chan struct{})}
	for c := range set.changes() {
		if c.op == opDeleteRange {
			g.ranges = append(g.ranges, keyRange{c.first, c.second})
		} else {
			g.keys[string(c.first)] = struct{}{}
		}
	}
	return g
}

type keyRange struct{ lower, upper []byte } // an empty upper is no bound

func (r keyRange) contains(key []byte) bool {
	return bytes.Compare(r.lower, key) <= 0 && (len(r.upper) == 0 || bytes.Compare(key, r.upper) < 0)
}

// Blocked says whether key may be read or written. If both results are nil it may. A channel means that
// an earlier run's transaction could still change it, and is closed when it is worth asking again. An
// error means that the log is unusable, or matches ErrLostCommits. In the usual case this is four
// atomic loads.
func (a *Area) Blocked(key []byte) (<-chan struct{}, error) {
	return a.blocked(func(g *guard) bool {
		_, guarded := g.keys[string(key)]
		return guarded || slices.ContainsFunc(g.ranges, func(r keyRange) bool { return r.contains(key) })
	})
}

// BlockedRange is Blocked for all keys in [lower, upper). An empty upper is the end of the area.
func (a *Area) BlockedRange(lower, upper []byte) (<-chan struct{}, error) {
	asked := keyRange{lower, upper}
	return a.blocked(func(g *guard) bool {
		for key := range g.keys {
			if asked.contains([]byte(key)) {
				return true
			}
		}
		return slices.ContainsFunc(g.ranges, func(r keyRange) bool { return r.contains(lower) || asked.contains(r.lower) })
	})
}

func (a *Area) blocked(covers func(*guard) bool) (<-chan struct{}, error) {
	if err := a.store.Err(); err != nil {
		return nil, err
	}
	if gate := a.store.gate.Load(); gate != nil {
		return a.whileHeld(*gate)
	}
	if loss := a.loss.Load(); loss != nil {
		return nil, *loss
	}
	for _, g := range *a.guards.Load() {
		if covers(g) {
			return g.done, nil
		}
	}
	return nil, nil
}

// restoreGuards runs with the store's mutex held. Counting before it reads makes a concurrent
// DropPrepared either precede the read or come looking for the guard.
func (a *Area) restoreGuards() error {
	a.store.restored.Add(1)
	defer a.store.restored.Add(-1)
	records, err := a.store.prepared(namedPrefix(kindPrepared, a.name))
	if err != nil {
		return err
	}
	guards := make([]*guard, len(records))
	for i, record := range records {
		guards[i] = newGuard(record.Xid, record.Set)
	}
	a.store.restored.Add(int64(len(guards)))
	a.guards.Store(&guards)
	return nil
}

// Guard blocks the keys of a prepared branch until Complete, for a resource that is about to forget it.
func (a *Area) Guard(xid xa.Xid, set WriteSet) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.store.restored.Add(1)
	a.guards.Store(new(append(slices.Clip(*a.guards.Load()), newGuard(xid, set))))
}

func (s *Store) unguard(area string, xid xa.Xid) {
	s.mu.Lock()
	a := s.areas[area]
	s.mu.Unlock()
	if a != nil {
		a.unguard(xid)
	}
}

func (a *Area) unguard(xid xa.Xid) { a.dropGuards(func(g *guard) bool { return g.xid == xid }) }

func (a *Area) dropGuards(drop func(*guard) bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var kept, dropped []*guard
	for _, g := range *a.guards.Load() {
		if drop(g) {
			dropped = append(dropped, g)
		} else {
			kept = append(kept, g)
		}
	}
	a.guards.Store(&kept)
	a.store.restored.Add(-int64(len(dropped)))
	for _, g := range dropped {
		close(g.done)
	}
}
