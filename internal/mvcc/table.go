package mvcc

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/eviction"
	"github.com/xacache/xacache/internal/listen"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/shelf"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/xa"
)

// Config configures a table. A nil function means that the table lacks the feature.
type Config[K comparable, V any] struct {
	Name   string
	Level  isolation.Level
	Limits eviction.Limits

	ExpireAfterWrite, ExpireAfterAccess, RefreshAfterWrite, ExpireNotFound time.Duration

	// LocalOnly keeps the table's loader and writer out of a global transaction.
	LocalOnly bool
	// Loads says that a missing value can be loaded, so that a doubtful Put may become a removal.
	Loads bool

	// Accept checks a value, and returns the one to keep.
	Accept func(V) (V, error)
	Weigh  func(K, V) uint32
	Tags   func(K, V) []string
	Write  func(context.Context, []Change[K, V]) error
	// WriteIsTransactional says that the rollback of a global transaction undoes all that Write did in it.
	WriteIsTransactional bool

	// WeighsBytes says that Weigh estimates bytes, to which the table adds those of tags and remembered absences.
	WeighsBytes bool

	// Codec is set for a table that uses the disk. Unless it is Durable, the disk is only its overflow.
	Codec        *Codec[K, V]
	Durable      bool
	Schema       string
	MaxDiskBytes int64
	// Layout identifies the fields that Schema cannot see, or is zero if there are none. It is apart from Schema
	// because some stored and shared values have only that.
	Layout uint64

	// Wire is the codec between replicas. It lacks the functions for keys or values that have no encoding.
	Wire    Codec[K, V]
	Sharing change.Sharing
	Strict  bool
	// Unfit says why the table cannot be in a cluster, or is nil.
	Unfit error
}

// Codec turns keys and values into bytes and back. Its functions do not panic.
type Codec[K comparable, V any] struct {
	EncodeKey   func([]byte, K) ([]byte, error)
	DecodeKey   func([]byte) (K, error)
	EncodeValue func(V) ([]byte, error) // fails with codec.ErrLossy for a value that would not come back whole
	DecodeValue func([]byte) (V, error)
	// DecodeUnverified is DecodeValue for a value whose writer recorded no layout.
	DecodeUnverified func([]byte) (V, error)
}

// Table is a cache. Values that it returns are its own, and must be copied before they are handed on.
// A method that takes a branch works outside any transaction if that is nil.
type Table[K comparable, V any] struct {
	era    atomic.Pointer[era[K, V]]
	closed atomic.Bool
	rules  isolation.Rules
	Events listen.Hub[Event[K, V]]
	tableInfo
	Config[K, V]

	engine *Engine
	seed   maphash.Seed
	tagged atomic.Bool // some value has had a tag

	warnedOfLoss atomic.Bool

	expiry, diskUpkeep chore
	needsPurge         atomic.Bool
	trimFrom           []byte // where diskUpkeep goes on

	spareParts sync.Pool
	gate       gate
	flightsMu  sync.Mutex
	flights    map[K]*flight[K, V]
	unawaited  unawaitedLoads

	suspects      suspects[K]
	writerHistory atomic.Int32

	statsAtReset atomic.Pointer[[counterSlots]uint64]
}

// tableInfo is the part of a table that has no type parameters.
type tableInfo struct {
	name    string
	order   Stamp // of locking
	stats   *counters
	shelf   *shelf.Shelf // nil without a disk
	dormant bool
	unfit   error
}

func (i *tableInfo) describe() *tableInfo { return i }

// fail names the table in an error.
func (i *tableInfo) fail(err error) error {
	if errors.Is(err, xa.ErrConflict) {
		i.stats.add(conflicts, 1)
	}
	return fmt.Errorf("cache %q: %w", i.name, err)
}

func newTable[K comparable, V any](e *Engine, config Config[K, V], onDisk *shelf.Shelf) *Table[K, V] {
	t := &Table[K, V]{
		Config: config, engine: e, rules: config.Level.Rules(), seed: maphash.MakeSeed(), flights: map[K]*flight[K, V]{},
		tableInfo: tableInfo{name: config.Name, order: participant.Tick(), stats: new(counters), shelf: onDisk, unfit: config.Unfit},
	}
	t.Events.Logger, t.Events.Patience, t.Events.Detach = e.Logger.With("cache", t.name), e.LockWait, Detach
	t.Events.OnDrop = func() { t.stats.add(droppedEvents, 1) }
	t.expiry.init(e, t.expire)
	t.diskUpkeep.init(e, t.tendDisk)
	t.suspects.dropping.init(e, t.dropSuspectsInBackground)
	first := t.newEra()
	first.touched = e.destroyed // an earlier table of this name took its history with it
	t.era.Store(first)
	return t
}

