package recovery

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

const (
	// A revoked replica that was only paused can still prepare a branch, or commit a record that decides
	// none, and then die. The numbers of heartbeats from one search for each to the next:
	branchSweepBeats = 5
	recordSweepBeats = 60
	// keepPatiences is how long a settled replica's records stay, from its last heartbeat. If it comes back
	// by then, they tell it what became of a commit whose reply it lost.
	keepPatiences = 4
)

// watch settles the cluster's dead diskless replicas. One goroutine owns it, so that neither a pass nor a
// heartbeat waits for it.
type watch struct {
	*settle.Cluster
	recoverer *Recoverer
	node      *settle.Node
	warned    map[txid.Node]bool // those whose trouble has been logged
}

// watchPeers acts on each heartbeat's news until the manager closes.
func (r *Recoverer) watchPeers() {
	w := &watch{Cluster: r.node.Cluster, recoverer: r, node: r.node, warned: map[txid.Node]bool{}}
	var before []participant.Replica
	for beat := 0; ; beat++ {
		var absent []participant.Replica
		select {
		case <-r.running.Done():
			return
		case absent = <-w.Beats:
		}
		for _, peer := range absent {
			if peer.Due && !peer.Disk {
				w.note(peer.ID, w.takeOver(r.running, peer))
			}
		}
		if beat%branchSweepBeats == 0 {
			w.sweep(r.running, beat%recordSweepBeats == 0)
		}
		if !slices.EqualFunc(before, absent, func(a, b participant.Replica) bool { return a.ID == b.ID && a.Standing == b.Standing }) {
			r.node.Rouse() // the strangers may have changed
		}
		if before = absent; len(absent) == 0 && beat%recordSweepBeats == 0 {
			clear(w.warned) // another survivor may have finished them
		}
	}
}

func (w *watch) note(id txid.Node, err error) {
	if err == nil {
		delete(w.warned, id)
	} else if !w.warned[id] && w.recoverer.running.Err() == nil {
		w.warned[id] = true
		w.node.Logger.Warn("xacache: cannot yet settle a replica that has stopped", "replica", id.String(), "error", err)
	}
}

// bounded makes one call to a resource.
func (w *watch) bounded(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, w.node.Timeout)
	defer cancel()
	return call(ctx)
}

// takeOver moves a replica that is due one step on. If it fails or dies, the replica is soon due again.
// The lease only spares the other survivors the work: any number may do it at once.
func (w *watch) takeOver(ctx context.Context, peer participant.Replica) error {
	if peer.Standing == participant.Settled {
		return w.bounded(ctx, func(ctx context.Context) error { return w.Table.Dismiss(ctx, peer.ID) })
	}
	var revoked bool
	err := w.bounded(ctx, func(ctx context.Context) (err error) {
		revoked, err = w.Table.Revoke(ctx, peer.ID, w.Roster.Patience())
		return err
	})
	if err != nil || !revoked {
		return err
	}
	if peer.Standing == participant.Admitted {
		w.node.Logger.Warn("xacache: revoked a silent replica", "replica", peer.ID.String(), "host", peer.Host, "silence", peer.Silence)
	}
	step.Reach(w.node.Hook, step.Revoked, peer.ID)
	if err := w.settle(ctx, peer.ID); err != nil {
		return err
	}
	return w.bounded(ctx, func(ctx context.Context) error {
		return w.Table.MarkSettled(ctx, peer.ID, keepPatiences*w.Roster.Patience())
	})
}

// settle ends the sessions and the prepared branches of a replica whose revocation has committed. It does
// what it can while a resource is down.
func (w *watch) settle(ctx context.Context, id txid.Node) error {
	unfenced := w.fence(ctx, id)
	var decisions map[string]logstore.Decision
	err := w.bounded(ctx, func(ctx context.Context) (err error) {
		decisions, _, err = settle.ReadDecisions(ctx, w.Home.Database, id)
		return err
	})
	if err != nil {
		return &settle.Failure{Resource: w.Home.Name, Err: err}
	}
	step.Reach(w.node.Hook, step.RecordsRead, id)

	p := w.newPass()
	for _, decision := range decisions {
		job, err := w.node.Adopt(decision, id)
		if err != nil {
			return err
		}
		p.decided[job.ID] = job
	}
	waiting := map[txid.ID]*settle.Job{} // those that hold locks go first
	w.eachBranch(ctx, p, func(of txid.ID, resource *settle.Resource, xid xa.Xid) {
		if of.Node != id {
			return
		} else if p.decided[of] == nil {
			p.abandon(of, resource, xid)
		}
		waiting[of] = cmp.Or(p.decided[of], p.abandoned[of])
	})
	done := true
	for _, job := range p.inTurn(waiting) {
		if delete(p.decided, job.ID); p.try(ctx, job, w.node.Advance) {
			p.complete(nil, job)
		} else {
			done = false
		}
	}
	for _, job := range p.decided {
		done = p.try(ctx, job, w.node.Advance) && done
	}
	w.recoverer.countForPeers(p.committed, p.rolledBack)

	for _, name := range slices.Sorted(maps.Keys(p.problems)) {
		err = errors.Join(err, &settle.Failure{Resource: name, Err: p.problems[name]})
	}
	if !done {
		err = cmp.Or(err, ErrClosed) // only the end of ctx leaves no problem
	}
	return errors.Join(err, unfenced)
}

