package tuplestore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

var errRecovering = fmt.Errorf("%w: an earlier run's transactions may still change the entries; "+
	"open a transaction manager on this log, and see what its recovery reports", xa.ErrInDoubt)

// awaitRecovery returns once the entries are loaded and the log lets them be used.
func (s *Store) awaitRecovery(ctx context.Context, b *branch, noWait bool) error {
	var patience <-chan time.Time
	for {
		gate, err := s.tryLoad()
		switch {
		case gate == nil:
			return err
		case noWait:
			return errRecovering
		case patience == nil:
			patience = time.After(s.limits.LockWait)
		}
		s.mu.Lock()
		err = b.sleepLocked(ctx, nil, gate, patience)
		s.mu.Unlock()
		if errors.Is(err, tuple.ErrPatience) {
			return errRecovering
		} else if err != nil {
			return err
		}
	}
}

// tryLoad reads the disk unless that has been done. A channel is closed when it is worth trying again.
func (s *Store) tryLoad() (<-chan struct{}, error) {
	if s.life.Err() != nil {
		return nil, tuple.ErrClosed
	}
	if s.Area == nil {
		return nil, nil
	}
	// No transaction writes this key, so only the log as a whole blocks it.
	if gate, err := s.Area.Blocked(formatKey); gate != nil || err != nil || s.loaded.Load() {
		return gate, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return nil, tuple.ErrClosed
	case s.loaded.Load():
		return nil, nil
	case s.earlier == nil:
		s.earlier = newBranch(s, nil)
		s.earlier.state = prepared
	}
	if err := s.loadRegistrationsLocked(); err != nil {
		return nil, err
	}
	if err := s.reconcileLocked(); err != nil {
		return nil, err
	}
	s.loaded.Store(true)
	return nil, nil
}

// loadRegistrationsLocked syncs, for once under the mutex: no event may use a number before it is reserved.
func (s *Store) loadRegistrationsLocked() error {
	var set logstore.WriteSet
	err := s.scan(kindRegistration, func(id uint64, data []byte) {
		record, err := registrationCodec.Decode(data)
		if err != nil {
			s.logger.Error("a stored registration is damaged, and is left out", "id", id, "error", err)
		} else if s.registrations[id] == nil {
			r := &registration{store: s, firstSeq: record.FirstSeq + seqPerRun, Interest: tuple.Interest{
				Lease: tuple.Lease{ID: id, Expires: record.Expires},
				Name:  record.Name, Patterns: record.Patterns, Trigger: record.Trigger, Handback: record.Handback,
			}}
			r.saveLocked(&set)
			s.registerLocked(r)
		}
	})
	if err != nil || len(set) == 0 {
		return err
	}
	return s.Area.Write(set, true)
}

// loadEntriesLocked adds the entries that are only on disk. Those that a branch prepared before the restart may
// still take are locked for it. With last, no such branch is left, so an amendment without an entry is litter.
func (s *Store) loadEntriesLocked(last bool) error {
	amendments := map[uint64]amendmentRecord{}
	err := s.scan(kindAmendment, func(id uint64, data []byte) {
		if record, err := amendmentCodec.Decode(data); err == nil && s.entries[id] == nil {
			amendments[id] = record
		}
	})
	if err != nil {
		return err
	}
	// Which keys are guarded is asked after the scan, when a guard may have gone with its entry.
	var fresh []*entry
	err = s.scan(kindEntry, func(id uint64, data []byte) {
		if s.entries[id] != nil {
			return
		}
		stored := decodeEntry(id, data)
		amendment, amended := amendments[id]
		if delete(amendments, id); amended {
			stored.Expires, stored.Rollbacks = amendment.Expires, amendment.Rollbacks
		}
		e := s.insertLocked(stored, nil)
		e.amended = amended
		fresh = append(fresh, e)
	})
	for _, e := range fresh {
		if !last {
			s.suspectLocked(e)
		}
	}
	if s.loaded.Load() {
		s.announceRecoveredLocked(fresh)
	}
	if err != nil || !last {
		return err
	}
	var litter logstore.WriteSet
	for id := range amendments {
		litter.Delete(key(kindAmendment, id))
	}
	return s.writeLocked(litter)
}

// suspectLocked locks an entry for the earlier run unless it is certainly free of it.
func (s *Store) suspectLocked(e *entry) {
	if stored, gate, err := s.inspect(e); gate != nil || err != nil || !stored {
		s.earlier.acquireLocked(e, true)
	}
}

func (s *Store) announceRecoveredLocked(entries []*entry) {
	changes := make([]change, len(entries))
	for i, e := range entries {
		changes[i] = change{e, access{writer: nobody}}
	}
	s.expireLocked()
	s.announceLocked(changes)
}

// inspect reports whether the disk has the entry, or with a channel that this may yet change.
func (s *Store) inspect(e *entry) (stored bool, gate <-chan struct{}, err error) {
	k := key(kindEntry, e.ID)
	if gate, err = s.Area.Blocked(k); gate == nil && err == nil {
		_, stored, err = s.Area.Get(k)
	}
	return stored, gate, err
}
