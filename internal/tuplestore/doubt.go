package tuplestore

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/xacache/xacache/xa"
)

// doubtLocked ends a branch whose outcome is not known. What it wrote and took stays locked, so that nothing
// is lost or done twice, until the disk or an operator says how it ended.
func (s *Store) doubtLocked(b *branch) {
	var doubtful, rest []act
	for _, a := range b.acts {
		if e := a.entry; a.kind == wrote && e.taker == nil || a.kind == took && e.writer == nil {
			doubtful = append(doubtful, a)
		} else {
			rest = append(rest, a)
		}
	}
	b.state, b.acts = prepared, doubtful
	b.releaseLocked(rest, func(act) bool { return true })
	if len(doubtful) == 0 || s.closed {
		return
	}
	s.doubts = append(s.doubts, b)
	if s.Area == nil {
		s.logger.Error("a transaction's outcome is unknown, and its entries stay locked until Resolve is called", "transaction", b.id)
	} else {
		_ = s.reconcileLocked() // a failed log reports itself to every call
	}
}

// Resolve is tuple.Store's.
func (s *Store) Resolve(transaction string, committed bool) error {
	if s.Area != nil {
		return errors.New("a durable space learns each outcome from its log; open a transaction manager on that log")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.doubts, func(b *branch) bool { return b.id == transaction })
	if i < 0 {
		return fmt.Errorf("transaction %q is not in doubt here; give an id from Stats.InDoubt", transaction)
	}
	b := s.doubts[i]
	s.doubts = slices.Delete(s.doubts, i, i+1)
	b.finishLocked(committed)
	return nil
}

// reconcileLocked makes memory follow the disk wherever the disk is settled, and arranges to run again for the rest.
func (s *Store) reconcileLocked() error {
	var pending <-chan struct{}
	var err error
	if s.earlier != nil {
		if pending, err = s.reconcileEarlierLocked(); err != nil {
			return err
		}
	}
	for _, b := range s.doubts {
		gate, err := b.followDiskLocked()
		if err != nil {
			return err
		}
		if gate != nil {
			pending = gate
		}
	}
	s.doubts = slices.DeleteFunc(s.doubts, func(b *branch) bool { return len(b.acts) == 0 })
	if pending != nil && pending != s.awaited {
		s.awaited = pending
		s.background.Go(func() {
			select {
			case <-pending:
				s.reconcile()
			case <-s.life.Done():
			}
		})
	}
	return nil
}

func (s *Store) reconcileEarlierLocked() (pending <-chan struct{}, err error) {
	b := s.earlier
	// Asked first: whatever has been settled by now is on the disk that is read next.
	if pending, err = s.Area.BlockedRange(nil, nil); err != nil {
		return nil, err
	}
	if err := s.loadEntriesLocked(pending == nil); err != nil {
		return nil, err
	}
	gate, err := b.followDiskLocked()
	if err != nil || pending != nil {
		return pending, err
	}
	if gate == nil {
		s.earlier = nil
		b.finishLocked(false) // it holds nothing now; this wakes those who wait for it
	}
	return gate, nil
}

// followDiskLocked releases each entry of a branch in doubt that the disk is settled about.
func (b *branch) followDiskLocked() (pending <-chan struct{}, err error) {
	var doubtful, settled []act
	stored := map[*entry]bool{}
	for _, a := range b.acts {
		var gate <-chan struct{}
		if stored[a.entry], gate, err = b.store.inspect(a.entry); err != nil {
			return nil, err
		}
		if gate != nil {
			doubtful, pending = append(doubtful, a), gate
		} else {
			settled = append(settled, a)
		}
	}
	if len(settled) > 0 {
		b.acts = doubtful
		b.releaseLocked(settled, func(a act) bool { return stored[a.entry] == (a.kind == wrote) })
	}
	return pending, nil
}

func (s *Store) reconcile() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || !s.loaded.Load() {
		return
	}
	if err := s.reconcileLocked(); err != nil {
		s.failWaitersLocked(err)
	}
}

// Commit is xa.Resource's.
func (s *Store) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	defer s.noteEnd(xid)
	return s.Local.Commit(ctx, xid, onePhase)
}

// Rollback is xa.Resource's.
func (s *Store) Rollback(ctx context.Context, xid xa.Xid) error {
	defer s.noteEnd(xid)
	return s.Local.Rollback(ctx, xid)
}

// noteEnd catches up with a branch that was prepared before the restart, whose end only the disk has seen.
func (s *Store) noteEnd(xid xa.Xid) {
	if slices.Contains(s.restored, xid) {
		s.reconcile()
	}
}
