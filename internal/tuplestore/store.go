// Package tuplestore keeps a tuple space in memory, and with a log also on disk.
//
// One mutex covers all of a store. It is never held across a sync, a listener or a call to a transaction.
//
//  1. An entry is in the index from its write until its removal commits. What a transaction has done to it
//     shows only in its locks, so a rollback moves nothing and the oldest entry stays first.
//  2. Whoever frees an entry runs the waiters' queries for them. A waiter wakes with its answer, and none
//     wakes to lose a race.
//  3. An entry leaves the disk before it leaves memory, and is locked in memory before it reaches the disk.
//     So under the mutex, an entry that is only on disk was put there by recovery.
package tuplestore

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// Store is a tuple.Store.
type Store struct {
	*participant.Local
	limits   tuple.Limits
	logger   *slog.Logger
	restored []xa.Xid // the branches that were prepared before the restart
	// life ends with Close.
	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup
	loaded     atomic.Bool
	dropped    atomic.Int64

	mu      sync.Mutex
	closed  bool
	entries map[uint64]*entry
	index   index
	counts  map[string]int // of committed entries, by type
	bytes   int64
	locked  int
	aside   map[*entry]struct{}
	leases  leaseHeap
	sweeper *time.Timer

	waiters  map[*waiter]struct{}
	readers  watchers[*waiter]
	takers   watchers[*waiter]
	alert    watchers[*waiter] // those that also care who holds a match
	absences watchers[*branch]
	stalled  int // branches whose Prepare is waiting
	wakeups  int64

	registrations map[uint64]*registration
	named         map[string]*registration
	interested    watchers[*registration]

	doubts  []*branch       // ended with an unknown outcome
	earlier *branch         // stands for those prepared before the restart, while there are any
	awaited <-chan struct{} // a goroutine will reconcile them when this is closed
}

var _ tuple.Store = (*Store)(nil)

// New returns a store. It reads no entry yet, since recovery may still change them. The log is nil for a
// volatile store.
func New(config tuple.Setup, log *logstore.Store) (*Store, error) {
	s := &Store{
		limits: config.Limits, logger: config.Logger.With("space", config.Name),
		entries: map[uint64]*entry{}, index: index{}, counts: map[string]int{}, aside: map[*entry]struct{}{},
		waiters: map[*waiter]struct{}{}, registrations: map[uint64]*registration{}, named: map[string]*registration{},
	}
	var area *logstore.Area
	if log != nil {
		var err error
		if area, err = claim(log, config.Name); err != nil {
			return nil, err
		}
		if s.restored, err = area.Prepared(); err != nil {
			area.Release()
			return nil, err
		}
	}
	s.loaded.Store(area == nil)
	s.life, s.end = context.WithCancel(context.Background())
	s.Local = participant.NewLocal(config.Resource, config.Name, area, engine{s})
	return s, nil
}

// Name is xa.Resource's.
func (s *Store) Name() string { return s.Local.Name }

// Volatile is xa.Volatile's.
func (s *Store) Volatile() bool { return s.Area == nil }

type engine struct{ store *Store }

func (e engine) Begin(tx xa.Transaction, _ participant.Stamp) (participant.Branch, error) {
	if e.store.life.Err() != nil {
		return nil, tuple.ErrClosed
	}
	return newBranch(e.store, tx), nil
}

// A space holds no copy of anything.
func (engine) DropFills() {}
func (engine) DropAll()   {}

// volatileIDs starts from the clock, so that a lease kept from an earlier process names nothing in this one.
var volatileIDs = func() *atomic.Uint64 {
	ids := new(atomic.Uint64)
	ids.Store(uint64(time.Now().UnixNano()))
	return ids
}()

func (s *Store) nextID() (uint64, error) {
	if s.Area == nil {
		return volatileIDs.Add(1), nil
	}
	return s.Area.Store().NextSeq()
}

// do runs work under the mutex, on the branch of the context's transaction. Without a transaction it uses a
// branch of its own, and commits whatever work has done there.
func (s *Store) do(ctx context.Context, noWait bool, work func(*branch) error) error {
	b, err := s.join(ctx)
	if err == nil {
		err = s.awaitRecovery(ctx, b, noWait)
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	if err = b.checkLocked(); err == nil {
		s.expireLocked()
		err = work(b)
	}
	commit := b.tx == nil && len(b.acts) > 0
	s.mu.Unlock()

	switch {
	case commit: // work that fails has done nothing
		_, err = s.CommitAlone(ctx, b)
	case err == errBranchEnded && b.tx.Err() != nil: //nolint:errorlint // It is never wrapped.
		err = b.tx.Err()
	}
	return err
}

func (s *Store) join(ctx context.Context) (*branch, error) {
	tx := xa.FromContext(ctx)
	if tx == nil {
		return newBranch(s, nil), tuple.Ended(ctx)
	}
	b, err := s.Branch(ctx, tx)
	if err != nil {
		return nil, err
	}
	return b.(*branch), tuple.Ended(ctx)
}

// Write is tuple.Store's.
func (s *Store) Write(ctx context.Context, entries []tuple.Entry) error {
	return s.do(ctx, false, func(b *branch) (err error) {
		if err := s.checkRoomLocked(b, entries); err != nil {
			return err
		}
		for i := range entries {
			if entries[i].ID, err = s.nextID(); err != nil {
				return err
			}
		}
		changes := make([]change, len(entries))
		for i := range entries {
			e := s.insertLocked(entries[i], b)
			b.acts = append(b.acts, act{kind: wrote, entry: e})
			changes[i] = change{e, access{writer: nobody}}
		}
		s.announceLocked(changes)
		return nil
	})
}

// checkRoomLocked counts what b has taken as free, so that a worker can replace a job in a full space.
func (s *Store) checkRoomLocked(b *branch, entries []tuple.Entry) error {
	count, bytes := len(s.entries)-b.taken+len(entries), s.bytes-b.takenBytes
	for i := range entries {
		bytes += int64(len(entries[i].Data))
	}
	return s.limits.Check(count, bytes)
}

// Stats is tuple.Store's. It does not wait for recovery.
func (s *Store) Stats(context.Context) (tuple.Stats, error) {
	gate, err := s.tryLoad()
	if err != nil {
		return tuple.Stats{}, err
	}
	s.mu.Lock()
	s.expireLocked()
	stats := tuple.Stats{
		Entries: maps.Clone(s.counts), Bytes: s.bytes, Locked: s.locked, Unusable: len(s.aside),
		Waiters: len(s.waiters) + s.stalled, Wakeups: s.wakeups,
		Registrations: len(s.registrations), DroppedEvents: s.dropped.Load(),
		Recovering: gate != nil || s.earlier != nil,
	}
	for _, b := range s.doubts {
		stats.InDoubt = append(stats.InDoubt, b.id)
	}
	s.mu.Unlock()
	slices.Sort(stats.InDoubt)
	return stats, nil
}

// Close is tuple.Store's.
func (s *Store) Close() error {
	s.mu.Lock()
	s.closed = true
	s.end()
	s.failWaitersLocked(tuple.ErrClosed)
	for _, r := range s.registrations {
		s.unregisterLocked(r)
		r.detach()
	}
	if s.sweeper != nil {
		s.sweeper.Stop()
	}
	s.mu.Unlock()

	s.background.Wait()
	s.Local.Close()
	if s.Area != nil {
		s.Area.Release()
	}
	return nil
}
