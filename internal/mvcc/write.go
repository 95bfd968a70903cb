package mvcc

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// Apply makes changes, to distinct keys, that do not depend on what is there.
func (t *Table[K, V]) Apply(ctx context.Context, b *Branch, changes ...Change[K, V]) error {
	if b == nil && len(changes) == 1 {
		if _, done := t.applyAtOnce(ctx, &changes[0]); done {
			return nil
		}
	}
	if b != nil && t.Write == nil {
		defer participant.BeginWrite(ctx, b.tx).End()
		t.noteStore(ctx)
		return t.buffer(b, changes, nil)
	}
	kept := slices.Clone(changes) // so that the paths above need not allocate them
	return t.change(ctx, b, func(_ context.Context, b *Branch) ([]Change[K, V], error) { return kept, t.buffer(b, kept, nil) })
}

// applyAtOnce commits a change under its shard's mutex alone, if there is nothing to wait for.
func (t *Table[K, V]) applyAtOnce(ctx context.Context, change *Change[K, V]) (existed, done bool) {
	next := change.draft.version
	if t.shelf != nil || t.Write != nil || t.rules.ReadsUncommitted || len(change.draft.tags()) > 0 ||
		t.Loads && t.engine.Local.Unsettled() || t.engine.Replicated() {
		return false, false
	}
	r := t.era.Load()
	s := r.lockShard(t.hash(change.Key))
	if r.barred.Load() != 0 {
		s.mu.Unlock()
		return false, false
	}
	e := r.entryLocked(change.Key)
	if e.pinnedLocked() {
		s.mu.Unlock()
		return false, false
	}
	if next == nil {
		next = &version[V]{traits: absentTraits}
	} else {
		t.startClocks(next)
	}
	next.stamp = participant.Tick()
	next.touched = next.stamp
	existed = r.publishLocked(s, e, e.head.Load(), next)
	r.settleLocked(s, e)
	s.mu.Unlock()
	r.evict()
	if t.Events.Wants(changeEvents) {
		t.Events.Flush(ctx)
	}
	return existed, true
}

// publishLocked makes a committed change to the key whose version was old. The caller must settle e.
func (r *era[K, V]) publishLocked(s *shard[K, V], e *entry[K, V], old, next *version[V]) (existed bool) {
	t := r.table
	r.replaceLocked(s, e, next)
	s.changed = max(s.changed, next.stamp)
	existed = t.announce(e.key, old, next)
	if next.kind == present {
		t.stats.add(puts, 1)
	} else if existed {
		t.stats.add(removals, 1)
	}
	return existed
}

// change runs work, which buffers changes and returns them, and passes those to the writer.
func (t *Table[K, V]) change(ctx context.Context, b *Branch, work func(context.Context, *Branch) ([]Change[K, V], error)) (err error) {
	var changes []Change[K, V]
	if b == nil {
		var last lastStep
		if t.Write != nil {
			last.run = func(ctx context.Context) error { return t.callWriterAlone(ctx, changes) }
			last.runInCluster = func(ctx context.Context, b *Branch) error { return t.callWriterInside(ctx, b, math.MaxUint64, changes) }
		}
		return t.engine.alone(t.callbackContext(ctx), func(ctx context.Context, b *Branch) (err error) {
			changes, err = work(ctx, b)
			return err
		}, last)
	}
	defer participant.BeginWrite(ctx, b.tx).End()
	if t.Write == nil {
		t.noteStore(ctx)
		_, err = work(ctx, b)
		return err
	}
	if err := b.lockForWork(false); err != nil {
		return t.fail(err)
	}
	b.writing++
	since := b.nextSeqLocked()
	b.mu.Unlock()
	var failure error
	defer func() { b.endWriting(failure) }()
	if changes, err = work(ctx, b); err != nil {
		return err
	}
	failure = errWriterPanicked
	failure = t.callWriterInside(t.callbackContext(ctx), b, since, changes)
	return failure
}

// noteStore tells another table's writer, if that is the caller, that a rollback will undo its work.
func (t *Table[K, V]) noteStore(ctx context.Context) {
	if t.Durable && !t.LocalOnly {
		participant.NoteStore(ctx)
	}
}

