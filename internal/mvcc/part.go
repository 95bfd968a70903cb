package mvcc

import (
	"context"

	"github.com/xacache/xacache/internal/logstore"
)

// part is a branch's work on one table. The branch's mutex protects it until Prepare.
type part[K comparable, V any] struct {
	*tableInfo
	table  *Table[K, V]
	branch *Branch

	writes    journal[K, write[V]]
	loads     journal[K, load[V]]
	clearings []clearing
	reads     journal[K, struct{}] // that must be validated
	scanned   bool                 // and so must all other keys
	locked    []held[K, V]         // by LockAll
	lent      bool                 // some call uses it without the branch's mutex, and may outlast the branch
	hasGate   bool
	cluster   *partInCluster[K]

	calls       []*writerCall[K] // that a rollback may not undo
	hasSuspects bool             // one of them has been rolled back, or has failed

	// Prepare and Finish alone use these.
	invalidates bool
	era, fresh  *era[K, V] // the one locked, and the one that replaces it
	bars        bool
	claims      []claim[K, V]
	overflow    logstore.WriteSet
	swept       sweep[K, V]
	loadsTicket ticket // keeps the history by which the loads will be judged

	// Room for a small transaction.
	firstWrites [2]note[K, write[V]]
	firstReads  [2]note[K, struct{}]
	firstClaims [2]claim[K, V]
}

type write[V any] struct {
	draft[V]
	buffered Stamp // before the writer was called
	basis    Stamp // if not zero, a change to the key after this is a conflict
	// found is of the value on which the basis rests, or nil.
	found *traits
	// conditional says that it was decided on what the key had.
	conditional bool
}

// load is a loader's answer that is private to its branch.
type load[V any] struct {
	draft[V]
	since    Stamp // when the load began
	replaces bool
}

type clearing struct {
	seq       uint64
	announced bool // the entries count as removed, one by one
}

// held is an entry whose lock was asked for.
type held[K comparable, V any] struct {
	era   *era[K, V]
	entry *entry[K, V]
}

// partLocked returns b's work on t, or nil.
func (t *Table[K, V]) partLocked(b *Branch) *part[K, V] {
	for _, p := range b.parts {
		if p, ok := p.(*part[K, V]); ok && p.table == t {
			return p
		}
	}
	return nil
}

func (t *Table[K, V]) joinLocked(b *Branch) *part[K, V] {
	p := t.partLocked(b)
	if p == nil {
		if p, _ = t.spareParts.Get().(*part[K, V]); p == nil {
			p = new(part[K, V])
		}
		p.tableInfo, p.table, p.branch = &t.tableInfo, t, b
		p.writes.notes, p.reads.notes, p.claims = p.firstWrites[:0], p.firstReads[:0], p.firstClaims[:0]
		b.addPartLocked(p)
	}
	return p
}

// recycle follows Finish, for a part that needs no follow-up. It is most of what a small transaction allocates.
func (p *part[K, V]) recycle() {
	if t := p.table; !p.lent && !t.engine.Replicated() {
		*p = part[K, V]{}
		t.spareParts.Put(p)
	}
}

func (t *Table[K, V]) joinInvalidation(b *Branch) {
	if t.shelf != nil || t.tagged.Load() {
		t.joinLocked(b).invalidates = true
	}
}

func (p *part[K, V]) rollBack(mark uint64) {
	p.writes.rollBack(mark)
	p.loads.rollBack(mark)
	p.undoCalls(mark)
	for p.clearedAt() > mark {
		p.clearings = p.clearings[:len(p.clearings)-1]
	}
}

func (p *part[K, V]) dropLoads(mark uint64) { p.loads.rollBack(mark) }

// clearedAt returns the step of the latest clearing, or zero.
func (p *part[K, V]) clearedAt() uint64 {
	if len(p.clearings) == 0 {
		return 0
	}
	return p.clearings[len(p.clearings)-1].seq
}

// stands reports whether a value from step seq has survived the branch's clearings and invalidations.
func (p *part[K, V]) stands(d draft[V], seq uint64) bool {
	return seq > p.clearedAt() && !p.branch.invalidatesAfter(d.tags(), seq)
}

// pending returns what the branch has made of a key, and at which step. That is zero if it has done nothing.
func (p *part[K, V]) pending(key K) (v *version[V], seq uint64) {
	n := p.writes.find(key)
	if n == nil {
		return nil, p.clearedAt()
	}
	if p.stands(n.item.draft, n.seq) {
		v = n.item.version
	}
	return v, max(n.seq, p.clearedAt())
}

// ownState is what a branch's own work says of a key.
type ownState[V any] struct {
	decides     bool // its writes leave no need to read the committed state
	version     *version[V]
	seq         uint64
	hasLoad     bool // since that write
	load        load[V]
	invalidates bool
}

// ownStateLocked also records the read, if the table validates those.
func (t *Table[K, V]) ownStateLocked(b *Branch, key K) (own ownState[V]) {
	own.invalidates = len(b.invalidated.notes) > 0
	validated := t.rules.ValidatesReads && b.tx != nil
	p := t.partLocked(b)
	if p == nil {
		if !validated {
			return own
		}
		p = t.joinLocked(b)
	}
	own.version, own.seq = p.pending(key)
	own.decides = own.seq != 0
	if n := p.loads.find(key); n != nil && n.seq > own.seq && p.stands(n.item.draft, n.seq) {
		own.hasLoad, own.load = true, n.item
	}
	if validated && !own.decides && !p.scanned {
		p.reads.set(key, struct{}{}, 1, 0)
	}
	return own
}

func (p *part[K, V]) appendTags(tags []string) []string {
	if p.table.tagged.Load() {
		for n := range p.writes.latest() {
			tags = append(tags, n.item.tags()...)
		}
	}
	return tags
}

// followUp drops the suspect keys, offers the loads of a committed branch to the table, and then runs the listeners.
func (p *part[K, V]) followUp(ctx context.Context) {
	if p.hasSuspects {
		ctx, cancel := context.WithTimeout(ctx, suspectWait)
		defer cancel()
		p.table.dropSuspects(ctx)
	}
	var fills []fill[K, V]
	for n := range p.loads.latest() {
		// Whatever the loader read is as old as the transaction, whose own changes count against it too.
		fills = append(fills, fill[K, V]{n.key, load[V]{n.item.draft, p.branch.start.stamp, n.item.replaces}})
	}
	p.table.keep(fills)
	p.table.engine.history.end(&p.loadsTicket, nil)
	p.table.tidy(ctx)
}
