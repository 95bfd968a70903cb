// Package settle carries a transaction from its decision to its end. The committing goroutine and
// recovery run the same code on the same Job, so there is one second phase, however late it comes.
//
// The order that everything here protects:
//
//  1. The decision is durable before any prepared branch commits.
//  2. Every database has committed before a local resource shows a write.
//  3. A write set and the mark that it was applied are one batch, written while its keys are guarded.
//  4. A decision is deleted only once that batch cannot be lost without the deletion being lost too.
package settle

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/internal/txid"
)

// MaxDeferred is how many transactions may wait for recovery before new ones are refused a prepare.
const MaxDeferred = 100_000

// Manager is what recovery needs of the transaction manager.
type Manager interface {
	participant.Manager
	// Live returns a test for the serial numbers of transactions that have not ended as of this call.
	Live() func(serial uint64) bool
}

// Node is what a transaction manager shares with its recovery. The exported fields do not change.
type Node struct {
	Manager   Manager
	Store     *logstore.Store // nil without a log
	Run       txid.Run
	Clean     bool     // the last run left no commit unfinished
	Cluster   *Cluster // nil unless a database has joined one
	Resources map[string]*Resource
	Timeout   time.Duration // of one call to a resource, once nobody waits for it
	Logger    *slog.Logger
	Hook      step.Hook
	Telemetry *telemetry.Recorder

	// Wake tells recovery that a job was deferred.
	Wake chan struct{}

	deadline     atomic.Pointer[deadline] // the latest that Bound made
	wait         wait
	anonymousSeq atomic.Uint64
	backlog      atomic.Int64 // len(deferred)
	// refusal is set for good once the log is known not to match the resources.
	refusal atomic.Pointer[error]

	mu         sync.Mutex
	settled    bool
	locals     []*participant.Local
	deferred   map[txid.ID]*Job
	heuristics map[string]logstore.Heuristic
}

// Load reads what the log knows of the node's resources, and attaches the local ones.
func (n *Node) Load() error {
	n.Wake = make(chan struct{}, 1)
	n.deferred = map[txid.ID]*Job{}
	n.heuristics = map[string]logstore.Heuristic{}
	var states map[string]logstore.DatabaseState
	if n.Store != nil {
		var err error
		if n.heuristics, err = n.Store.Heuristics(); err != nil {
			return err
		}
		if states, err = n.Store.Databases(); err != nil {
			return err
		}
	}
	for _, r := range n.Sorted() {
		if r.Database != nil {
			state, enrolled := states[r.Name]
			r.Ledger = newLedger(n, r, state, enrolled)
		}
		if r.Local != nil {
			n.Attach(r.Local)
		}
	}
	return nil
}

// Sorted returns the configured resources in order of name.
func (n *Node) Sorted() []*Resource {
	resources := make([]*Resource, 0, len(n.Resources))
	for _, name := range slices.Sorted(maps.Keys(n.Resources)) {
		resources = append(resources, n.Resources[name])
	}
	return resources
}

// Attach puts a local resource under the node's care, unless it is already.
func (n *Node) Attach(local *participant.Local) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if slices.Contains(n.locals, local) {
		return
	}
	if n.Store != nil {
		// Before the resource's first commit, which may leave no trace in the log.
		if err := n.Store.Disown(local.Name); err != nil {
			n.refusal.CompareAndSwap(nil, new(fmt.Errorf("the log must be opened again, to drop the stored entries of %q: %w", local.Name, err)))
		}
	}
	n.locals = append(n.locals, local)
	if n.settled {
		local.AttachSettled(n.Manager)
	} else {
		local.Attach(n.Manager)
	}
}

// Settle lets the local resources work freely, since no earlier run can affect them any more.
func (n *Node) Settle() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.Store != nil {
		// Makes the redo durable: a resource's next commit may not touch the log.
		if err := n.Store.Write(true, func(*logstore.Batch) {}); err != nil {
			return err
		}
		if err := n.Store.Settle(); err != nil {
			return err
		}
	}
	for _, local := range n.locals {
		local.Settle(n.Manager)
	}
	n.settled = true
	return nil
}

// Settled reports whether Settle has succeeded.
func (n *Node) Settled() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.settled
}

// Close detaches the local resources and ends the run. Unless it is clean, they wait for the next.
func (n *Node) Close(clean bool) (err error) {
	if n.Cluster != nil {
		n.Cluster.Roster.Detach(n.Bound(context.Background()), n.backlog.Load() == 0 && (clean || n.Store == nil))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, local := range n.locals {
		local.Detach(n.Manager, !clean)
	}
	if n.Store != nil {
		err = n.Store.EndRun(clean)
	}
	return err
}

// NextSeq returns the next number of the log's sequence, or without a log the run's.
func (n *Node) NextSeq() (uint64, error) {
	if n.Store == nil {
		return n.anonymousSeq.Add(1), nil
	}
	return n.Store.NextSeq()
}

func (n *Node) lastSeq() uint64 {
	if n.Store == nil {
		return n.anonymousSeq.Load()
	}
	return n.Store.LastSeq()
}

// write is Store.Write, or nothing without a log.
func (n *Node) write(sync bool, fill func(*logstore.Batch)) error {
	if n.Store == nil {
		return nil
	}
	return n.Store.Write(sync, fill)
}

// Defer gives an unfinished job to recovery. The caller must not touch it again.
func (n *Node) Defer(job *Job) {
	job.Trace = nil
	job.publishView()
	n.mu.Lock()
	n.deferred[job.ID] = job
	n.backlog.Store(int64(len(n.deferred)))
	n.mu.Unlock()
	n.Rouse()
}

// Rouse asks recovery for a pass.
func (n *Node) Rouse() {
	select {
	case n.Wake <- struct{}{}:
	default:
	}
}

// Deferred returns the jobs that recovery has yet to finish, by transaction.
func (n *Node) Deferred() map[txid.ID]*Job {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.deferred)
}

// Drop removes a deferred job that has finished.
func (n *Node) Drop(job *Job) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.deferred, job.ID)
	n.backlog.Store(int64(len(n.deferred)))
}

// CanDecide returns an error if a transaction must not start a protocol that recovery might have to end.
func (n *Node) CanDecide() error {
	if refusal := n.refusal.Load(); refusal != nil {
		return *refusal
	}
	if n.backlog.Load() >= MaxDeferred {
		return fmt.Errorf("%d transactions are waiting for recovery, which is the limit; bring back the resource that its report names", MaxDeferred)
	}
	if n.Store != nil {
		if err := n.Store.Err(); err != nil {
			return fmt.Errorf("the log is unusable until it is opened again: %w", err)
		}
		return n.Store.Restored()
	}
	return nil
}

// distrust stops cached entries from being served, because a database no longer has what they copied.
func (n *Node) distrust(cause error) error {
	n.Logger.Error("xacache: cached entries are distrusted", "cause", cause)
	var err error
	if n.Store != nil {
		err = n.Store.RecordLoss(cause.Error())
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, local := range n.locals {
		if local.Area != nil && local.Area.Store() != n.Store && err == nil {
			err = local.Area.Store().RecordLoss(cause.Error())
		}
		local.Distrust()
	}
	return err
}