func (b *Branch) endWriting(failure error) {
	if failure != nil {
		b.tx.SetRollbackOnly(failure)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.writing--
	b.progress.failure = cmp.Or(b.progress.failure, failure)
}

func (t *Table[K, V]) callbackContext(ctx context.Context) context.Context {
	if t.LocalOnly {
		return xa.NewContext(ctx, nil)
	}
	return ctx
}

// premise is what a change was decided on.
type premise struct {
	basis  Stamp
	found  *traits // nil without a value
	ownSeq uint64
	blind  bool
}

// errRaced says that another goroutine in the same transaction changed a key in the meantime.
var errRaced = errors.New("raced")

// buffer records all the changes or none. Premises is nil, or has one for each.
func (t *Table[K, V]) buffer(b *Branch, changes []Change[K, V], premises []premise) error {
	if err := t.Err(); err != nil || len(changes) == 0 {
		return err
	}
	if err := b.lockForWork(true); err != nil {
		return t.fail(err)
	}
	defer b.mu.Unlock()
	p, mark := t.joinLocked(b), b.markLocked()
	added, storedBytes := 0, 0
	for i := range changes {
		if premises != nil {
			if _, seq := p.pending(changes[i].Key); seq != premises[i].ownSeq {
				return errRaced
			}
		}
		storedBytes += len(changes[i].draft.encoded)
		if n := p.writes.find(changes[i].Key); n == nil {
			added++
		} else {
			storedBytes -= len(n.item.encoded)
		}
	}
	if err := b.reserveLocked(added, storedBytes); err != nil {
		return t.fail(err)
	}
	for i := range changes {
		w := write[V]{draft: changes[i].draft, buffered: participant.Now()}
		if n := p.writes.find(changes[i].Key); n != nil {
			w.basis, w.found, w.conditional = n.item.basis, n.item.found, n.item.conditional
		}
		if premises != nil {
			if w.conditional = w.conditional || !premises[i].blind; w.basis == 0 {
				w.basis, w.found = premises[i].basis, premises[i].found
			}
		}
		p.writes.set(changes[i].Key, w, b.nextSeqLocked(), mark)
	}
	if t.rules.ReadsUncommitted {
		b.showDirtyLocked()
	}
	return nil
}

// Verdict is what an operation makes of the value that it found.
type Verdict[K comparable, V any] struct {
	Use     Use
	Changes bool
	Change  Change[K, V]
	// Blind says that the change stands whatever happens to the key before the commit.
	Blind bool
}

// Modify reads each of the distinct keys, and makes the changes that decide asks for. If another goroutine
// of the transaction changes one of them meanwhile, it starts again.
func (t *Table[K, V]) Modify(ctx context.Context, b *Branch, keys []K, decide func(key K, old V, found bool) (Verdict[K, V], error)) error {
	if b != nil {
		if err := t.CatchUp(ctx, b, keys); err != nil {
			return err
		}
	}
	return t.modify(ctx, b, keys, t.Lock, decide)
}

// modify calls lock first, for a call that commits by itself.
func (t *Table[K, V]) modify(ctx context.Context, b *Branch, keys []K, lock func(context.Context, *Branch, []K) error,
	decide func(K, V, bool) (Verdict[K, V], error),
) error {
	defer t.flushReads(ctx)
	alone := b == nil
	return t.change(ctx, b, func(ctx context.Context, b *Branch) ([]Change[K, V], error) {
		if alone {
			if err := lock(ctx, b, keys); err != nil {
				return nil, err
			}
			b.began = participant.Now() // nothing was read before the wait
		}
		for {
			changes, err := t.modifyOnce(ctx, b, keys, decide)
			if !errors.Is(err, errRaced) {
				return changes, err
			}
		}
	})
}

func (t *Table[K, V]) modifyOnce(ctx context.Context, b *Branch, keys []K, decide func(K, V, bool) (Verdict[K, V], error)) ([]Change[K, V], error) {
	type reading struct {
		seen sighting[K, V]
		use  Use
	}
	var changes []Change[K, V]
	premises, readings := make([]premise, 0, 2), make([]reading, 0, 2)
	for _, key := range keys {
		seen, err := t.look(ctx, b, key, false)
		if err != nil {
			return nil, err
		}
		old, found := seen.value()
		verdict, err := decide(key, old, found)
		if err != nil {
			return nil, err
		}
		if verdict.Blind || t.rules.ValidatesWrites {
			seen.basis = 0
		}
		readings = append(readings, reading{seen, verdict.Use})
		if verdict.Changes {
			decided := premise{basis: seen.basis, ownSeq: seen.ownSeq, blind: verdict.Blind}
			if found && seen.basis != 0 {
				decided.found = seen.version.traits
			}
			changes, premises = append(changes, verdict.Change), append(premises, decided)
		}
	}
	if err := t.buffer(b, changes, premises); err != nil {
		return nil, err
	}
	for i := range readings {
		t.use(keys[i], &readings[i].seen, readings[i].use)
	}
	return changes, nil
}

// Remove removes a key, and reports whether it had a value.
func (t *Table[K, V]) Remove(ctx context.Context, b *Branch, key K) (existed bool, err error) {
	removal := Change[K, V]{Key: key, Remove: true}
	if b == nil {
		if existed, done := t.applyAtOnce(ctx, &removal); done {
			return existed, nil
		}
	}
	var had bool
	err = t.modify(ctx, b, []K{key}, t.lockToRemove, func(key K, _ V, found bool) (Verdict[K, V], error) {
		had = found
		return Verdict[K, V]{Changes: true, Change: Change[K, V]{Key: key, Remove: true}, Blind: true}, nil
	})
	return had && err == nil, err
}

// Clear removes every entry. With announced, the writer, the listeners and the statistics hear of each.
func (t *Table[K, V]) Clear(ctx context.Context, b *Branch, announced bool) error {
	return t.change(ctx, b, func(ctx context.Context, b *Branch) (removals []Change[K, V], err error) {
		if announced && t.Write != nil {
			err = t.each(ctx, b, 0, false, func(key K, _ V) bool {
				removals = append(removals, Change[K, V]{Key: key, Remove: true})
				return true
			})
		}
		if err = cmp.Or(err, t.Err()); err != nil {
			return nil, err
		}
		if err := b.lockForWork(true); err != nil {
			return nil, t.fail(err)
		}
		defer b.mu.Unlock()
		if err := b.reserveLocked(1, 0); err != nil {
			return nil, t.fail(err)
		}
		p := t.joinLocked(b)
		p.clearings = append(p.clearings, clearing{b.nextSeqLocked(), announced})
		if t.rules.ReadsUncommitted {
			b.showDirtyLocked()
		}
		return removals, nil
	})
}

// Lock gives b the sole right to change the keys, until it ends.
func (t *Table[K, V]) Lock(ctx context.Context, b *Branch, keys []K) error {
	r := t.engine.replica.Load()
	if r == nil {
		return t.lockHere(ctx, b, keys)
	}
	if err := t.lockEverywhere(ctx, r, b, keys); err != nil {
		return t.fail(err)
	}
	err := t.lockHere(ctx, b, keys)
	if err == nil {
		t.noteLocked(b, keys)
	}
	return err
}

// lockToRemove first takes the connection that a cluster's commit needs. Those who have the others may be
// waiting for the keys.
func (t *Table[K, V]) lockToRemove(ctx context.Context, b *Branch, keys []K) error {
	if r := t.engine.replica.Load(); r != nil && b.tx != nil {
		if _, err := r.reserve(ctx, nil); err != nil {
			return t.fail(err)
		}
	}
	return t.lockHere(ctx, b, keys)
}

func (t *Table[K, V]) lockHere(ctx context.Context, b *Branch, keys []K) error {
	if err := t.Err(); err != nil || len(keys) == 0 {
		return err
	}
	claims := make([]claim[K, V], len(keys))
	for i, key := range keys {
		claims[i] = claim[K, V]{key: key, hash: t.hash(key)}
	}
	sortClaims(claims)
	if err := t.lock(t.writer(ctx, b), claims); err != nil {
		return t.fail(err)
	}
	return nil
}

func (t *Table[K, V]) lock(w waiter, claims []claim[K, V]) (err error) {
	b := w.branch
	if err := b.lockForWork(false); err != nil {
		return err
	}
	p := t.joinLocked(b)
	p.lent = true
	var since Stamp
	if t.rules.ValidatesWrites && b.hasSnapshot {
		since = b.snapshot.stamp
	}
	b.mu.Unlock()
	if err := t.gate.acquire(w, &b.owner, lock.WritePart); err != nil {
		return err
	}
	var locked []held[K, V]
	defer func() { err = cmp.Or(err, p.adopt(locked)) }()
	r := t.era.Load()
	for _, c := range claims {
		s := r.lockShard(c.hash)
		e, err := r.lockKeyLocked(w, &b.owner, s, c.key, lock.Write)
		if err == nil {
			locked = append(locked, held[K, V]{r, e})
			err = r.validateLocked(e, since) // the snapshot would otherwise hide what the lock protects
		}
		s.mu.Unlock()
		if err != nil {
			return err
		}
	}
	return nil
}

// adopt has Finish release the gate and the locks. If it is too late for that, it releases them itself.
func (p *part[K, V]) adopt(locked []held[K, V]) error {
	b := p.branch
	b.mu.Lock()
	late := b.state == finished
	if !late {
		p.locked, p.hasGate = append(p.locked, locked...), true
	}
	b.mu.Unlock()
	if !late {
		return nil
	}
	<-b.finished() // the same locks may be guarding what it publishes
	for _, h := range locked {
		h.release(&b.owner)
	}
	p.table.gate.release(&b.owner)
	return b.endedErr()
}

// lockKeyLocked locks a key. The shard's mutex is released while it waits.
func (r *era[K, V]) lockKeyLocked(w waiter, owner *lock.Owner, s *shard[K, V], key K, mode lock.Mode) (*entry[K, V], error) {
	e := r.entryLocked(key)
	c := s.controlLocked(e)
	c.pins++
	err := w.acquire(&s.mu, &c.lock, owner, mode)
	c.pins--
	if err != nil {
		r.settleLocked(s, e)
	}
	return e, err
}

// unlockKeyLocked does nothing if the owner has let go already.
func (r *era[K, V]) unlockKeyLocked(owner *lock.Owner, s *shard[K, V], e *entry[K, V]) {
	if c := e.control.Load(); c != nil {
		c.lock.Release(owner)
		r.settleLocked(s, e)
	}
}

func (h held[K, V]) release(owner *lock.Owner) {
	s := h.era.lockShard(h.era.table.hash(h.entry.key))
	defer s.mu.Unlock()
	h.era.unlockKeyLocked(owner, s, h.entry)
}
