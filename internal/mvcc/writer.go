package mvcc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// A rollback undoes a writer's work only if that was done through a resource of the transaction. Otherwise the
// store may keep what the table discards, so the keys become suspect. A call counts as enlisted if the
// transaction was asked for a resource while it ran. Its keys then keep their values, which may be the only ones
// in reach, unless a loader can bring them back: the writer may have changed another store as well.

// What a table's writer has done in global transactions so far.
const (
	writerUntried int32 = iota
	writerAlwaysEnlisted
	writerNotAlwaysEnlisted
)

// writerCall is a call of the writer whose keys become suspect if it is rolled back.
type writerCall[K comparable] struct {
	keys []K
	// hasEnlisted reports whether it has used a resource so far. It is nil outside a global transaction.
	hasEnlisted func() bool

	// These change under the branch's mutex, and not once it has finished.
	step     uint64 // at which it returned, or zero
	enlisted bool   // or is expected to be, while it runs
	intent   []byte // the key of its record on disk, or nil

	// These change under the mutex of the table's suspects.
	returned, holdsKeys bool
}

var errWriterPanicked = errors.New("a cache's writer panicked")

func (t *Table[K, V]) callWriter(ctx context.Context, changes []Change[K, V]) error {
	if len(changes) == 0 {
		return nil
	}
	if err := t.Write(ctx, changes); err != nil {
		return fmt.Errorf("cache %q: writer: %w", t.name, err)
	}
	return nil
}

// callWriterAlone runs while the keys are guarded, and a failure drops their values. It also makes the keys suspect
// for a moment, so that a put that is under way elsewhere is not kept.
func (t *Table[K, V]) callWriterAlone(ctx context.Context, changes []Change[K, V]) (err error) {
	err = errWriterPanicked
	defer func() {
		if err == nil {
			return
		}
		call := &writerCall[K]{returned: true}
		for i := range changes {
			call.keys = append(call.keys, changes[i].Key)
		}
		t.suspects.add(call, false, nil)
		for _, key := range call.keys {
			t.suspects.clear(key, endOfTime)
		}
	}()
	return t.callWriter(ctx, changes)
}

// callWriterInside passes on the changes that b has buffered since that step.
func (t *Table[K, V]) callWriterInside(ctx context.Context, b *Branch, since uint64, changes []Change[K, V]) (err error) {
	if len(changes) == 0 {
		return nil
	}
	tx, global := xa.FromContext(ctx).(participant.EnlistCounter)
	if global && t.WriteIsTransactional {
		return t.callWriter(ctx, changes)
	}
	expected := global && t.writerHistory.Load() == writerAlwaysEnlisted
	call := &writerCall[K]{keys: make([]K, len(changes)), enlisted: expected}
	for i := range changes {
		call.keys[i] = changes[i].Key
	}
	if t.Durable && !expected {
		if call.intent, err = t.writeIntent(call.keys); err != nil {
			return t.fail(err)
		}
	}
	if global {
		watched, stored := participant.WatchStores(ctx)
		before := tx.Enlistments()
		ctx, call.hasEnlisted = watched, func() bool { return stored.Load() || tx.Enlistments() != before }
	}
	if err := b.lockForWork(false); err != nil {
		return t.fail(errors.Join(err, t.deleteIntents(false, call.intent)))
	}
	p := t.joinLocked(b)
	p.lent, p.calls = true, append(p.calls, call)
	b.mu.Unlock()

	err = errWriterPanicked
	defer func() {
		failed, enlisted := err != nil, global && call.hasEnlisted()
		if enlisted {
			t.writerHistory.CompareAndSwap(writerUntried, writerAlwaysEnlisted)
		} else if global && !failed {
			t.writerHistory.Store(writerNotAlwaysEnlisted)
		}
		// One that always enlists, and has failed before it did, has changed nothing.
		enlisted = enlisted || failed && expected
		intent, logErr := t.reviseIntent(call, enlisted)
		p.endCall(call, since, intent, enlisted, failed || logErr != nil)
		if !failed && logErr != nil {
			err = t.fail(logErr)
		}
	}()
	return t.callWriter(ctx, changes)
}

// reviseIntent returns the intent of a call that has ended. It needs one only if it was not enlisted.
func (t *Table[K, V]) reviseIntent(call *writerCall[K], enlisted bool) ([]byte, error) {
	switch {
	case enlisted:
		return nil, t.deleteIntents(true, call.intent) // a crash must not cost the entries that will commit
	case t.Durable && call.intent == nil:
		return t.writeIntent(call.keys)
	}
	return call.intent, nil
}

func (p *part[K, V]) endCall(call *writerCall[K], since uint64, intent []byte, enlisted, failed bool) {
	t, b := p.table, p.branch
	b.mu.Lock()
	defer b.mu.Unlock()
	undone := failed || b.state == finished || b.rolledBackAt > since
	matters := !enlisted || t.Loads
	t.suspects.endCall(call, undone && matters, !enlisted, intent)
	if b.state == finished {
		return
	}
	p.hasSuspects = p.hasSuspects || undone && matters
	// It moves to the end, so that the calls that have returned are in the order of their steps.
	for i, other := range slices.Backward(p.calls) {
		if other == call {
			p.calls = slices.Delete(p.calls, i, i+1)
			break
		}
	}
	if matters && !undone {
		call.step, call.enlisted, call.intent = b.nextSeqLocked(), enlisted, intent
		p.calls = append(p.calls, call)
	}
}

// undoCalls follows the return to a savepoint. A call that is still running finds out when it ends.
func (p *part[K, V]) undoCalls(mark uint64) {
	for i := len(p.calls) - 1; i >= 0 && (p.calls[i].step == 0 || p.calls[i].step > mark); i-- {
		call := p.calls[i]
		if call.step == 0 {
			continue
		}
		p.table.suspects.add(call, !call.enlisted, call.intent)
		p.calls, p.hasSuspects = slices.Delete(p.calls, i, i+1), true
		for _, key := range call.keys {
			if n := p.writes.find(key); n != nil {
				n.item.draft = draft[V]{} // the store may no longer have what was put before the savepoint
			}
		}
	}
}

// finishCalls comes before the part's locks are released.
func (p *part[K, V]) finishCalls(committed bool) {
	t := p.table
	if !committed {
		for _, call := range p.calls {
			enlisted := call.enlisted || call.step == 0 && call.hasEnlisted != nil && call.hasEnlisted()
			if !enlisted || t.Loads {
				t.suspects.add(call, !enlisted, call.intent)
				p.hasSuspects = true
			}
		}
	} else if t.suspects.hidden.Load() > 0 {
		for n := range p.writes.latest() {
			t.suspects.clear(n.key, n.item.buffered)
		}
	}
}
