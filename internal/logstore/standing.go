package logstore

import (
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/xa"
)

var standingKey = plainKey(kindMeta, "standing")

// ErrRestored marks a log that lacks part of its own history, until it has resumed.
var ErrRestored = errors.New("the log may lack later decisions")

// Standing is how far the log can be trusted, and what operators have said about that. Its zero value is
// a sound log.
type Standing struct {
	// Restored, if set, is the sign that the log lacks part of its history. Its areas are held, and it
	// decides nothing, until an operator has accepted that and recovery has heard from every database.
	Restored string `cbor:"1,keyasint,omitempty"`
	Accepted bool   `cbor:"2,keyasint,omitempty"`
	// Drop says that all cached entries are to be deleted, and Keep that they are to be trusted again.
	// Either waits until recovery has applied the missing write sets.
	Drop bool `cbor:"3,keyasint,omitempty"`
	Keep bool `cbor:"4,keyasint,omitempty"`
	// WrittenOff has, for each database that was given up, the last number given out by then. If it
	// comes back, the write sets of its records up to there are too old to apply.
	WrittenOff map[string]uint64 `cbor:"5,keyasint,omitempty"`
}

func (s *Store) loadStanding() error {
	standing, _, err := get[Standing](s, standingKey)
	if s.standing.Store(&standing); standing.Restored != "" {
		s.hold()
	}
	return err
}

// Standing returns the log's standing. The caller must not change its map.
func (s *Store) Standing() Standing { return *s.standing.Load() }

// ChangeStanding durably changes the standing.
func (s *Store) ChangeStanding(change func(*Standing)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.Standing()
	next.WrittenOff = map[string]uint64{}
	maps.Copy(next.WrittenOff, s.Standing().WrittenOff)
	change(&next)
	if err := s.db.Write(true, func(b disk.Batch) { b.Set(standingKey, encode(next)) }); err != nil {
		return err
	}
	s.standing.Store(&next)
	return nil
}

// MarkRestored notes that the log has turned out to lack part of its history.
func (s *Store) MarkRestored(sign string) error {
	s.renumbered.Store(false)
	s.hold()
	return s.ChangeStanding(func(next *Standing) { next.Restored, next.Accepted = sign, false })
}

// renumber moves a restored log's run past those that its lost history can have used. They went up by one
// at each start, or jumped in this way after an earlier restore of the same backup.
func (s *Store) renumber(h *header) {
	if s.Standing().Restored != "" {
		h.Run = max(h.Run+1<<20, uint64(max(0, time.Now().UnixMilli())))
		s.renumbered.Store(true)
	}
}

// Frozen returns an error while recovery must presume nothing and examine no database.
func (s *Store) Frozen() error {
	if standing := s.standing.Load(); standing.Accepted && s.renumbered.Load() {
		return nil
	}
	return s.Restored()
}

// Restored returns an error, which says what to do, until a restored log has resumed.
func (s *Store) Restored() error {
	standing := s.standing.Load()
	next := "put the current log back, or run txctl accept-loss"
	switch {
	case standing.Restored == "":
		return nil
	case standing.Accepted && s.renumbered.Load():
		next = "the loss is accepted, and recovery has yet to hear from every database"
	case standing.Accepted:
		next = "the loss is accepted, and takes effect at the next start"
	}
	return fmt.Errorf("%w: %s; %s", ErrRestored, standing.Restored, next)
}

// whileHeld is Blocked's answer while the gate is closed. A cache's reader is told at once of a wait that
// only an operator can end.
func (a *Area) whileHeld(gate chan struct{}) (<-chan struct{}, error) {
	if err := a.store.Frozen(); err != nil && a.options.Cached {
		return nil, fmt.Errorf("%w: %w", xa.ErrInDoubt, err)
	}
	return gate, nil
}

// Loss returns what an operator has yet to accept, or "".
func (s *Store) Loss() (string, error) {
	standing := s.Standing()
	switch {
	case standing.Restored != "" && !standing.Accepted:
		return standing.Restored, nil
	case standing.Drop, standing.Keep:
		return "", nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	areas, err := all[areaRecord](s, kindArea)
	for _, record := range areas {
		if record.Cached && record.Losses != s.header.Losses {
			return s.header.LossCause, err
		}
	}
	return "", err
}

// RaiseSeq durably makes every later number greater than used. No number may be in the making.
func (s *Store) RaiseSeq(used uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	used = max(used, s.seq.Load())
	if err := s.updateHeaderLocked(func(h *header) { h.SeqLimit = max(h.SeqLimit, used+seqBlock) }); err != nil {
		return err
	}
	s.seq.Store(used)
	return nil
}

// cachedEntries are the keys of a cached area that RenewCached deletes: all but the catalog and the eras
// of package shelf, which the open caches go on relying on.
var cachedEntries = []keyRange{{nil, []byte{'c'}}, {[]byte{'c' + 1}, []byte{'k'}}, {[]byte{'k' + 1}, nil}}

// RenewCached durably makes every cached area trusted again, first deleting its entries if drop is set.
// The caller drops what is in memory.
func (s *Store) RenewCached(drop bool) error {
	var deletions WriteSet
	if drop {
		for _, keys := range cachedEntries {
			deletions.DeleteRange(keys.lower, keys.upper)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	records, err := all[areaRecord](s, kindArea)
	for name, record := range records {
		if err != nil || !record.Cached {
			continue
		}
		record.Losses = s.header.Losses
		err = s.db.Write(true, func(b disk.Batch) {
			deletions.apply(b, name, false)
			b.Set(plainKey(kindArea, name), encode(record))
		})
		if area := s.areas[name]; area != nil && err == nil {
			area.mu.Lock()
			area.record = record
			area.loss.Store(nil)
			area.mu.Unlock()
		}
	}
	return err
}
