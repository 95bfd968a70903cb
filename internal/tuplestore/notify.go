package tuplestore

import (
	"context"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/listen"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/tuple"
)

// maxRegistrations limits the registrations of one store.
const maxRegistrations = 100_000

// seqPerRun is the gap that a restart leaves in a registration's sequence. No run has that many events.
const seqPerRun = 1 << 40

type registration struct {
	tuple.Interest
	store    *Store
	branch   *branch // nil outside a transaction
	firstSeq uint64  // of this run
	seq      uint64
	watch    watch[*registration]
	timer    *time.Timer
	hub      *listen.Hub[tuple.Event] // nil after a restart, until Reattach
	detach   func()                   // discards the queued events
}

// Register is tuple.Store's.
func (s *Store) Register(ctx context.Context, interest tuple.Interest, listener tuple.Listener) (tuple.Interest, error) {
	err := s.do(ctx, false, func(b *branch) (err error) {
		switch {
		case interest.Name != "" && b.tx != nil:
			return tuple.ErrNamedInTx
		case s.namedLocked(interest.Name) != nil:
			return tuple.NameTaken(interest.Name)
		case len(s.registrations) >= maxRegistrations:
			return fmt.Errorf("%w: it has %d registrations; cancel some", tuple.ErrFull, maxRegistrations)
		}
		if interest.ID, err = s.nextID(); err != nil {
			return err
		}
		r := &registration{Interest: interest, store: s}
		var set logstore.WriteSet
		r.saveLocked(&set)
		if err := s.writeLocked(set); err != nil {
			return err
		}
		if b.tx != nil {
			r.branch = b
			b.acts = append(b.acts, act{kind: registered, registration: r})
		}
		s.registerLocked(r)
		r.attachLocked(listener)
		return nil
	})
	if interest.Name != "" {
		err = s.synced(err)
	}
	return interest, err
}

// Reattach is tuple.Store's.
func (s *Store) Reattach(ctx context.Context, name string, listener tuple.Listener) (interest tuple.Interest, err error) {
	err = s.do(ctx, false, func(*branch) error {
		r := s.namedLocked(name)
		if r == nil {
			return tuple.NameUnknown(name)
		}
		r.detach()
		r.attachLocked(listener)
		interest = r.Interest
		return nil
	})
	return interest, err
}

func (s *Store) namedLocked(name string) *registration {
	if r := s.named[name]; r != nil {
		return s.liveRegistrationLocked(r.ID)
	}
	return nil
}

// liveRegistrationLocked returns the registration with that id unless it has ended, whether or not its
// timer has fired yet.
func (s *Store) liveRegistrationLocked(id uint64) *registration {
	r := s.registrations[id]
	if r != nil && r.Expires != 0 && until(r.Expires) <= 0 {
		_ = s.deleteRegistrationLocked(r) // what stays on disk expires again
		return nil
	}
	return r
}

func (s *Store) registerLocked(r *registration) {
	r.seq, r.detach = r.firstSeq, func() {}
	s.registrations[r.ID] = r
	if r.Name != "" {
		s.named[r.Name] = r
	}
	r.watch = s.interested.add(r, r.Patterns)
	r.armLocked()
}

// unregisterLocked may be repeated. The events that are queued are still delivered.
func (s *Store) unregisterLocked(r *registration) {
	delete(s.registrations, r.ID)
	delete(s.named, r.Name)
	s.interested.remove(r.watch)
	if r.timer != nil {
		r.timer.Stop()
	}
}

func (s *Store) deleteRegistrationLocked(r *registration) error {
	s.unregisterLocked(r)
	var set logstore.WriteSet
	if r.Name != "" {
		set.Delete(key(kindRegistration, r.ID))
	}
	return s.writeLocked(set)
}

func (r *registration) armLocked() {
	if r.timer != nil {
		r.timer.Stop()
	}
	if s := r.store; r.Expires != 0 {
		r.timer = time.AfterFunc(until(r.Expires), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.liveRegistrationLocked(r.ID) != nil { // renewed, or the clock was set back
				r.armLocked()
			}
		})
	}
}

func (r *registration) attachLocked(listener tuple.Listener) {
	s := r.store
	r.hub, r.detach = tuple.Listen(s.life, listener, s.limits.EventQueue, s.logger, &s.dropped)
}

// observeLocked posts an event if the change is one for this registration.
func (r *registration) observeLocked(c change) {
	take := r.Trigger == tuple.Available
	gained := !c.before.allows(r.branch, take) && c.entry.access().allows(r.branch, take)
	written := c.before.writer != nil && c.before.taker == nil
	if !gained || r.Trigger == tuple.Written && !written || r.store.liveRegistrationLocked(r.ID) == nil {
		return
	}
	r.seq++
	if r.hub == nil {
		r.store.dropped.Add(1)
		return
	}
	r.hub.Post(1, tuple.Event{Registration: r.ID, Seq: r.seq, Handback: r.Handback, Entry: c.entry.export()})
	r.hub.Kick()
}