// fence ends the replica's sessions, which frees their locks and keeps a PREPARE from landing later.
func (w *watch) fence(ctx context.Context, id txid.Node) error {
	successor := txid.Run{Node: id, Number: w.Roster.Cluster() + 1}
	databases := slices.DeleteFunc(w.node.Sorted(), func(r *settle.Resource) bool { return r.Database == nil })
	failures := make([]error, len(databases))
	settle.Together(databases, func(r *settle.Resource) {
		if err := w.bounded(ctx, func(ctx context.Context) error { return r.Database.FenceEarlierRuns(ctx, successor) }); err != nil {
			failures[slices.Index(databases, r)] = &settle.Failure{Resource: r.Name, Err: err}
		}
	})
	step.Reach(w.node.Hook, step.Fenced, id)
	return errors.Join(failures...)
}

// newPass returns a pass with a history of its own, in which nothing of this node's is.
func (w *watch) newPass() *pass {
	p := newPass(w.recoverer)
	p.history = &history{decided: map[txid.ID]*settle.Job{}, abandoned: map[txid.ID]*settle.Job{}, failures: map[txid.ID]int{}}
	return p
}

// eachBranch visits the prepared branches of the cluster's diskless replicas.
func (w *watch) eachBranch(ctx context.Context, p *pass, visit func(txid.ID, *settle.Resource, xa.Xid)) {
	for _, resource := range w.node.Sorted() {
		if resource.Local != nil || resource.Volatile {
			continue
		}
		xids, _ := p.list(ctx, resource)
		for _, xid := range xids {
			if id, ok := txid.Of(xid); ok && id.Run == w.Roster.Cluster() {
				visit(id, resource, xid)
			}
		}
	}
}

// sweep settles what replicas have left after they were settled. A failure waits for the next sweep.
func (w *watch) sweep(ctx context.Context, records bool) {
	owners := map[txid.Node]bool{}
	w.eachBranch(ctx, w.newPass(), func(id txid.ID, _ *settle.Resource, _ xa.Xid) { owners[id.Node] = true })
	var replicas []participant.Replica
	err := w.bounded(ctx, func(ctx context.Context) (err error) {
		if records {
			if err := w.findStrays(ctx, owners); err != nil {
				return err
			}
		}
		if delete(owners, w.node.Self()); len(owners) > 0 {
			// Last, since an owner had its row before it left any trace. If it has none now, it was dismissed.
			replicas, err = w.Table.Replicas(ctx)
		}
		return err
	})
	if err != nil {
		return
	}
	for id := range owners {
		switch i := slices.IndexFunc(replicas, func(r participant.Replica) bool { return r.ID == id }); {
		case i < 0:
			err := w.settle(ctx, id)
			if err == nil {
				err = w.bounded(ctx, func(ctx context.Context) error { return w.Table.Dismiss(ctx, id) })
			}
			w.note(id, err)
		case replicas[i].Standing == participant.Settled:
			w.note(id, w.settle(ctx, id))
		}
	}
}

func (w *watch) findStrays(ctx context.Context, owners map[txid.Node]bool) error {
	strays, err := w.Table.Strays(ctx)
	for _, record := range strays {
		decision, _ := logstore.DecodeDecision(record.Data) // a damaged one has no id, and is left alone
		if id, ok := txid.Parse(decision.ID); ok && id.Run == w.Roster.Cluster() {
			owners[id.Node] = true
		}
	}
	return err
}

func (r *Recoverer) countForPeers(committed, rolledBack int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forPeers.committed += committed
	r.forPeers.rolledBack += rolledBack
}

// excusePeers takes out of the strangers the branches of the cluster's live replicas, which are at work.
func (p *pass) excusePeers(ctx context.Context) {
	if p.node.Cluster == nil || len(p.strangers) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, p.node.Timeout)
	defer cancel()
	replicas, _ := p.node.Cluster.Table.Replicas(ctx) // without the roster, all are reported
	p.strangers = slices.DeleteFunc(p.strangers, func(s Stranger) bool {
		id, ours := txid.Of(s.Xid)
		return ours && id.Node != p.node.Self() &&
			slices.ContainsFunc(replicas, func(r participant.Replica) bool { return r.ID == id.Node && r.Live() })
	})
}
