package recovery

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/txid"
)

// patience is how many failures a pass takes from one resource before it leaves it for the next pass.
const patience = 3

// pass is one attempt at everything that is unfinished.
type pass struct {
	*history
	recoverer *Recoverer
	node      *settle.Node

	mu        sync.Mutex
	problems  map[string]error // the first of each resource; "" is the log
	strikes   map[string]int
	inDoubt   map[txid.ID][]string // the resources that hold a branch
	strangers []Stranger
}

func newPass(r *Recoverer) *pass {
	return &pass{
		history: r.history, recoverer: r, node: r.node,
		problems: map[string]error{}, strikes: map[string]int{}, inDoubt: map[txid.ID][]string{},
	}
}

func (p *pass) run(ctx context.Context) Report {
	defer p.noteBranches()
	if p.node.Frozen() == nil {
		p.examine(ctx, false)
	}
	p.followVerdicts(ctx)
	if frozen := p.node.Frozen(); frozen != nil {
		p.standStill(ctx, frozen)
		p.warn()
		return p.report()
	}
	p.commitDecided(ctx)
	p.finishDeferred(ctx)
	p.rollBackAbandoned(ctx)
	p.excusePeers(ctx)
	if p.nothingInDoubt && p.examine(ctx, true) {
		p.commitDecided(ctx)
	}
	// After a clean close nothing can be missing, so a database that is down need not be waited for.
	if !p.node.Settled() && p.node.Clean && ctx.Err() == nil {
		p.open()
	}
	if ctx.Err() == nil {
		p.warn()
	}
	return p.report()
}

const maxTimeoutDoublings = 6

// examine hears from each database that has not been examined, and reports whether any has now. With
// startOver it asks again those that have no trace of this node, and accepts that.
func (p *pass) examine(ctx context.Context, startOver bool) (progress bool) {
	databases := slices.DeleteFunc(p.node.Sorted(), func(r *settle.Resource) bool {
		return r.Database == nil || p.examined[r.Name] || startOver && !errors.Is(p.problems[r.Name], settle.ErrNotEnrolled)
	})
	settle.Together(databases, func(database *settle.Resource) {
		// The records must come from one snapshot, so a backlog is given more time and not read in batches.
		p.mu.Lock()
		timeout := p.node.Timeout << min(p.slowReads[database.Name], maxTimeoutDoublings)
		p.mu.Unlock()
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		jobs, err := p.decidedIn(ctx, database, startOver)

		p.mu.Lock()
		defer p.mu.Unlock()
		if errors.Is(err, settle.ErrSlowRead) {
			p.slowReads[database.Name]++
		}
		if err != nil {
			p.fail(ctx, &settle.Failure{Resource: database.Name, Err: err})
			return
		}
		for _, job := range jobs {
			p.decided[job.ID] = job
			database.Ledger.Park(job)
		}
		delete(p.unheard, database.Name)
		delete(p.problems, database.Name)
		p.examined[database.Name], progress = true, true
		p.recoverer.routines.Go(func() { p.recoverer.keepTrimmed(database) })
	})
	for name := range p.unheard {
		if r := p.node.Resources[name]; r == nil || r.Database == nil {
			p.problems[name] = settle.ErrAbsent
		}
	}
	return progress
}

func (p *pass) decidedIn(ctx context.Context, database *settle.Resource, startOver bool) ([]*settle.Job, error) {
	decisions, err := database.Ledger.Examine(ctx, startOver)
	if err != nil {
		return nil, err
	}
	jobs := make([]*settle.Job, len(decisions))
	for i, decision := range decisions {
		if jobs[i], err = p.node.Restore(decision, p.prepared); err != nil {
			return nil, err
		}
		jobs[i].Last, jobs[i].Ledger = database, database.Ledger
		p.node.DiscardLate(jobs[i])
	}
	if len(p.node.Resources) > 1 && database.Database.Traits().LastResource && !p.node.Diskless() {
		// Done now, no commit has to wait for a connection while it holds row locks. If it fails, the
		// first commit that needs it tries again and reports why.
		_ = database.Ledger.Activate(ctx)
	}
	return jobs, nil
}

