package recovery

import (
	"context"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

type port = ops.Port

// desk is the recoverer as the admin handler and txctl see it.
type desk struct {
	*Recoverer
	dormant bool // only txctl has the log open
}

// Do implements ops.Desk.
func (d desk) Do(ctx context.Context, request ops.Request) (ops.Plan, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(d.running, func() { cancel(ErrClosed) })()
	switch {
	case request.Action == ops.Recover:
		return ops.Plan{Steps: []string{"Run a recovery pass."}}.Carry(request, func() (string, error) { return d.recover(ctx) })
	case request.Action == ops.Forget:
		return d.forget(ctx, request)
	case d.node.Store == nil && (request.Action != ops.Retire || d.node.Cluster == nil):
		return ops.Plan{}, ops.Refuse("%s needs a log, and this transaction manager has none", request.Action)
	case request.Action == ops.Backup, request.Action == ops.Verify:
		return ops.DoToLog(ctx, d.node.Store, request)
	}
	act := map[ops.Action]func(context.Context, ops.Request) (ops.Plan, error){
		ops.Resolve: d.resolve, ops.AcceptLoss: d.acceptLoss, ops.WriteOff: d.writeOff, ops.Retire: d.retire,
	}[request.Action]
	if act == nil {
		return ops.Plan{}, ops.NotFound("there is no action %q", request.Action)
	}
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-ctx.Done():
		return ops.Plan{}, context.Cause(ctx)
	}
	if d.running.Err() != nil {
		return ops.Plan{}, ErrClosed
	}
	return act(ctx, request)
}

// passLocked runs a pass for a caller that has the turn, and has the background take over what is left.
func (d desk) passLocked(ctx context.Context) {
	if report := newPass(d.Recoverer).run(ctx); ctx.Err() == nil {
		d.publish(report)
	}
	d.node.Rouse()
}

func (d desk) recover(ctx context.Context) (string, error) {
	before := d.Report()
	after, err := d.Pass(ctx)
	if err == nil && len(after.Pending) == 0 && !d.dormant {
		// A database that has just come back has its last failed clean-up against it until the next.
		ctx, cancel := context.WithTimeout(ctx, 2*trimPause)
		defer cancel()
		_ = d.Wait(ctx) // the status says what is left
	}
	return fmt.Sprintf("Recovery committed %d and rolled back %d, and has %d unfinished.",
		after.Committed-before.Committed, after.RolledBack-before.RolledBack, len(after.Pending)), err
}

func (d desk) forget(ctx context.Context, request ops.Request) (plan ops.Plan, err error) {
	heuristics := d.node.Heuristics()
	i := slices.IndexFunc(heuristics, func(h *xa.HeuristicError) bool { return h.ID == request.Target })
	if i < 0 {
		return plan, ops.NotFound("transaction %q has no heuristic outcome; txctl list shows those that do", request.Target)
	}
	var status ops.Status
	status.AddHeuristic(heuristics[i])
	plan.Step("Delete the heuristic outcome of transaction %s, whose decision was %s.", request.Target, status.Transactions[0].Decision)
	for _, b := range status.Transactions[0].Branches {
		plan.Step("Forget its branch in %s: %s.", b.Resource, b.State)
	}
	if !heuristics[i].Harmless() {
		plan.Warn("This repairs no data, and afterwards nothing says that any needs repair.")
	}
	return plan.Carry(request, func() (string, error) {
		return fmt.Sprintf("Transaction %s is forgotten.", request.Target), d.Forget(ctx, request.Target)
	})
}

// Status implements ops.Desk. It waits for no pass, and asks no resource.
func (d desk) Status(context.Context) (status ops.Status, err error) {
	report := d.Report()
	status = ops.Status{
		Node: d.node.Self().String(), Running: d.running.Err() == nil && !d.dormant,
		Committed: report.Committed, RolledBack: report.RolledBack,
	}
	if d.running.Err() != nil {
		report.addProblem("", ErrClosed)
	} else if d.node.Store != nil {
		status.Loss, err = d.node.Store.Loss()
		report.addProblem("", err)
	}
	status.Ready, status.RecoveryComplete = report.Err() == nil, report.complete()
	for _, c := range report.Conditions {
		status.Conditions = append(status.Conditions, ops.Condition{
			Resource: c.Resource, Task: c.Task, Since: c.Since, Error: c.Err.Error(), NeedsOperator: c.NeedsOperator,
		})
	}
	for _, problem := range report.Problems {
		status.Problems = append(status.Problems, ops.Problem{Resource: problem.Resource, Error: problem.Err.Error()})
	}
	d.mu.Lock()
	branches := d.branches
	d.mu.Unlock()
	decisions := map[Decision]ops.Decision{Commit: ops.Commit, Rollback: ops.Rollback, InDoubt: ops.Unknown}
	for _, pending := range report.Pending {
		t := ops.Transaction{
			ID: pending.ID, State: ops.InDoubt, Decision: decisions[pending.Decision], Since: pending.Since,
			WaitingFor: pending.WaitingFor, Branches: branches[pending.ID],
		}
		if d.node.Frozen() != nil {
			t.WaitingFor = nil
		}
		status.Transactions = append(status.Transactions, t)
	}
	for _, h := range report.Heuristics {
		status.AddHeuristic(h)
	}
	for _, stranger := range report.Strangers {
		status.AddBranch(ops.Stranger, ops.Unknown, stranger.Resource, stranger.Xid)
	}
	return status, nil
}

// Roster implements ops.Desk.
func (d desk) Roster(ctx context.Context) (ops.Roster, error) {
	if d.node.Cluster == nil {
		return ops.ReadRoster(ctx)
	}
	return ops.ReadRoster(ctx, d.node.Cluster.Table)
}

// noteBranches keeps the state of each unfinished transaction's branches, which only a pass may read.
func (p *pass) noteBranches() {
	branches := map[string][]ops.Branch{}
	for _, jobs := range []map[txid.ID]*settle.Job{p.decided, p.abandoned, p.node.Deferred()} {
		for id, job := range jobs {
			branches[id.String()] = branchesOf(job)
		}
	}
	for id, resources := range p.inDoubt {
		for _, name := range resources {
			branches[id.String()] = append(branches[id.String()], ops.Branch{Resource: name, State: ops.BranchPrepared})
		}
	}
	p.recoverer.mu.Lock()
	defer p.recoverer.mu.Unlock()
	p.recoverer.branches = branches
}

func branchesOf(job *settle.Job) (branches []ops.Branch) {
	ended := map[participant.Outcome]string{
		participant.Committed: ops.BranchCommitted, participant.RolledBack: ops.BranchRolledBack, participant.Unknown: "outcome unknown",
	}[job.Outcome]
	add := func(name, state string) {
		if !slices.ContainsFunc(branches, func(b ops.Branch) bool { return b.Resource == name }) {
			branches = append(branches, ops.Branch{Resource: name, State: state})
		}
	}
	for _, b := range job.Branches {
		switch {
		case b.State == settle.Done && job.Outcome == participant.Unknown, b.State == settle.Reader:
			add(b.Name, "only read")
		case b.State == settle.Done:
			add(b.Name, ended)
		case b.State == settle.Prepared:
			add(b.Name, ops.BranchPrepared)
		default:
			add(b.Name, "may be prepared")
		}
	}
	if job.Last != nil {
		add(job.Last.Name, ended)
	}
	if !job.Concluded {
		ended = "keys held"
	}
	for _, local := range job.Locals {
		add(local.Resource.Name, ended)
	}
	for _, set := range job.Sets {
		add(set.Area, ended)
	}
	return branches
}
