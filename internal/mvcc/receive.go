package mvcc

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
)

const (
	// maxBacklog is how many changes may wait for their locks. Past it, every table is cleared instead.
	maxBacklog = 4096
	// A change that has met a lock queues for it, for this long at a time. It holds up the writers behind
	// it, so after a wait in vain it pauses.
	removalPatience = 250 * time.Millisecond
	removalPause    = time.Second
)

// Arrival is a record from another replica.
type Arrival struct {
	change.Record
	// Transaction is set if the record comes twice: with Held, and again once all its databases have
	// committed. The first may be missed.
	Transaction string
	Held        bool
}

// Receive takes in records, all at once. With reset, any entry may have changed as well, and only those
// among the arrivals are held. It never waits for a lock. Calls must not overlap.
func (r *Replica) Receive(arrivals []Arrival, reset bool) {
	if len(arrivals) > 0 || reset {
		r.veilArrivals(arrivals, reset)
		r.tellListeners(arrivals)
	}
	r.hurrying.Lock()
	defer r.hurrying.Unlock()
	if r.removeBacklog(0) > 0 {
		r.patient.soon(0)
	}
}

func (r *Replica) veilArrivals(arrivals []Arrival, reset bool) {
	items := make(change.Set, len(arrivals))
	for _, arrival := range arrivals {
		items.Add(arrival.Record)
	}
	oldest := r.engine.history.oldest(r.engine.Local.Oldest())

	r.mu.Lock()
	defer r.mu.Unlock()
	if reset {
		clear(r.held)
		maps.Copy(items, r.everything())
	}
	for _, arrival := range arrivals {
		if arrival.Held {
			r.held[arrival.Transaction] = change.Set{}
			r.held[arrival.Transaction].Add(arrival.Record)
		} else if r.held[arrival.Transaction] != nil {
			delete(r.held, arrival.Transaction)
			r.releasedAt.Store(uint64(participant.Tick()))
		}
	}
	stamp := participant.Tick()
	for item := range items {
		r.backlog[item] = stamp
	}
	r.recent.Store(r.recent.Load().with(receipt{stamp, items}, oldest))
	r.drawVeilLocked()
}

func (r *Replica) everything() change.Set {
	items := change.Set{}
	for _, t := range r.engine.allTables() {
		items[change.Item{Kind: change.WholeCache, Cache: t.describe().name}] = struct{}{}
	}
	return items
}

func (r *Replica) backlogSize() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.backlog)
}

// hurry has a short backlog tried now, for a caller that would otherwise meet its veil.
func (r *Replica) hurry() {
	const short = 16
	if v := r.veil.Load(); v != nil && len(v.pending) > 0 && len(v.pending) <= short && r.hurrying.TryLock() {
		defer r.hurrying.Unlock()
		r.removeBacklog(0)
	}
}

func (r *Replica) removePatiently() {
	if r.removeBacklog(removalPatience) > 0 {
		r.patient.notBefore(removalPause)
	}
}

// removeBacklog removes what it can, and returns how many items it could not.
func (r *Replica) removeBacklog(patience time.Duration) (failed int) {
	r.mu.Lock()
	arrived := maps.Clone(r.backlog)
	r.mu.Unlock()
	if len(arrived) == 0 {
		return 0
	}
	items := slices.Collect(maps.Keys(arrived))
	if patience == 0 && r.remove(items, 0) {
		r.lift(items, arrived)
		return 0
	}
	slices.SortFunc(items, func(a, b change.Item) int { return cmp.Compare(a.Kind, b.Kind) })
	var removed []change.Item
	for i := 0; i < len(items) && !r.left.Load(); i++ {
		switch item := items[i : i+1]; {
		case !r.remove(item, patience):
			failed++
		case patience > 0:
			r.lift(item, arrived)
		default:
			removed = append(removed, items[i])
		}
	}
	r.lift(removed, arrived)
	return failed
}

