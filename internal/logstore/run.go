package logstore

import (
	"errors"
	"maps"
	"slices"

	"github.com/xacache/xacache/internal/txid"
)

// BeginRun gives the log to a transaction manager, and holds its areas until Settle. It reports whether
// the last manager closed with nothing left to do.
func (s *Store) BeginRun() (run txid.Run, clean bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running {
		return txid.Run{}, false, errors.New("the log already has a transaction manager; close that one, or give this one a log of its own")
	}
	clean = !s.header.Unsettled && s.Standing().Restored == ""
	err = s.updateHeaderLocked(func(h *header) {
		h.Run++
		s.renumber(h)
		h.Unsettled = true
		h.SeqLimit = max(h.SeqLimit, s.seq.Load()+seqBlock) // spares the first commit a forced write
	})
	if err != nil {
		return txid.Run{}, false, err
	}
	s.running = true
	s.hold()
	return txid.Run{Node: s.node, Number: s.header.Run}, clean, nil
}

// Settle opens the areas, once every earlier run's write sets have been applied or dropped.
func (s *Store) Settle() error {
	if err := s.announceLoss(); err != nil {
		return err
	}
	s.release()
	return s.announceLoss() // one that was recorded between the two steps
}

// EndRun takes the log back from its manager. Unless the run was clean, the areas wait for another.
func (s *Store) EndRun(clean bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = false
	if !clean {
		s.hold()
		return nil
	}
	return s.updateHeaderLocked(func(h *header) { h.Unsettled = false })
}

// RecordLoss notes that a database has lost commits, so that no cached entry written so far is served.
// While the areas are held, they learn of it in Settle: the redo may still add to them.
func (s *Store) RecordLoss(cause string) error {
	s.mu.Lock()
	err := s.updateHeaderLocked(func(h *header) { h.Losses, h.LossCause = h.Losses+1, cause })
	s.mu.Unlock()
	if err != nil || s.gate.Load() != nil {
		return err
	}
	return s.announceLoss()
}

func (s *Store) announceLoss() error {
	s.mu.Lock()
	areas, header := slices.Collect(maps.Values(s.areas)), s.header
	s.mu.Unlock()
	for _, area := range areas {
		if changed, err := area.noteLoss(header); err != nil {
			return err
		} else if changed && area.options.OnLoss != nil {
			area.options.OnLoss()
		}
	}
	return nil
}

func (s *Store) hold() {
	gate := make(chan struct{})
	s.gate.CompareAndSwap(nil, &gate)
}

func (s *Store) release() {
	if gate := s.gate.Swap(nil); gate != nil {
		close(*gate)
	}
}

// Cached reports whether the area with that name holds copies of what databases hold.
func (s *Store) Cached(area string) bool {
	record, _, _ := get[areaRecord](s, plainKey(kindArea, area))
	return record.Cached
}
