package recovery

import (
	"context"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// loadRulings reads what operators have said, and what a restored log cannot know.
func (h *history) loadRulings(node *settle.Node, databases map[string]logstore.DatabaseState) error {
	if standing := node.Standing(); standing.Restored != "" {
		// Any database may have decided in the lost part of the history.
		for name := range databases {
			h.unheard[name] = true
		}
		for name, r := range node.Resources {
			if r.Database != nil {
				h.unheard[name] = true
			}
		}
		for name := range standing.WrittenOff {
			if !databases[name].Active {
				delete(h.unheard, name)
			}
		}
	}
	verdicts, err := node.Store.Verdicts()
	h.verdicts, h.refused = map[txid.ID]logstore.Verdict{}, map[xa.Xid]bool{}
	for text, verdict := range verdicts {
		if id, ok := txid.Parse(text); ok {
			h.verdicts[id] = verdict
		}
	}
	return err
}

func (h *history) ruled(id txid.ID) bool {
	_, found := h.verdicts[id]
	return found
}

// jobOf returns the unfinished job of a transaction, or nil.
func (r *Recoverer) jobOf(id txid.ID) *settle.Job {
	for _, jobs := range []map[txid.ID]*settle.Job{r.history.decided, r.history.abandoned, r.node.Deferred()} {
		if job := jobs[id]; job != nil {
			return job
		}
	}
	return nil
}

// followVerdicts ends the branches on which an operator has ruled. It runs before any job advances.
func (p *pass) followVerdicts(ctx context.Context) {
	for id, verdict := range p.verdicts {
		if job := p.recoverer.jobOf(id); job != nil {
			if job.Last != nil && slices.Contains(verdict.Unread, job.Last.Name) {
				p.heard(ctx, id, job.Last, true) // now, since the job will let its record be deleted
			}
			job.Overrule(verdict)
		}
	}
	for _, resource := range p.node.Sorted() {
		if len(p.verdicts) == 0 || p.sharesLog(resource) {
			continue
		}
		xids, ok := p.list(ctx, resource)
		for _, xid := range xids {
			if id, ours := txid.Of(xid); ours && p.ruled(id) {
				p.obey(ctx, id, resource, xid)
			}
		}
		if ok && resource.Database != nil {
			p.readUnread(ctx, resource)
		}
	}
	if p.node.Settled() && p.node.Frozen() == nil {
		if err := p.node.Renew(); err != nil {
			p.fail(ctx, err)
		}
	}
}

func (p *pass) sharesLog(resource *settle.Resource) bool {
	return resource.Local != nil && resource.Local.Area != nil && resource.Local.Area.Store() == p.node.Store
}

// guardsKeys reports whether a job will take care of the cached keys when its branches have committed.
func guardsKeys(job *settle.Job) bool {
	return job != nil && job.Outcome != participant.RolledBack && !job.Concluded
}

func (p *pass) obey(ctx context.Context, id txid.ID, resource *settle.Resource, xid xa.Xid) {
	verdict, job := p.verdicts[id], p.recoverer.jobOf(id)
	if job != nil && resource.Local != nil && id.Run == p.node.Run.Number || p.refused[xid] {
		return // the job holds this branch in memory, or its resource has answered
	}
	if verdict.Commit && !guardsKeys(job) {
		// Rows are about to change, and nobody knows under which keys they are cached.
		if err := p.node.Store.ChangeStanding(func(next *logstore.Standing) { next.Drop = true }); err != nil {
			p.fail(ctx, err)
			return
		}
	}
	ctx, cancel := context.WithTimeout(ctx, p.node.Timeout)
	defer cancel()
	err := settle.Safely(func() error {
		if verdict.Commit {
			return resource.XA.Commit(ctx, xid, false)
		}
		return resource.XA.Rollback(ctx, xid)
	})
	switch code := xa.CodeOf(err); {
	case err == nil:
		p.node.Logger.Info("xacache: recovery ended a branch as an operator ruled",
			"transaction", id.String(), "resource", resource.Name, "commit", verdict.Commit)
	case code >= xa.HeuristicMixed && code <= xa.HeuristicHazard:
		if err := p.node.Refused(id, verdict, resource.Name, code); err != nil {
			p.fail(ctx, err)
		} else {
			p.refused[xid] = true
		}
	case code != xa.UnknownXid:
		p.fail(ctx, &settle.Failure{Resource: resource.Name, Err: err})
	}
}

// readUnread asks a database that has come back about the verdicts that were given without it. A failure
// is no problem of recovery's, which no longer waits for the answer.
func (p *pass) readUnread(ctx context.Context, database *settle.Resource) {
	for id, verdict := range p.verdicts {
		if slices.Contains(verdict.Unread, database.Name) {
			if record, err := p.recoverer.readRecord(ctx, database, id, true); err == nil {
				p.heard(ctx, id, database, record != nil)
			}
		}
	}
}

func (p *pass) heard(ctx context.Context, id txid.ID, database *settle.Resource, recorded bool) {
	var err error
	if p.verdicts[id], err = p.node.Heard(id, p.verdicts[id], database, recorded); err != nil {
		p.fail(ctx, err)
	}
}

// readRecord returns a transaction's commit record in a database, or nil. Only with fence is nil final.
func (r *Recoverer) readRecord(ctx context.Context, database *settle.Resource, id txid.ID, fence bool) (*logstore.Decision, error) {
	ctx, cancel := context.WithTimeout(ctx, r.node.Timeout)
	defer cancel()
	if fence {
		if err := database.Database.Fence(ctx, id.Branch(database.Name)); err != nil {
			return nil, err
		}
	}
	decisions, enrolled, err := settle.ReadDecisions(ctx, database.Database, id.Node)
	if decision, found := decisions[id.String()]; found {
		return &decision, nil
	}
	if err == nil && !enrolled && r.presumes(id) {
		err = settle.ErrNotEnrolled
	}
	return nil, err
}

// presumes reports whether the log knows enough of a transaction's history to presume its abort.
func (r *Recoverer) presumes(id txid.ID) bool {
	return id.Node == r.node.Run.Node && id.Run <= r.node.Run.Number && r.node.Standing().Restored == ""
}

// standStill is the rest of a pass over a frozen log. It lists what is prepared, and presumes nothing.
func (p *pass) standStill(ctx context.Context, frozen error) {
	p.problems[""] = frozen
	p.finishDeferred(ctx)
	for _, resource := range p.node.Sorted() {
		if p.sharesLog(resource) {
			continue
		}
		xids, _ := p.list(ctx, resource)
		for _, xid := range xids {
			if id, ok := txid.Of(xid); !ok || id.Node != p.node.Run.Node {
				p.strangers = append(p.strangers, Stranger{resource.Name, xid})
			} else if p.recoverer.jobOf(id) == nil && !p.ruled(id) {
				p.inDoubt[id] = append(p.inDoubt[id], resource.Name)
			}
		}
	}
}