// lift takes removed items from behind the veil, unless they have arrived again.
func (r *Replica) lift(removed []change.Item, arrived map[change.Item]Stamp) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, item := range removed {
		if r.backlog[item] == arrived[item] {
			delete(r.backlog, item)
		}
	}
	switch {
	case len(r.backlog) == 0:
		r.backlog = map[change.Item]Stamp{} // a map never shrinks, and each poll would copy its room
	case len(r.backlog) > maxBacklog:
		r.backlog = map[change.Item]Stamp{}
		for item := range r.everything() {
			r.backlog[item] = participant.Tick()
		}
	}
	r.drawVeilLocked()
}

// remove commits the removal of the items in a branch of its own. Any failure is a lock, an unsettled log
// or one that reports its own trouble, and leaves them veiled.
func (r *Replica) remove(items []change.Item, patience time.Duration) (done bool) {
	e := r.engine
	b := e.newBranch(nil, endOfTime)
	b.remote = true
	w := waiter{ctx: e.ctx, engine: e, branch: b, patience: patience}
	// A table that replaced a dormant one meanwhile would read the disk before the removal has reached it.
	if slices.ContainsFunc(items, e.isForDormant) {
		if e.catalog.acquire(w, &b.owner, lock.Read) != nil {
			b.Finish(participant.RolledBack)
			return false
		}
		defer e.catalog.release(&b.owner)
	}
	tables := e.allTables()
	for _, item := range items {
		b.progress.writes++
		if item.Kind == change.Tag {
			b.invalidated.set(item.Name, struct{}{}, b.nextSeqLocked(), 0)
		} else if t := tableNamed(tables, item.Cache); t != nil {
			t.bufferRemoval(b, item)
		}
	}
	writes, err := b.prepare(w)
	if err == nil && len(writes.Set) > 0 {
		err = e.area.Write(writes.Set, false)
	}
	if err != nil {
		b.Finish(participant.RolledBack)
		return false
	}
	b.Finish(participant.Committed)
	for _, t := range tables {
		t.kickListeners()
	}
	return true
}

func (e *Engine) isForDormant(item change.Item) bool {
	t := tableNamed(e.allTables(), item.Cache)
	return t != nil && t.describe().dormant
}

func tableNamed(tables []table, name string) table {
	if i := slices.IndexFunc(tables, func(t table) bool { return t.describe().name == name }); i >= 0 {
		return tables[i]
	}
	return nil
}

// bufferRemoval adds an item to a branch that nobody else has. A key of another type, as a replica of
// another version may send, could stand for any entry.
func (t *Table[K, V]) bufferRemoval(b *Branch, item change.Item) {
	p := t.joinLocked(b)
	if item.Kind == change.Key {
		if key, err := t.Wire.DecodeKey([]byte(item.Name)); err == nil {
			p.writes.set(key, write[V]{}, b.nextSeqLocked(), 0)
			return
		}
	}
	p.clearings = append(p.clearings, clearing{seq: b.nextSeqLocked()})
}

// tellListeners reports the records whose rows are all there. No listener may hold up the stream.
func (r *Replica) tellListeners(arrivals []Arrival) {
	e := r.engine
	tables := e.allTables()
	for _, arrival := range arrivals {
		if arrival.Held {
			continue
		}
		if len(arrival.Tags) > 0 {
			e.Invalidations.Offer(Invalidated, arrival.Tags)
		}
		for i := range arrival.Caches {
			if t := tableNamed(tables, arrival.Caches[i].Name); t != nil {
				t.postRemote(&arrival.Caches[i])
			}
		}
	}
	e.Invalidations.Kick()
}

func (t *Table[K, V]) postRemote(c *change.Cache) {
	for i, kind := range [...]EventKind{Created, Updated, Removed} {
		if !t.Events.Wants(Remotely(kind)) {
			continue
		}
		for _, encoded := range c.Keys()[i] {
			if key, err := t.Wire.DecodeKey([]byte(encoded)); err == nil {
				t.Events.Offer(Remotely(kind), Event[K, V]{Kind: kind, Key: key, Remote: true})
			}
		}
	}
}

func (t *Table[K, V]) kickListeners() { t.Events.Kick() }
