package mvcc

import (
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
)

// finish publishes or discards the part, and releases its locks. Touched is zero unless the branch changed
// something, or may have.
func (p *part[K, V]) finish(outcome participant.Outcome, touched Stamp) (needsFollowUp bool) {
	t, b := p.table, p.branch
	if touched != 0 && t.engine.lost.Load() > b.stamp.Load() {
		outcome = participant.Unknown // the disk has been emptied or distrusted since
	}
	known := outcome == participant.Committed
	p.finishCalls(known)
	if touched != 0 && len(p.overflow) > 0 {
		p.writeOverflow(known)
	}
	switch {
	case p.fresh == nil:
	case touched != 0:
		p.publishClearing(known, touched)
	default:
		p.era.guard.Store(nil)
	}
	for i := range p.claims {
		if c := &p.claims[i]; c.entry != nil {
			p.finishClaim(c, known, touched)
		}
	}
	for _, h := range p.locked {
		h.release(&b.owner)
	}
	if p.bars && (p.fresh == nil || touched == 0) {
		p.era.barred.Add(-1)
	}
	if p.era != nil || p.hasGate {
		t.gate.release(&b.owner)
	}
	if !known && p.loadsTicket.stamp != 0 {
		p.loads = journal[K, load[V]]{}
		t.engine.history.end(&p.loadsTicket, nil)
	}
	return p.hasSuspects || known && p.loadsTicket.stamp != 0 ||
		t.era.Load().over.Load() || touched != 0 && t.Events.Wants(changeEvents)
}

func (p *part[K, V]) finishClaim(c *claim[K, V], known bool, touched Stamp) {
	r, e := p.era, c.entry
	s := r.lockShard(c.hash)
	defer s.mu.Unlock()
	if touched != 0 && c.want != wantUnchanged && p.fresh == nil {
		next := p.outcomeOf(c, known, touched)
		if known {
			r.account(c.old, next)
		} else {
			r.measured.Store(false)
		}
		if old := e.head.Load(); known && !p.branch.remote {
			r.publishLocked(s, e, old, next)
		} else {
			if known && c.want == wantUntagged && p.table.live(old) {
				p.table.Events.Offer(Remotely(Removed), Event[K, V]{Kind: Removed, Key: c.key, Remote: true})
			}
			r.replaceLocked(s, e, next)
			s.changed = max(s.changed, next.stamp)
		}
	}
	e.control.Load().guard.CompareAndSwap(p.branch, nil)
	r.unlockKeyLocked(&p.branch.owner, s, e)
}

// outcomeOf returns the version that a claim leaves.
func (p *part[K, V]) outcomeOf(c *claim[K, V], known bool, touched Stamp) *version[V] {
	next := c.next.version
	switch {
	case !known && p.table.Durable:
		next = &version[V]{traits: unreadTraits}
	case known && next != nil:
	case p.table.rules.ReadsUncommitted:
		next = &version[V]{traits: &traits{kind: absent}}
	default:
		next = &version[V]{traits: absentTraits}
	}
	if p.table.rules.ReadsUncommitted && next.kind != unread {
		next.written = c.seq
	}
	next.stamp, next.touched = Stamp(p.branch.stamp.Load()), touched
	return next
}

// publishClearing fills the fresh era and makes it the table's. The old one stays guarded and barred.
func (p *part[K, V]) publishClearing(known bool, touched Stamp) {
	t, fresh := p.table, p.fresh
	fresh.born, fresh.touched = Stamp(p.branch.stamp.Load()), touched
	fresh.previous.Store(p.era)
	if known {
		t.stats.add(removals, p.swept.count)
		for _, event := range p.swept.events {
			t.Events.Post(Removed, event)
		}
		p.fillFresh(touched)
	} else if t.Durable {
		fresh.bay.Store(nil)
		fresh.measured.Store(false)
	}
	t.era.CompareAndSwap(p.era, fresh) // unless the table was closed
	t.engine.reclaim.soon(reclaimDelay)
	// These may have run for the old era, when asked for the fresh one.
	t.expiry.by(0)
	t.tendDiskSoon()
}

func (p *part[K, V]) fillFresh(touched Stamp) {
	for i := range p.claims {
		c := &p.claims[i]
		if c.next.version == nil {
			continue
		}
		s := p.fresh.lockShard(c.hash)
		e, next := p.fresh.entryLocked(c.key), p.outcomeOf(c, true, touched)
		p.fresh.account(nil, next)
		p.fresh.publishLocked(s, e, nil, next)
		p.fresh.settleLocked(s, e)
		s.mu.Unlock()
	}
}

// writeOverflow brings a volatile table's disk up to date. A failure stops the log, so what it leaves
// behind is never read.
func (p *part[K, V]) writeOverflow(known bool) {
	set := p.overflow
	if !known {
		set = logstore.WriteSet{}
		for i := range p.claims {
			if c := &p.claims[i]; c.want != wantUnchanged && p.fresh == nil {
				_ = p.era.store(waiter{}, &set, c.key, c.old, draft[V]{}, 0) // succeeded in prepare
			}
		}
	}
	if len(set) > 0 {
		_ = p.table.engine.area.Write(set, false) // the log reports it
	}
}
