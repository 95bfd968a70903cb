package mvcc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// maxAnnouncedKeys is how many keys of one table a record lists. Past it the other replicas clear theirs,
// unless that would cost them shared values.
const maxAnnouncedKeys = 10_000

var errNotAnnounced = errors.New("in a cluster a change must commit through package txm, with all its work done before the commit")

// partInCluster is what a part needs only in a cluster.
type partInCluster[K comparable] struct {
	lockedAt map[K]Stamp    // the keys that LockAll has locked in the database too
	missed   map[K]struct{} // those that were read, and had no value here
}

func (p *part[K, V]) inClusterLocked() *partInCluster[K] {
	if p.cluster == nil {
		p.cluster = &partInCluster[K]{lockedAt: map[K]Stamp{}, missed: map[K]struct{}{}}
	}
	return p.cluster
}

// lockStamp returns when LockAll locked a key in the database, or zero.
func (p *part[K, V]) lockStamp(key K) Stamp {
	if p.cluster == nil {
		return 0
	}
	return p.cluster.lockedAt[key]
}

// holdsInDatabaseLocked reports whether that lock is certainly still there. The database gives up those that it
// granted after a savepoint, on a return to it.
func (p *part[K, V]) holdsInDatabaseLocked(key K) bool {
	return p.lockStamp(key) != 0 && p.branch.rolledBackAt == 0
}

// BeforeCommit implements participant.Announcer.
//
// A write that rests on a read is contested. Its key is locked in the database, where every other such
// write of it waits, and then the replica catches up. So Prepare validates against all that has committed.
func (b *Branch) BeforeCommit(ctx context.Context) error {
	if err := b.lockForWork(false); err != nil {
		return err
	}
	changing, parts := b.progress.writes > 0, slices.Clone(b.parts)
	unlocked, contested := change.Set{}, false
	for _, p := range parts {
		contested = p.listContestedLocked(unlocked) || contested
	}
	b.mu.Unlock()
	if !changing {
		return nil
	}

	r := b.engine.replica.Load()
	courier, err := r.reserve(ctx, unlocked)
	if err == nil && contested {
		err = r.syncPastHolders(waiter{ctx: ctx, engine: b.engine, branch: b, patience: b.engine.LockWait}, unlocked)
	}
	for i := 0; i < len(parts) && err == nil && contested; i++ {
		err = parts[i].confirmMisses(ctx, r)
	}
	b.courier = courier
	return err
}

// reserve bounds the wait for the database's locks, as for any other.
func (r *Replica) reserve(ctx context.Context, keys change.Set) (Courier, error) {
	e := r.engine
	if r.left.Load() {
		return nil, fmt.Errorf("cache manager %q is %w: %w", e.Name, ErrClosed, errLeft)
	}
	if len(keys) == 0 {
		return r.link.Reserve(ctx, nil)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, e.LockWait, errImpatient)
	defer cancel()
	courier, err := r.link.Reserve(ctx, keys)
	if err != nil && errors.Is(context.Cause(ctx), errImpatient) {
		err = fmt.Errorf("%w: %w for another replica's lock after %v (ManagerConfig.LockWait)", xa.ErrConflict, errImpatient, e.LockWait)
	}
	return courier, err
}

// syncPastHolders catches up with the earlier writers of keys that are locked in the database. One whose
// change is held has let go of its locks there, and has yet to finish.
func (r *Replica) syncPastHolders(w waiter, keys change.Set) error {
	asked := participant.Now()
	err := awaitChange(w, func() (bool, error) {
		err := r.link.Sync(w.ctx)
		return !r.veil.Load().holdsAny(keys), err
	})
	if err == nil && Stamp(r.releasedAt.Load()) > asked {
		err = r.link.Sync(w.ctx) // the position follows the veil, and must include the release too
	}
	return err
}

// ordersPuts reports whether even a blind put is contested. Two values of unknown order are both dropped,
// which a shared table cannot afford if it has no loader.
func (t *Table[K, V]) ordersPuts() bool { return t.Sharing.Shares() && !t.Loads }

// isValidated reports whether a change to the key of a write would be a conflict.
func (p *part[K, V]) isValidated(n *note[K, write[V]]) bool {
	return n.item.basis != 0 || p.lockStamp(n.key) != 0 || p.table.rules.ValidatesWrites && p.branch.hasSnapshot
}

// listContestedLocked adds the contested keys that are not locked yet, and reports whether any is contested.
func (p *part[K, V]) listContestedLocked(unlocked change.Set) (contested bool) {
	t := p.table
	for n := range p.writes.latest() {
		if !p.isValidated(n) && (n.item.version == nil || !t.ordersPuts()) {
			continue
		}
		contested = true
		if !p.holdsInDatabaseLocked(n.key) {
			unlocked[t.itemOf(n.key)] = struct{}{}
		}
	}
	return contested
}

func (t *Table[K, V]) itemOf(key K) change.Item {
	return change.Item{Kind: change.Key, Cache: t.name, Name: t.wireKey(key)}
}

// noteMiss records that b found no value, which another replica may have shared all the same.
func (t *Table[K, V]) noteMiss(b *Branch, key K) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state == working {
		t.joinLocked(b).inClusterLocked().missed[key] = struct{}{}
	}
}

