package tuplestore

import (
	"slices"

	"github.com/xacache/xacache/internal/logstore"
)

// change is an entry whose access may differ from what it was.
type change struct {
	entry  *entry
	before access
}

// releaseLocked lets go of acts that have left the branch's list, keeping the effect of those that stand.
// All of them take effect before anyone hears of one.
func (b *branch) releaseLocked(acts []act, stands func(act) bool) {
	s := b.store
	changes := make([]change, 0, 4)
	for _, a := range acts {
		if e := a.entry; e != nil && !e.noted {
			e.noted = true
			changes = append(changes, change{e, e.access()})
		}
	}
	var upkeep logstore.WriteSet
	for _, a := range slices.Backward(acts) {
		switch a.kind {
		case wrote:
			s.releaseWriteLocked(a.entry, stands(a))
		case took:
			b.releaseTakeLocked(a.entry, stands(a), &upkeep)
		case read:
			a.entry.readers = slices.DeleteFunc(a.entry.readers, func(reader *branch) bool { return reader == b })
		case foundAbsent:
			s.absences.remove(a.absence)
			b.absent = b.absent[:len(b.absent)-len(a.absence)]
		case registered:
			s.unregisterLocked(a.registration)
		}
	}
	for _, c := range changes {
		e := c.entry
		if e.noted = false; e.isLocked() {
			continue
		}
		s.locked--
		if e.expired && !e.gone {
			s.discardLocked(e, &upkeep)
		} else if e.gone && e.amended {
			upkeep.Delete(key(kindAmendment, e.ID))
		}
	}
	_ = s.writeLocked(upkeep) // nothing depends on it, and a failed log reports itself
	if b.held != nil {
		b.held.Release(&b.owner)
		b.held = nil
	}
	s.announceLocked(changes)
}

func (s *Store) releaseWriteLocked(e *entry, stands bool) {
	switch {
	case e.gone:
	case stands:
		s.counts[e.typeName]++
	default:
		s.removeLocked(e)
	}
	e.writer = nil
}

func (b *branch) releaseTakeLocked(e *entry, stands bool, upkeep *logstore.WriteSet) {
	s := b.store
	e.taker = nil
	b.taken--
	b.takenBytes -= int64(len(e.data))
	if stands {
		s.removeLocked(e)
		return
	}
	s.index.rewind(e)
	if e.rollbacks++; e.writer == nil || b.state == working {
		s.amendLocked(e, upkeep)
	}
}

// announceLocked tells the listeners and the waiters whom the changes concern.
func (s *Store) announceLocked(changes []change) {
	if s.closed {
		return
	}
	for _, c := range changes {
		for r := range s.interested.matching(c.entry) {
			r.observeLocked(c)
		}
	}
	if len(s.waiters) > 0 {
		for _, c := range changes {
			s.offerLocked(c.entry)
		}
	}
}
