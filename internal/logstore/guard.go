package logstore

import "github.com/xacache/xacache/xa"

// Blocked says whether key may be read or written. If both results are nil it may. A channel means that
// an earlier run's transaction could still change it, and is closed when it is worth asking again. An
// error means that the log is unusable, or matches ErrLostCommits. In the usual case this is four
// atomic loads.
func (a *Area) Blocked(key []byte) (<-chan struct{}, error) {
	return a.blocked(func() *guard { return a.guards.ofKey(key) })
}

// BlockedRange is Blocked for all keys in [lower, upper). An empty upper is the end of the area.
func (a *Area) BlockedRange(lower, upper []byte) (<-chan struct{}, error) {
	return a.blocked(func() *guard { return a.guards.ofRange(keyRange{lower, upper}) })
}

func (a *Area) blocked(find func() *guard) (<-chan struct{}, error) {
	if err := a.store.Err(); err != nil {
		return nil, err
	}
	if gate := a.store.gate.Load(); gate != nil {
		return a.whileHeld(*gate)
	}
	if loss := a.loss.Load(); loss != nil {
		return nil, *loss
	}
	if g := find(); g != nil {
		return g.done, nil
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
	for _, record := range records {
		a.Guard(record.Xid, record.Set)
	}
	return nil
}

// Guard blocks the keys of a prepared branch until Complete, for a resource that is about to forget it.
func (a *Area) Guard(xid xa.Xid, set WriteSet) {
	a.store.restored.Add(1)
	if !a.guards.add(xid, set) {
		a.store.restored.Add(-1)
	}
}

func (s *Store) unguard(area string, xid xa.Xid) {
	s.mu.Lock()
	a := s.areas[area]
	s.mu.Unlock()
	if a != nil {
		a.unguard(xid)
	}
}

func (a *Area) unguard(xid xa.Xid) {
	if a.guards.drop(xid) {
		a.store.restored.Add(-1)
	}
}