// Create adds a table to the engine. Calls of Create and Destroy must not overlap.
func Create[K comparable, V any](e *Engine, config Config[K, V]) (*Table[K, V], error) {
	if err := e.enter(); err != nil {
		return nil, err
	}
	defer e.leave()
	e.joining.Lock()
	defer e.joining.Unlock()
	replica := e.replica.Load()
	if replica != nil && config.Unfit != nil {
		return nil, config.Unfit
	}
	dormant, release, err := e.holdDormant(config.Name)
	if err != nil {
		return nil, err
	}
	defer release()
	onDisk, err := e.openShelf(dormant, config.Name, config.Codec != nil, config.Durable, config.Schema, config.Layout)
	if err != nil {
		return nil, err
	}
	t := newTable(e, config, onDisk)
	if err := t.readIntents(); err != nil {
		return nil, err
	}
	if t.rules.ReadsSnapshot {
		e.usesSnapshots.Store(true)
		e.usesStrictSnapshots.CompareAndSwap(false, t.Strict)
	}
	if t.rules.ReadsUncommitted {
		e.usesDirtyReads.Store(true)
	}
	if onDisk != nil {
		e.usesExpiry.Store(true) // a stored entry may have a deadline
	}
	if replica == nil {
		e.replaceTable(dormant, t)
	} else {
		replica.admit(func(touched Stamp) {
			t.era.Load().touched = touched
			e.replaceTable(dormant, t)
		})
	}
	t.purgeSoon()
	if dormant != nil {
		dormant.close()
	}
	return t, nil
}

// Destroy removes the table and its entries, once no branch has a lock on it.
func (t *Table[K, V]) Destroy(ctx context.Context) error {
	e := t.engine
	if err := e.enter(); err != nil {
		return err
	}
	defer e.leave()
	var owner lock.Owner
	if err := t.gate.acquire(t.writer(ctx, nil), &owner, lock.Write); err != nil {
		return t.fail(err)
	}
	t.closed.Store(true)
	t.gate.release(&owner)
	t.close()
	e.replaceTable(t, nil)
	e.destroyed = participant.Tick()
	if !t.Durable {
		return nil
	}
	return shelf.Discard(e.area, t.name)
}

func (t *Table[K, V]) close() {
	t.closed.Store(true)
	t.expiry.stop()
	t.diskUpkeep.stop()
	t.suspects.dropping.stop()
	t.Events.Close()
	if t.shelf != nil && !t.Durable {
		_ = shelf.Discard(t.engine.area, t.name) // the next Create tries again
	}
	empty := t.newEra()
	empty.barred.Store(1)
	t.era.Store(empty)
}

// Err returns nil until the table is closed or destroyed.
func (t *Table[K, V]) Err() error {
	if err := t.engine.Err(); err != nil || !t.closed.Load() {
		return err
	}
	return fmt.Errorf("cache %q is %w: it was destroyed", t.name, ErrClosed)
}

func (t *Table[K, V]) hash(key K) uint64 { return maphash.Comparable(t.seed, key) }

func (t *Table[K, V]) reader(ctx context.Context, b *Branch) waiter {
	return waiter{ctx, t.engine, b, t.engine.GuardWait, t.stats}
}

func (t *Table[K, V]) writer(ctx context.Context, b *Branch) waiter {
	return waiter{ctx, t.engine, b, t.engine.LockWait, t.stats}
}

// live reports whether v, which may be nil, is a value that has not expired.
func (t *Table[K, V]) live(v *version[V]) bool {
	return v != nil && (v.plain || v.kind == present && !v.expiredAt(t.engine.now()))
}

// tidy does what was put off while mutexes were held.
func (t *Table[K, V]) tidy(ctx context.Context) {
	t.era.Load().evict()
	t.Events.Flush(ctx)
}

// EventKind is a set of kinds of event.
type EventKind = listen.Kind

// The kinds of event.
const (
	Created EventKind = 1 << iota
	Updated
	Removed
	Expired
	Evicted
	Read

	changeEvents = Read - 1
)

// Remotely returns the kinds under which another replica's events are posted.
func Remotely(kinds EventKind) EventKind { return kinds << 8 }

// Event is what happened to an entry.
type Event[K comparable, V any] struct {
	Kind       EventKind
	Key        K
	Value, Old V
	Remote     bool
}

// post queues an event. The old version may be nil.
func (t *Table[K, V]) post(kind EventKind, key K, v, old *version[V]) {
	if !t.Events.Wants(kind) {
		return
	}
	event := Event[K, V]{Kind: kind, Key: key, Value: v.value}
	if old != nil {
		event.Old = old.value
	}
	t.Events.Post(kind, event)
}

// announce reports the replacement of old, which may be nil, and whether that was a live value.
func (t *Table[K, V]) announce(key K, old, next *version[V]) (existed bool) {
	existed = t.live(old)
	if !existed && old != nil && old.kind == present {
		t.stats.add(expirations, 1)
		t.post(Expired, key, old, old)
	}
	switch {
	case next.kind == present && existed:
		t.post(Updated, key, next, old)
	case next.kind == present:
		t.post(Created, key, next, nil)
	case existed:
		t.post(Removed, key, old, old)
	}
	return existed
}
