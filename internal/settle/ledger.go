package settle

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
)

// Ledger keeps track of the node's commit records in one database.
//
// A record is open from before it is sent until its job concludes, and then finished, with a mark in the
// log. Trim deletes the finished ones below the oldest open one, and moves the database's watermark
// there. A record that is known to exist and cannot finish soon is parked: the watermark passes it.
//
// So every record that ever committed is either above the watermark and present, or below it. A database
// in which that is not so has lost commits.
type Ledger struct {
	node     *Node
	resource *Resource
	firstSeq uint64 // records below it are from earlier runs
	// incarnation is set for a diskless replica's records, which its peers may delete.
	incarnation *txid.Node

	active   atomic.Bool   // in this run
	starting chan struct{} // a mutex that a context can give up on

	stateMu  sync.Mutex // held across the write of state
	state    logstore.DatabaseState
	enrolled bool // the log has a state

	mu       sync.Mutex
	open     map[uint64]struct{}
	parked   map[uint64]struct{}
	finished []uint64
}

func newLedger(n *Node, r *Resource, state logstore.DatabaseState, enrolled bool) *Ledger {
	return &Ledger{
		node: n, resource: r, firstSeq: n.lastSeq() + 1, state: state, enrolled: enrolled,
		starting: make(chan struct{}, 1), open: map[uint64]struct{}{}, parked: map[uint64]struct{}{},
	}
}

// Owner returns the key under which the database keeps the records.
func (l *Ledger) Owner() string {
	if l.incarnation != nil {
		return l.incarnation.String()
	}
	return l.node.Run.Owner()
}

// Activate makes the database fit to decide transactions: it has the tables and a watermark, and the log
// knows that no branch may be presumed aborted without asking it.
func (l *Ledger) Activate(ctx context.Context) error {
	if l.active.Load() {
		return nil
	}
	select {
	case l.starting <- struct{}{}:
		defer func() { <-l.starting }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if l.active.Load() {
		return nil
	}
	// Enrolling again would hide that the database has lost its watermark.
	if _, enrolled := l.snapshot(); !enrolled {
		if err := l.resource.Database.Enroll(ctx, l.node.Run); err != nil {
			return err
		}
	}
	if err := l.save(true, func(state *logstore.DatabaseState, _ *logstore.Batch) { state.Active = true }); err != nil {
		return err
	}
	l.active.Store(true)
	return nil
}

// Deactivate ends the database's service, if it holds no record that anyone could need. No transaction
// may be running.
func (l *Ledger) Deactivate(ctx context.Context) error {
	state, _ := l.snapshot()
	if !state.Active {
		return nil
	}
	if err := l.Trim(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	idle := len(l.open)+len(l.parked)+len(l.finished) == 0
	l.mu.Unlock()
	switch {
	case !idle:
		return nil
	case l.node.Run.Anonymous:
		return l.resource.Database.Retire(ctx, l.Owner())
	}
	return l.save(false, func(state *logstore.DatabaseState, _ *logstore.Batch) { state.Active = false })
}

// Begin opens a record, and returns its number.
func (l *Ledger) Begin() (uint64, error) {
	l.mu.Lock() // so that Trim cannot see a number as given out and not yet open
	defer l.mu.Unlock()
	seq, err := l.node.NextSeq()
	if err == nil {
		l.open[seq] = struct{}{}
	}
	return seq, err
}

// Park lets the watermark pass the record of a job that has committed and has not concluded.
func (l *Ledger) Park(j *Job) {
	if j.Outcome != participant.Committed || j.Concluded {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, j.Seq)
	l.parked[j.Seq] = struct{}{}
}

// finish closes a record. If it committed, its mark has been written.
func (l *Ledger) finish(seq uint64, committed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, seq)
	delete(l.parked, seq)
	if committed {
		l.finished = append(l.finished, seq)
	}
}

// forget stops tracking finished records that the database no longer has. They are in order.
func (l *Ledger) forget(seqs []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.finished = slices.DeleteFunc(l.finished, func(seq uint64) bool { return contains(seqs, seq) })
}

func contains(sorted []uint64, seq uint64) bool {
	_, found := slices.BinarySearch(sorted, seq)
	return found
}

func (l *Ledger) snapshot() (state logstore.DatabaseState, enrolled bool) {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	return l.state, l.enrolled
}

// save changes the state, along with whatever change adds to the batch, which is nil without a log.
func (l *Ledger) save(sync bool, change func(*logstore.DatabaseState, *logstore.Batch)) error {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	next := l.state
	if l.node.Store == nil {
		change(&next, nil)
	}
	err := l.node.write(sync, func(batch *logstore.Batch) {
		change(&next, batch)
		batch.PutDatabase(l.resource.Name, next)
	})
	if err == nil {
		l.state, l.enrolled = next, true
	}
	return err
}