// confirmMisses fails if a write rests on the absence of a value that the database has.
func (p *part[K, V]) confirmMisses(ctx context.Context, r *Replica) error {
	var keys []string
	p.branch.mu.Lock()
	if p.cluster != nil {
		for key := range p.cluster.missed {
			// After a miss a loader has the last word, except for a conditional write, which never asks it.
			if n := p.writes.find(key); n != nil && p.isValidated(n) && (!p.table.Loads || n.item.conditional) {
				keys = append(keys, p.table.wireKey(key))
			}
		}
	}
	p.branch.mu.Unlock()
	if len(keys) == 0 {
		return nil
	}
	found, err := p.table.pull(ctx, r, keys)
	if err == nil && found > 0 {
		err = errChanged
	}
	if err != nil {
		return p.fail(err)
	}
	return nil
}

// lockEverywhere comes before the local locks. It leaves the keys up to date, and not veiled.
func (t *Table[K, V]) lockEverywhere(ctx context.Context, r *Replica, b *Branch, keys []K) error {
	if _, ours := b.tx.(participant.Transaction); !ours {
		return fmt.Errorf("%w: in a cluster a lock is the database's, and needs a transaction of package txm", errors.ErrUnsupported)
	}
	if err := b.lockForWork(false); err != nil {
		return err
	}
	p, items := t.joinLocked(b), change.Set{}
	keys = slices.DeleteFunc(slices.Clone(keys), p.holdsInDatabaseLocked)
	lockedHere := slices.DeleteFunc(slices.Clone(keys), func(key K) bool { return p.lockStamp(key) == 0 })
	b.mu.Unlock()
	if len(keys) == 0 {
		return nil
	}
	for _, key := range keys {
		items[t.itemOf(key)] = struct{}{}
	}
	if _, err := r.reserve(ctx, items); err != nil {
		return err
	}
	if err := r.link.Sync(ctx); err != nil {
		return err
	}
	if slices.ContainsFunc(lockedHere, func(key K) bool { return t.changedRemotely(key, t.tagsInMemory(key)) }) {
		return errChanged // its veil would not lift before b has ended
	}
	if err := t.awaitUnveiled(t.writer(ctx, b), r, keys); err != nil {
		return err
	}
	t.pullMissing(ctx, r, keys)
	return nil
}

// noteLocked follows the local locks.
func (t *Table[K, V]) noteLocked(b *Branch, keys []K) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state != working {
		return
	}
	lockedAt := t.joinLocked(b).inClusterLocked().lockedAt
	for _, key := range keys {
		if lockedAt[key] == 0 {
			lockedAt[key] = participant.Now()
		}
	}
}

func (t *Table[K, V]) awaitUnveiled(w waiter, r *Replica, keys []K) error {
	return awaitChange(w, func() (bool, error) {
		r.hurry()
		v := r.veil.Load()
		return v == nil || !slices.ContainsFunc(keys, func(key K) bool { return t.veiled(v, key, t.tagsInMemory(key)) }), nil
	})
}

// awaitChange asks, less and less often, whether another replica's change has finished.
func awaitChange(w waiter, finished func() (bool, error)) error {
	deadline := time.Now().Add(w.patience)
	w.patience, w.stats = time.Millisecond, nil
	for {
		if done, err := finished(); done || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%w: %w for another replica's change to finish (ManagerConfig.LockWait)", xa.ErrConflict, errImpatient)
		}
		if err := w.await(nil); !errors.Is(err, errImpatient) {
			return err
		}
		w.patience = min(2*w.patience, 32*time.Millisecond)
	}
}

func (t *Table[K, V]) tagsInMemory(key K) []string {
	if e := t.era.Load().lookup(key); e != nil {
		return e.head.Load().tagsOrNil()
	}
	return nil
}

// news returns what a prepared branch has to tell. Its claims were judged after the replica had received
// all up to position.
func (b *Branch) news(position change.Position) (participant.News, error) {
	if b.courier == nil {
		return nil, fmt.Errorf("cache manager %q: %w", b.engine.Name, errNotAnnounced)
	}
	var record change.Record
	var values []change.Shared
	for n := range b.invalidated.latest() {
		record.Tags = append(record.Tags, n.key)
	}
	for _, p := range b.parts {
		if err := p.report(&record, &values); err != nil {
			return nil, p.describe().fail(err)
		}
	}
	return b.courier(change.Basis{Position: position, Stamp: b.stamp.Load()}, record, values)
}

// report adds a prepared part to a record, and its shared values to values.
func (p *part[K, V]) report(record *change.Record, values *[]change.Shared) error {
	t := p.table
	c := change.Cache{Name: t.name, Cleared: len(p.clearings) > 0}
	if len(p.writes.notes) == 0 && !c.Cleared {
		return nil
	}
	for i := range p.claims {
		claim := &p.claims[i]
		if claim.want != wantWritten {
			continue
		}
		key, next := t.wireKey(claim.key), claim.next.version
		switch {
		case next == nil:
			c.Removed = append(c.Removed, key)
		case t.live(claim.old) && !c.Cleared:
			c.Updated = append(c.Updated, key)
		default:
			c.Created = append(c.Created, key)
		}
		if next != nil && next.sharing.Shares() {
			value, err := t.toShare(key, next)
			if err != nil {
				return err
			}
			*values = append(*values, value)
		}
	}
	if len(c.Created)+len(c.Updated)+len(c.Removed) > maxAnnouncedKeys && !t.Sharing.Shares() {
		c = change.Cache{Name: t.name, Cleared: true}
	}
	record.Caches = append(record.Caches, c)
	return nil
}
