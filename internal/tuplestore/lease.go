package tuplestore

import (
	"container/heap"
	"context"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/tuple"
)

// leaseHeap holds the entries that will expire, soonest first.
type leaseHeap []*entry

func (h leaseHeap) Len() int           { return len(h) }
func (h leaseHeap) Less(i, j int) bool { return h[i].Expires < h[j].Expires }

func (h leaseHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].heapSlot, h[j].heapSlot = int32(i+1), int32(j+1)
}

func (h *leaseHeap) Push(x any) {
	*h = append(*h, x.(*entry))
	x.(*entry).heapSlot = int32(len(*h))
}

func (h *leaseHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], *h, e.heapSlot = nil, (*h)[:last], 0
	return e
}

func until(expires int64) time.Duration { return time.Until(time.Unix(0, expires)) }

func (s *Store) scheduleLocked(e *entry) {
	if e.Expires == 0 {
		return
	}
	if heap.Push(&s.leases, e); s.leases[0] == e {
		s.armSweeperLocked()
	}
}

func (s *Store) unscheduleLocked(e *entry) {
	if e.heapSlot > 0 {
		heap.Remove(&s.leases, int(e.heapSlot-1))
	}
}

// armSweeperLocked frees the memory of an idle space. Each call expires entries for itself.
func (s *Store) armSweeperLocked() {
	switch {
	case len(s.leases) == 0 || s.closed:
	case s.sweeper != nil:
		s.sweeper.Reset(until(s.leases[0].Expires))
	default:
		s.sweeper = time.AfterFunc(until(s.leases[0].Expires), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.expireLocked()
			s.armSweeperLocked()
		})
	}
}

// expireLocked ends the leases that are due. A locked entry stays, unseen, until its transactions end.
func (s *Store) expireLocked() {
	const batch = 4096
	for len(s.leases) > 0 && until(s.leases[0].Expires) <= 0 {
		var upkeep logstore.WriteSet
		var changes []change
		for now := time.Now().UnixNano(); len(changes) < batch && len(s.leases) > 0 && s.leases[0].Expires <= now; {
			e := heap.Pop(&s.leases).(*entry)
			changes = append(changes, change{e, e.access()})
			if e.expired = true; !e.isLocked() {
				s.discardLocked(e, &upkeep)
			}
		}
		_ = s.writeLocked(upkeep) // what stays on disk expires again
		s.announceLocked(changes)
	}
}

func (s *Store) discardLocked(e *entry, upkeep *logstore.WriteSet) {
	s.removeLocked(e)
	if s.Area != nil {
		upkeep.Delete(key(kindEntry, e.ID))
		if e.amended {
			upkeep.Delete(key(kindAmendment, e.ID))
		}
	}
}

// Renew is tuple.Store's.
func (s *Store) Renew(ctx context.Context, lease tuple.Lease) (tuple.Lease, error) {
	return lease, s.synced(s.do(ctx, false, func(*branch) error {
		var set logstore.WriteSet
		if r := s.liveRegistrationLocked(lease.ID); r != nil {
			r.Expires = lease.Expires
			r.armLocked()
			r.saveLocked(&set)
			return s.writeLocked(set)
		}
		e := s.entries[lease.ID]
		if e == nil || e.expired {
			return tuple.ErrNoLease
		}
		s.unscheduleLocked(e)
		e.Expires = lease.Expires
		s.scheduleLocked(e)
		s.amendLocked(e, &set)
		return s.writeLocked(set)
	}))
}

// Cancel is tuple.Store's.
func (s *Store) Cancel(ctx context.Context, id uint64) error {
	stored := false
	err := s.do(ctx, false, func(b *branch) error {
		if r := s.liveRegistrationLocked(id); r != nil {
			stored = r.Name != ""
			r.detach()
			return s.deleteRegistrationLocked(r)
		}
		e := s.entries[id]
		if e == nil {
			return tuple.ErrNoLease
		}
		q := search{Query: tuple.Query{Patterns: []tuple.Pattern{e.terms()}, Take: true, IfExists: true}, branch: b, only: e}
		if err := s.searchLocked(ctx, &q); err != nil || len(q.found) > 0 {
			return err
		}
		return tuple.ErrNoLease
	})
	if stored {
		return s.synced(err)
	}
	return err
}