// commitDecided finishes the earlier runs' commits. Their write sets are applied in their original order,
// so none is applied until all are known and may be.
func (p *pass) commitDecided(ctx context.Context) {
	ready := len(p.unheard) == 0
	var redo []*settle.Job
	for _, job := range p.inTurn(p.decided) {
		if job.Local {
			ready = (job.Confirmed() || p.try(ctx, job, p.node.Confirm)) && ready
			redo = append(redo, job)
		} else if p.try(ctx, job, p.node.Advance) {
			p.complete(p.decided, job)
		}
	}
	if !ready {
		return
	}
	slices.SortFunc(redo, func(a, b *settle.Job) int { return cmp.Compare(a.Seq, b.Seq) })
	for _, job := range redo {
		if err := p.traced(ctx, job, p.node.Advance); err != nil {
			p.fail(ctx, err)
			return
		}
		for _, set := range job.Sets {
			delete(p.prepared, job.ID.Branch(set.Area))
		}
		p.complete(p.decided, job)
	}
	if !p.node.Settled() {
		p.open()
	}
}

// open drops the prepare records that no decision covers, and lets the local resources work.
func (p *pass) open() {
	if len(p.prepared) > 0 {
		err := p.node.Store.Write(false, func(batch *logstore.Batch) {
			for xid := range p.prepared {
				batch.DropPrepared(xid.BranchQualifier(), xid)
			}
		})
		if err != nil {
			p.problems[""] = err
			return
		}
		clear(p.prepared)
	}
	if err := p.node.Renew(); err != nil {
		p.problems[""] = err
		return
	}
	if err := p.node.Settle(); err != nil {
		p.problems[""] = err
		return
	}
	step.Pass(p.node.Hook, step.Settled)
}

// finishDeferred continues the transactions that this run could not finish in time.
func (p *pass) finishDeferred(ctx context.Context) {
	for _, job := range p.inTurn(p.node.Deferred()) {
		done := p.try(ctx, job, p.node.Advance)
		if job.Last != nil {
			job.Ledger.Park(job)
		}
		if afterwards := job.Afterwards; job.Concluded && afterwards != nil {
			job.Afterwards = nil
			outcome, damage, notices := job.Result(), p.node.Damage(job), job.Notices
			p.recoverer.routines.Go(func() { afterwards(outcome, damage, notices) })
		}
		if done {
			p.node.Drop(job)
			p.complete(nil, job)
		}
	}
}

// try runs one step of a job, unless the pass has given up on a resource that the job needs.
func (p *pass) try(ctx context.Context, job *settle.Job, advance func(context.Context, *settle.Job) error) (ok bool) {
	if ctx.Err() != nil || p.hopeless(job) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, p.node.Timeout)
	defer cancel()
	err := p.traced(ctx, job, advance)
	if err != nil {
		p.failures[job.ID]++
		p.fail(ctx, err)
	}
	return err == nil
}

func (p *pass) traced(ctx context.Context, job *settle.Job, advance func(context.Context, *settle.Job) error) error {
	ctx, span := p.node.Telemetry.Recovering(ctx, job.ID.String(), job.Origin)
	err := advance(ctx, job)
	span.End(err)
	return err
}

// hopeless reports whether the pass has given up on all that the job is waiting for.
func (p *pass) hopeless(job *settle.Job) bool {
	if job.Outcome == participant.Unknown {
		return job.Last != nil && p.strikes[job.Last.Name] >= patience
	}
	return !job.Confirmed() && !slices.ContainsFunc(job.Branches, func(b *settle.Branch) bool {
		return b.State != settle.Done && p.strikes[b.Name] < patience
	})
}

// fail notes an error of the log, or the *settle.Failure of each resource that it joins.
func (p *pass) fail(ctx context.Context, err error) {
	var name string
	if failure, ok := errors.AsType[*settle.Failure](err); ok {
		if joined, ok := err.(interface{ Unwrap() []error }); ok {
			for _, part := range joined.Unwrap() {
				p.fail(ctx, part)
			}
			return
		}
		name, err = failure.Resource, failure.Err
	}
	p.problems[name] = cmp.Or(p.problems[name], err)
	p.strikes[name]++
	if ctx.Err() != nil {
		p.strikes[name] = patience // it hangs, and each further call would cost as long
	}
}

// complete counts a finished job, and removes it from jobs.
func (p *pass) complete(jobs map[txid.ID]*settle.Job, job *settle.Job) {
	delete(jobs, job.ID)
	delete(p.failures, job.ID)
	if job.Outcome == participant.Committed {
		p.committed++
		p.node.Logger.Info("xacache: recovery committed a transaction", "transaction", job.ID.String())
	} else {
		p.rolledBack++
		p.node.Logger.Info("xacache: recovery rolled back a transaction", "transaction", job.ID.String())
	}
}

// warn logs each resource's trouble when it starts.
func (p *pass) warn() {
	current := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(p.problems)) {
		if current[name] = true; !p.logged[name] {
			p.node.Logger.Warn("xacache: recovery is waiting", "resource", name, "error", p.problems[name])
		}
	}
	p.logged = current
}
