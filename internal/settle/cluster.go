package settle

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
)

// Cluster is a node's place among its peers. Package roster has the rules.
type Cluster struct {
	// Home is the database that holds the roster, and the decisions of the diskless replicas.
	Home   *Resource
	Table  participant.RosterTable
	Roster participant.Roster
	// Beats has the latest news of the replicas that are not live.
	Beats chan []participant.Replica

	node *Node
	// ledger is that of a diskless node's current incarnation. Each has one of its own, which its jobs keep.
	ledger atomic.Pointer[Ledger]
}

// JoinCluster attaches the node to the roster of the resource that has one, if any. A node without a log
// gets its Run from there.
func (n *Node) JoinCluster(ctx context.Context) error {
	var c *Cluster
	for _, r := range n.Sorted() {
		table, ok := r.Database.(participant.RosterTable)
		if !ok {
			continue
		}
		if roster := table.Roster(); roster != nil && c != nil {
			return fmt.Errorf("both %q and %q have joined a cluster; a transaction manager can belong to only one", c.Home.Name, r.Name)
		} else if roster != nil {
			c = &Cluster{Home: r, Table: table, Roster: roster, Beats: make(chan []participant.Replica, 1), node: n}
		}
	}
	if c == nil {
		return nil
	}
	var log *txid.Node
	if n.Store != nil {
		log = new(n.Run.Node)
	}
	if err := c.Roster.Attach(ctx, c, log); err != nil {
		return err
	}
	if n.Cluster = c; n.Store == nil {
		n.Run = txid.Run{Node: n.Self(), Number: c.Roster.Cluster()}
	}
	return nil
}

// Reborn is participant.Member's.
func (c *Cluster) Reborn(id txid.Node) {
	ledger := newLedger(c.node, c.Home, logstore.DatabaseState{Active: true}, true)
	ledger.incarnation = &id
	ledger.active.Store(true)
	if c.ledger.Swap(ledger) == nil {
		return
	}
	// The row may be missing because the database was restored, which nothing else would now notice.
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	for _, local := range c.node.locals {
		local.Distrust()
	}
}

// Beat is participant.Member's.
func (c *Cluster) Beat(absent []participant.Replica) {
	select {
	case <-c.Beats:
	default:
	}
	c.Beats <- absent
}

// Diskless reports whether the node decides in its cluster's database, where peers can finish its work.
func (n *Node) Diskless() bool { return n.Store == nil && n.Cluster != nil }

// Self returns the node id under which a transaction begins now. Only a diskless node's ever changes.
func (n *Node) Self() txid.Node {
	if n.Diskless() {
		return *n.Cluster.ledger.Load().incarnation
	}
	return n.Run.Node
}

// LedgerOf returns the ledger that a database's new commit records belong in.
func (n *Node) LedgerOf(database *Resource) *Ledger {
	if n.Diskless() && database == n.Cluster.Home {
		return n.Cluster.ledger.Load()
	}
	return database.Ledger
}

// LedgerFor is LedgerOf for one transaction, which must not be of an earlier incarnation.
func (n *Node) LedgerFor(id txid.ID, database *Resource) (*Ledger, error) {
	ledger := n.LedgerOf(database)
	if ledger.incarnation != nil && *ledger.incarnation != id.Node {
		return nil, participant.ErrRevoked
	}
	return ledger, nil
}

// Adopt returns the job that finishes a revoked replica's commit. The record is not this node's, so the job
// has no Last.
func (n *Node) Adopt(d logstore.Decision, owner txid.Node) (*Job, error) {
	if len(d.Sets) > 0 {
		return nil, fmt.Errorf("the record of transaction %s has write sets, which only its own log can apply", d.ID)
	}
	return n.restore(d, owner, nil)
}

// infer finds the outcome of a job whose incarnation has been dismissed, along with its record if it had
// one. By then every branch of a recorded commit had committed, so it is safe to roll back any that is left.
func infer(ctx context.Context, j *Job) error {
	for _, b := range j.Branches {
		if b.State != Prepared || b.Resource.Volatile {
			continue
		}
		xids, err := b.Resource.XA.Recover(ctx)
		switch {
		case err != nil:
			return &Failure{b.Name, err}
		case slices.Contains(xids, b.Xid):
			j.Outcome = participant.RolledBack
			return nil
		case b.Receipt == "":
			continue
		}
		if j.Outcome, err = b.Resource.Database.Fate(ctx, b.Receipt); j.Outcome != participant.Unknown {
			return nil
		} else if err != nil && !errors.Is(err, participant.ErrNeverBegan) {
			return &Failure{b.Name, err}
		}
	}
	j.Outcome, j.Untraceable = participant.RolledBack, true
	return nil
}

// ErrUntraceable is why the outcome of a job that is Untraceable is unknown.
var ErrUntraceable = errors.New("the reply to the commit was lost, and this replica was then silent for so long that its peers " +
	"have deleted its commit records; check whether the work is there before repeating it")
