package mvcc

import (
	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
)

// upkeep is a batch of work that changes no key: fills, and the disk's expiry and eviction. It takes the
// locks that a commit would, which orders it against commits on disk, but it never waits for one.
type upkeep[K comparable, V any] struct {
	era    *era[K, V]
	owner  lock.Owner
	locked []held[K, V]
	tags   []string
	set    logstore.WriteSet
	sync   bool
	steps  []upkeepStep[K, V]
	shared []change.Shared // the fills that were kept, and are for the other replicas too
}

// upkeepStep is what to do in memory, under the shard's mutex, once the disk has been written.
type upkeepStep[K comparable, V any] struct {
	entry *entry[K, V]
	do    func(*shard[K, V])
}

// beginUpkeep returns nil if the table is busy or closed. Otherwise finish must follow.
func (t *Table[K, V]) beginUpkeep() *upkeep[K, V] {
	if t.engine.enter() != nil {
		return nil
	}
	u := new(upkeep[K, V])
	err := t.gate.acquire(waiter{}, &u.owner, lock.WritePart)
	if u.era = t.era.Load(); err != nil || t.closed.Load() {
		t.gate.release(&u.owner)
		t.engine.leave()
		return nil
	}
	return u
}

// take locks a key and reads it into memory. It returns a nil entry if that would need a wait.
func (u *upkeep[K, V]) take(key K) (e *entry[K, V], head *version[V], touched Stamp) {
	r := u.era
	s := r.lockShard(r.table.hash(key))
	defer s.mu.Unlock()
	e, err := r.lockKeyLocked(waiter{}, &u.owner, s, key, lock.Write)
	if err != nil {
		return nil, nil, 0
	}
	u.locked = append(u.locked, held[K, V]{r, e})
	if r.table.shelf != nil && r.faultLocked(waiter{}, s, e) != nil {
		return nil, nil, 0
	}
	return e, e.head.Load(), r.touchedLocked(s, e)
}

func (u *upkeep[K, V]) takeTags(tags []string) bool {
	for _, tag := range tags {
		if u.era.table.engine.tags.acquire(waiter{}, &u.owner, tag, lock.WritePart) != nil {
			return false
		}
		u.tags = append(u.tags, tag)
	}
	return true
}

// store adds the replacement of a key's record to the batch.
func (u *upkeep[K, V]) store(key K, old *version[V], next draft[V], asOf Stamp) bool {
	t := u.era.table
	if t.shelf == nil || old.stored.Bytes == 0 && next.encoded == nil {
		return true
	}
	if t.Durable && old.stored.Bytes > 0 && len(old.tags) > 0 {
		// An invalidation will no longer find the old record, so a crash must not bring it back.
		if !u.takeTags(old.tags) {
			return false
		}
		u.sync = true
	}
	return u.era.store(waiter{}, &u.set, key, old, next, asOf) == nil
}

func (u *upkeep[K, V]) then(e *entry[K, V], do func(*shard[K, V])) {
	u.steps = append(u.steps, upkeepStep[K, V]{e, do})
}

// finish writes the batch and releases the locks. The caller evicts and runs the listeners.
func (u *upkeep[K, V]) finish() (err error) {
	r, t := u.era, u.era.table
	err = u.write()
	for i := 0; i < len(u.steps) && err == nil; i++ {
		s := r.lockShard(t.hash(u.steps[i].entry.key))
		u.steps[i].do(s)
		s.mu.Unlock()
	}
	if err == nil {
		err = u.write() // what the steps took back
	}
	for _, h := range u.locked {
		h.release(&u.owner)
	}
	for _, tag := range u.tags {
		t.engine.tags.release(&u.owner, tag, 0)
	}
	t.gate.release(&u.owner)
	t.engine.leave()
	return err
}

func (u *upkeep[K, V]) write() error {
	set := u.set
	if u.set = nil; len(set) == 0 {
		return nil
	}
	return u.era.table.engine.area.Write(set, u.sync)
}

// fill is a loaded value that is offered to the table.
type fill[K comparable, V any] struct {
	key K
	load[V]
}

// upkeepBatch and upkeepBytes bound one batch, and so the time for which it holds its locks.
const (
	upkeepBatch = 256
	upkeepBytes = 4 << 20
)

// keep stores the fills that no commit has overtaken. The caller evicts and runs the listeners.
func (t *Table[K, V]) keep(fills []fill[K, V]) {
	var shared []*change.Shared
	replica := t.engine.replica.Load()
	if replica != nil {
		for i := range fills {
			shared = append(shared, t.sharedFill(&fills[i])) // before any lock, since a codec may run
		}
	}
	for next := 0; next < len(fills) && !t.engine.Local.Unsettled(); {
		var basis change.Basis
		if replica != nil {
			basis.Position = replica.link.Position()
		}
		u := t.beginUpkeep()
		if u == nil {
			return
		}
		for ; next < len(fills) && len(u.locked) < upkeepBatch && len(u.set) < upkeepBytes; next++ {
			if replica == nil {
				u.offer(fills[next], nil)
			} else {
				u.offer(fills[next], shared[next])
			}
		}
		basis.Stamp = uint64(participant.Now()) // under the locks, so between the keys' commits
		if u.finish() != nil {
			return // the log reports it
		}
		if len(u.shared) > 0 {
			replica.link.Share(basis, u.shared)
		}
	}
}

func (u *upkeep[K, V]) offer(f fill[K, V], shared *change.Shared) {
	r, t := u.era, u.era.table
	e, old, touched := u.take(f.key)
	if e == nil || touched > f.since || !u.takeTags(f.tags()) || t.engine.tags.touchedSince(f.tags(), f.since, false) {
		return
	}
	if t.changedRemotely(f.key, f.tags()) || t.suspects.touched(f.key, participant.Now()) > f.since {
		return
	}
	if t.live(old) && (!f.replaces || old.stamp > f.since) {
		return
	}
	next := &version[V]{traits: absentTraits}
	if f.version != nil {
		next.value, next.traits = f.version.value, f.version.traits
		t.startClocks(next)
	}
	if !u.store(f.key, old, f.draft, f.since) {
		return
	}
	u.then(e, func(s *shard[K, V]) {
		next.stamp, next.touched = participant.Tick(), s.keyTouchedLocked(e)
		r.account(old, next)
		switch {
		case r.touchedLocked(s, e) <= f.since:
			t.announce(f.key, e.head.Load(), next)
			if shared != nil {
				u.shared = append(u.shared, *shared)
			}
		case u.store(f.key, next, draft[V]{}, 0): // defeated while the disk was being written
			r.account(next, nil)
			next = &version[V]{traits: absentTraits, stamp: next.stamp, touched: next.touched}
		default:
			next = &version[V]{traits: unreadTraits, stamp: next.stamp, touched: next.touched}
		}
		r.replaceLocked(s, e, next)
	})
}
