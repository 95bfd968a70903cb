package recovery

import (
	"context"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// rollBackAbandoned asks each resource what it holds, and rolls back the branches of this node that
// nobody will ever commit.
func (p *pass) rollBackAbandoned(ctx context.Context) {
	// In this order, and before the lists: a transaction is deferred before it stops being live, so one
	// that is in neither set had finished with all its branches.
	live := p.node.Manager.Live()
	deferred := p.node.Deferred()

	heardAll := true
	for _, resource := range p.node.Sorted() {
		xids, ok := p.list(ctx, resource)
		heardAll = heardAll && ok
		for _, xid := range xids {
			id, ours := p.owns(xid)
			thisRun := id.Run == p.node.Run.Number
			switch {
			case p.ruled(id): // an operator's verdict ends it
			case !ours && deferred[id] != nil: // of an earlier incarnation
			case !ours:
				p.strangers = append(p.strangers, Stranger{resource.Name, xid})
			case p.sharesLog(resource):
				// Its prepare records are settled as bytes.
			case thisRun && (live(id.Serial) || deferred[id] != nil), p.decided[id] != nil, p.node.IsHeuristic(xid):
			case !thisRun && len(p.unheard) > 0:
				p.inDoubt[id] = append(p.inDoubt[id], resource.Name)
			default:
				p.abandon(id, resource, xid)
			}
		}
	}
	p.nothingInDoubt = heardAll && len(p.inDoubt) == 0

	for _, job := range p.inTurn(p.abandoned) {
		if p.try(ctx, job, p.node.Advance) {
			p.complete(p.abandoned, job)
		}
	}
}

func (p *pass) list(ctx context.Context, resource *settle.Resource) (xids []xa.Xid, ok bool) {
	if ctx.Err() != nil || p.strikes[resource.Name] >= patience {
		return nil, false
	}
	ctx, cancel := context.WithTimeout(ctx, p.node.Timeout)
	defer cancel()
	err := settle.Safely(func() (err error) {
		xids, err = resource.XA.Recover(ctx)
		return err
	})
	if err != nil {
		p.fail(ctx, &settle.Failure{Resource: resource.Name, Err: err})
		return nil, false
	}
	return xids, true
}

// owns reports whether this node made the branch. A run that the log has not reached belongs to a later
// state or a copy of the log, which knows what this one does not. Once such a state is known to exist,
// any branch may be its.
func (p *pass) owns(xid xa.Xid) (txid.ID, bool) {
	id, ok := txid.Of(xid)
	run := p.node.Run
	return id, ok && p.node.Frozen() == nil && id.Node == p.node.Self() && (id.Run == run.Number || id.Run < run.Number && !run.Anonymous)
}

func (p *pass) abandon(id txid.ID, resource *settle.Resource, xid xa.Xid) {
	job := p.abandoned[id]
	if job == nil {
		job = &settle.Job{ID: id, Since: time.Now(), Outcome: participant.RolledBack}
		p.abandoned[id] = job
	}
	// Two resources on one server both list the branch, and either can end it.
	job.Branches = slices.DeleteFunc(job.Branches, func(b *settle.Branch) bool { return b.Xid == xid })
	job.Branches = append(job.Branches, &settle.Branch{
		Name: xid.BranchQualifier(), Resource: resource, Xid: xid, State: settle.Prepared,
	})
}
