package cache

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/listen"
	"github.com/xacache/xacache/internal/mvcc"
)

// EventKind is a kind of event, or several joined with |.
type EventKind uint32

// The kinds of event. The first three report the net effect of a committed transaction on a key, or a load.
const (
	Created = EventKind(mvcc.Created)
	Updated = EventKind(mvcc.Updated)
	Removed = EventKind(mvcc.Removed)
	Expired = EventKind(mvcc.Expired)
	// Evicted reports an entry that a limit has cost the cache, and not one that only left memory for disk.
	Evicted = EventKind(mvcc.Evicted)
	// Read is delivered at once, whatever becomes of the transaction. Listening for it makes hits take a lock.
	Read = EventKind(mvcc.Read)
)

// String returns the names of the kinds, joined with |.
func (k EventKind) String() string {
	var names []string
	for bit, name := range [...]string{"Created", "Updated", "Removed", "Expired", "Evicted", "Read"} {
		if k&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, "|")
}

// Event is what happened to an entry.
type Event[K comparable, V any] struct {
	Kind EventKind
	Key  K
	// Value is the value that was stored, read or taken away.
	Value V
	// Old is the value that was replaced or taken away, if the listener asked for old values.
	Old V
	// Remote says that another replica made the change. Values do not travel with it, so both are zero.
	Remote bool
}

// Scope says whose changes a listener hears of, in a cluster.
type Scope uint8

// The scopes.
const (
	// AllScopes is both of the others.
	AllScopes Scope = iota
	// LocalScope is what happens in this process.
	LocalScope
	// RemoteScope is the other replicas' commits: Created, Updated or Removed for each key as its writer saw
	// it, and Removed for each entry that an invalidated tag takes from this replica. They are handled in the
	// background, dropped if the queue is full, and missed if the replica falls so far behind that it drops
	// all it holds. Those that arrive together are in no order.
	RemoteScope
)

func (s Scope) kinds(wanted EventKind) (kinds mvcc.EventKind) {
	if s != RemoteScope {
		kinds |= mvcc.EventKind(wanted)
	}
	if s != LocalScope {
		kinds |= mvcc.Remotely(mvcc.EventKind(wanted))
	}
	return kinds
}

// Listener hears of a cache's events: each once, one at a time, and in commit order for each key.
//
// When its queue is full, the calls that add to it wait after their commit. If it then spends
// ManagerConfig.LockWait on one event, they stop waiting, and events that do not fit are dropped and counted
// in Stats.DroppedEvents until it has caught up.
type Listener[K comparable, V any] struct {
	// Handle gets a context that carries no transaction, and may call the cache with it. It cannot change an
	// outcome: a panic is logged.
	Handle func(ctx context.Context, event Event[K, V])
	// Kinds are the events to hear of. Zero means all but Read.
	Kinds EventKind
	// Scope is AllScopes by default.
	Scope Scope
	// Filter passes the events that Handle is to get.
	Filter func(Event[K, V]) bool
	// OldValues fills Event.Old.
	OldValues bool
	// Synchronous has a call's or a commit's events handled before it returns. Otherwise that is done in the
	// background, as it always is for expiry.
	Synchronous bool
	// QueueSize is how many events may wait. The default is 4096.
	QueueSize int
	// DropWhenFull drops the events that do not fit at once, so that nobody waits for room.
	DropWhenFull bool
}

const defaultQueueSize = 4096

// Listen registers a listener until unregister is called, which drops its queue. Neither is part of a
// transaction.
func (c *Cache[K, V]) Listen(listener Listener[K, V]) (unregister func(), err error) {
	if listener.Handle == nil || listener.QueueSize < 0 || listener.Scope > RemoteScope {
		return nil, fmt.Errorf("cache %q: a listener needs Handle, a QueueSize of zero or more, and a constant for its Scope", c.name)
	}
	if err := c.table.Err(); err != nil {
		return nil, err
	}
	return c.table.Events.Add(listen.Config[mvcc.Event[K, V]]{
		Kinds:        listener.Scope.kinds(cmp.Or(listener.Kinds, Created|Updated|Removed|Expired|Evicted)),
		Synchronous:  listener.Synchronous,
		Room:         cmp.Or(listener.QueueSize, defaultQueueSize),
		DropWhenFull: listener.DropWhenFull,
		Handle: func(ctx context.Context, stored mvcc.Event[K, V]) {
			event, err := c.copyEvent(stored, listener.OldValues)
			if err != nil {
				c.table.Events.Logger.ErrorContext(ctx, "an event is lost", "error", err)
			} else if listener.Filter == nil || listener.Filter(event) {
				listener.Handle(ctx, event)
			}
		},
	}), nil
}

// OnInvalidate calls handle with the tags of each transaction that invalidates some, whether or not any entry
// had them, until unregister is called. That is the place to purge a cache outside the process. It runs as a
// synchronous [Listener] does, and also when the outcome is unknown. It hears of the other replicas'
// invalidations too, as [RemoteScope] describes.
func (m *Manager) OnInvalidate(handle func(ctx context.Context, tags []string)) (unregister func()) {
	return m.engine.Invalidations.Add(listen.Config[[]string]{
		Kinds: mvcc.Invalidated, Synchronous: true, Room: defaultQueueSize,
		Handle: func(ctx context.Context, tags []string) { handle(ctx, slices.Clone(tags)) },
	})
}

func (c *Cache[K, V]) copyEvent(stored mvcc.Event[K, V], withOld bool) (event Event[K, V], err error) {
	event.Kind, event.Key, event.Remote = EventKind(stored.Kind), stored.Key, stored.Remote
	if event.Remote {
		return event, nil
	}
	event.Value, err = c.values.copy(stored.Value)
	if err == nil && withOld && event.Kind&(Created|Read) == 0 {
		event.Old, err = c.values.copy(stored.Old)
	}
	return event, err
}
