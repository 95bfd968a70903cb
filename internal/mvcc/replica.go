package mvcc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/coarse"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/shelf"
)

// Link is an engine's way to the other replicas.
type Link interface {
	// Sync returns once the replica has received every change that committed before the call.
	Sync(ctx context.Context) error
	// Position returns how far it has received.
	Position() change.Position
	// Reserve enlists the database in the transaction in ctx, and locks the keys there until that ends.
	Reserve(ctx context.Context, keys change.Set) (Courier, error)

	// Share stores loaded values for the other replicas, in the background and if it can.
	Share(basis change.Basis, values []change.Shared)
	// MayHave reports whether some replica may have announced a value for an encoded key.
	MayHave(cache, key string) bool
	// Pull returns the shared values of those encoded keys that have a current one.
	Pull(ctx context.Context, cache string, keys []string) ([]change.Shared, error)
}

// Courier returns the news that commits a record, and the values that go with it.
type Courier func(basis change.Basis, record change.Record, values []change.Shared) (participant.News, error)

// Replica is an engine's part in a cluster.
//
// The others' changes arrive as removals, which take locks as any commit does. So that a lock cannot hold
// up the stream, a change first goes behind a veil, which hides its entries from readers and refuses
// fills. That is one atomic step for a whole transaction. The veil lifts once the entries are gone.
type Replica struct {
	engine *Engine
	link   Link

	freshUntil  atomic.Int64 // by the engine's clock; past it everything is hidden
	servesUntil atomic.Int64 // the same, or zero while anything is veiled
	time        coarse.Bound // of that clock, for hits
	veil        atomic.Pointer[veil]
	recent      atomic.Pointer[receipts]
	releasedAt  atomic.Uint64 // when a held change last ceased to be
	left        atomic.Bool

	hurrying sync.Mutex // held through an attempt at the backlog that does not wait
	patient  chore

	mu      sync.Mutex
	backlog map[change.Item]Stamp // veiled and not yet removed, with when each last arrived
	held    map[string]change.Set // by transaction
}

// Join makes the engine a replica, which serves nothing until Vouch.
func (e *Engine) Join(link Link) (*Replica, error) {
	if err := e.Err(); err != nil {
		return nil, err
	}
	r := &Replica{engine: e, link: link, backlog: map[change.Item]Stamp{}, held: map[string]change.Set{}}
	r.patient.init(e, r.removePatiently)
	r.recent.Store(new(receipts))

	e.joining.Lock()
	defer e.joining.Unlock()
	if old := e.replica.Load(); old != nil && !old.left.Load() {
		return nil, fmt.Errorf("cache manager %q has joined a cluster already; close that node first", e.Name)
	}
	for _, t := range e.allTables() {
		if info := t.describe(); info.unfit != nil {
			return nil, info.fail(info.unfit)
		}
	}
	e.replica.Store(r)
	e.Local.Replicated.Store(true)
	return r, nil
}

// Replicated reports whether the engine has ever joined a cluster.
func (e *Engine) Replicated() bool { return e.replica.Load() != nil }

var errLeft = errors.New("its cluster node is closed, so the other replicas would not hear of a change")

// Leave makes the engine serve no hit and accept no change, until it joins again.
func (r *Replica) Leave() {
	r.left.Store(true)
	r.Vouch(r.engine.epoch)
	r.patient.stop()
}

// Vouch lets the engine serve what it holds until the given time.
func (r *Replica) Vouch(until time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.freshUntil.Store(r.engine.epoch.UnixNano() + int64(until.Sub(r.engine.epoch)))
	if r.veil.Load() == nil {
		r.servesUntil.Store(r.freshUntil.Load())
	}
}

// admit adds a new table, in order with the changes that arrive. Those that came first count as touches.
func (r *Replica) admit(add func(touched Stamp)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	add(participant.Tick())
}

// Bookmark returns what SetBookmark stored, or nil.
func (r *Replica) Bookmark() ([]byte, error) {
	if r.engine.area == nil {
		return nil, nil
	}
	return shelf.Bookmark(r.engine.area)
}

// SetBookmark stores how far the durable entries have followed the stream, unless some change that has
// been received is still waiting. It needs no sync: it cannot outlast the removals that precede it.
func (r *Replica) SetBookmark(data []byte) error {
	e := r.engine
	if e.area == nil || r.backlogSize() > 0 || e.enter() != nil {
		return nil
	}
	defer e.leave()
	return shelf.SetBookmark(e.area, data)
}
