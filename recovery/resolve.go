package recovery

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// survey is what the resources hold at one moment.
type survey struct {
	branches map[txid.ID][]string // the resources in which each transaction is prepared
	down     []string
}

// survey asks every resource that keeps its branches outside the log. It changes nothing.
func (d desk) survey(ctx context.Context) survey {
	s := survey{branches: map[txid.ID][]string{}}
	var mu sync.Mutex
	settle.Together(d.node.Sorted(), func(resource *settle.Resource) {
		p := newPass(d.Recoverer)
		if p.sharesLog(resource) {
			return
		}
		xids, ok := p.list(ctx, resource)
		mu.Lock()
		defer mu.Unlock()
		if !ok {
			s.down = union(s.down, resource.Name)
		}
		for _, xid := range xids {
			// Resources on one server list each other's branches.
			if id, ok := txid.Of(xid); ok && (xid.BranchQualifier() == resource.Name || d.node.Resources[xid.BranchQualifier()] == nil) {
				s.branches[id] = union(s.branches[id], resource.Name)
			}
		}
	})
	return s
}

func union(names []string, more ...string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(names, more))))
}

func list(names []string) string { return strings.Join(names, ", ") }

// evidence is all that can be learnt of one transaction.
type evidence struct {
	id       txid.ID
	job      *settle.Job // or nil
	prepared []string    // the resources that hold a branch now
	missing  []string    // those that may hold one, and do not answer

	recorded participant.Outcome
	source   string   // of that decision, in words
	decider  string   // the database that holds its commit record
	read     []string // the databases that hold none
	unread   []string // those that may, and do not answer
}

func (d desk) gather(ctx context.Context, id txid.ID, fence bool) evidence {
	e := evidence{id: id, job: d.jobOf(id)}
	if e.job != nil && e.job.Outcome != participant.Unknown {
		if e.recorded, e.source = e.job.Outcome, "this node has decided"; e.job.Last != nil && e.recorded == participant.Committed {
			e.decider = e.job.Last.Name
		}
	}
	var named []string
	if e.recorded == participant.Unknown {
		named = d.askDeciders(ctx, &e, fence)
	}
	s := d.survey(ctx) // after the fence, so that no prepare can follow
	e.prepared = s.branches[id]
	if e.job != nil {
		named = e.job.Snapshot().WaitingFor
		if e.job.Outcome == participant.Unknown {
			named = (&settle.Job{Outcome: participant.Committed, Branches: e.job.Branches}).Snapshot().WaitingFor
		}
	} else if e.decider == "" {
		named = slices.DeleteFunc(slices.Clone(s.down), func(name string) bool { return slices.Contains(e.unread, name) })
	}
	for _, name := range named {
		if d.node.Resources[name] == nil || slices.Contains(s.down, name) {
			e.missing = union(e.missing, name)
		}
	}
	if earlier, found := d.history.verdicts[id]; found && e.recorded == participant.Unknown {
		e.recorded, e.source = settle.OutcomeOf(earlier), "an operator has ruled"
	}
	return e
}

// askDeciders looks for the transaction's commit record, and returns the branches that it names.
func (d desk) askDeciders(ctx context.Context, e *evidence, fence bool) (named []string) {
	var deciders []string
	switch {
	case e.job != nil:
		deciders = []string{e.job.Last.Name}
	case e.id.Node == d.node.Run.Node && e.id.Run != d.node.Run.Number:
		deciders = slices.Sorted(maps.Keys(d.history.unheard))
	}
	for _, r := range d.node.Sorted() {
		if r.Database != nil && !d.presumes(e.id) {
			deciders = union(deciders, r.Name)
		}
	}
	for _, name := range deciders {
		var record *logstore.Decision
		err := settle.ErrAbsent
		if r := d.node.Resources[name]; r != nil && r.Database != nil {
			record, err = d.readRecord(ctx, r, e.id, fence)
		}
		switch {
		case err != nil:
			e.unread = append(e.unread, name)
		case record == nil:
			e.read = append(e.read, name)
		default:
			e.recorded, e.decider, e.unread = participant.Committed, name, nil
			e.source = fmt.Sprintf("the commit record in %s says", name)
			for _, b := range record.Branches {
				named = append(named, b.Resource)
			}
			return named
		}
	}
	if len(e.unread) == 0 && d.presumes(e.id) && !d.history.ruled(e.id) {
		e.recorded, e.source = participant.RolledBack, "no decision to commit was recorded, which means"
	}
	return nil
}

var verbs = map[participant.Outcome]string{participant.Committed: "commit", participant.RolledBack: "roll back"}

// resolve ends a transaction as the operator says. The verdict is durable before any branch hears of it.
func (d desk) resolve(ctx context.Context, request ops.Request) (ops.Plan, error) {
	id, err := parseID(request.Target)
	if err != nil {
		return ops.Plan{}, err
	}
	if request.Decision != ops.Commit && request.Decision != ops.Rollback {
		return ops.Plan{}, ops.Refuse("%q is not a decision; say commit or rollback", request.Decision)
	}
	// A transaction is deferred before it stops being live.
	live := id.Node == d.node.Run.Node && id.Run == d.node.Run.Number && d.node.Manager.Live()(id.Serial)
	if job := d.jobOf(id); job == nil && live {
		return ops.Plan{}, ops.Refuse("transaction %v has not been left to recovery; while it is at work, its own timeout ends it", id)
	} else if job != nil && job.Outcome == participant.Unknown && job.Last == nil {
		return ops.Plan{}, ops.Refuse("the decision may be in the log, which has failed; restart the service, and recovery will read it")
	}
	e := d.gather(ctx, id, !request.Preview)
	if e.job == nil && len(e.prepared) == 0 {
		return ops.Plan{}, ops.NotFound("no resource that answers holds a prepared branch of transaction %v; it may have finished", id)
	}
	verdict := logstore.Verdict{
		Commit: request.Decision == ops.Commit, Resources: union(e.prepared, e.missing...), GivenUp: e.missing,
		Unread: e.unread, Presumes: d.presumes(id),
	}
	if earlier, found := d.history.verdicts[id]; found {
		verdict.Unread, verdict.Presumes, verdict.Seq = earlier.Unread, earlier.Presumes, earlier.Seq
		verdict.Resources = union(verdict.Resources, earlier.Resources...)
	}
	return d.planVerdict(e, verdict).Carry(request, func() (string, error) {
		if err := d.rule(e, verdict); err != nil {
			return "", err
		}
		d.passLocked(ctx)
		if left := d.survey(ctx).branches[id]; len(left) > 0 {
			return "", fmt.Errorf("the verdict is recorded, and recovery keeps trying to carry it out in %s: %w", list(left), d.Report().Err())
		}
		return fmt.Sprintf("Transaction %v is resolved: %s.", id, request.Decision), nil
	})
}

func parseID(text string) (txid.ID, error) {
	id, ok := txid.Parse(text)
	if xid, err := xa.ParseXid(text); err == nil {
		if id, ok = txid.Of(xid); !ok {
			return id, ops.Refuse("another program prepared %s; only its transaction manager knows the decision", text)
		}
	}
	if !ok {
		return id, ops.NotFound("%q is not a transaction id; txctl list shows them", text)
	}
	return id, nil
}

func (d desk) planVerdict(e evidence, v logstore.Verdict) (plan ops.Plan) {
	outcome, ours := settle.OutcomeOf(v), e.id.Node == d.node.Run.Node
	plan.Step("Record in the log that transaction %v is to %s.", e.id, verbs[outcome])
	for _, name := range e.prepared {
		plan.Step("Have %s %s its prepared branch.", name, verbs[outcome])
	}
	for _, name := range e.missing {
		plan.Step("Stop waiting for %s, which does not answer. If it comes back with a branch, that will %s too.", name, verbs[outcome])
	}
	against := e.recorded != participant.Unknown && e.recorded != outcome
	unknown := e.job != nil && e.recorded == participant.Unknown
	guarded := guardsKeys(e.job) || e.job == nil && ours && e.decider != "" && d.node.Frozen() == nil
	if against || unknown || guarded && len(e.missing) > 0 {
		plan.Step("Store a heuristic outcome, and have the caches drop the keys that it is known to have written.")
	}
	if v.Commit && !guarded {
		plan.Step("Drop all cached entries, durable ones too, since it is not known which of them it changed.")
	}

	switch {
	case against:
		plan.Objection = fmt.Sprintf("%s that it is to %s, and its other branches may have done so", e.source, verbs[e.recorded])
	case e.recorded != participant.Unknown:
	case e.id.Diskless():
		plan.Objection = "its replica has no disk, and may yet decide until a peer has revoked it; any live replica of its cluster does that, and settles it"
	case len(e.unread) > 0 && !d.presumes(e.id):
		plan.Objection = fmt.Sprintf("%s may hold its commit record, and cannot be read", list(e.unread))
	case len(e.unread) > 0:
		plan.Warn("The decision is in %s, which cannot be read. If that comes back and says otherwise, the outcome is heuristic.", list(e.unread))
	case len(e.read) > 0:
		plan.Warn("There is no commit record for it in %s. A two-phase decision would have been in its log alone: "+
			"commit only if another of its branches has committed.", list(e.read))
	}
	if !ours && !e.id.Diskless() {
		plan.Warn("It belongs to node %v. Go on only if that node's log is lost, and it will never run again.", e.id.Node)
	}
	return plan
}

func (d desk) rule(e evidence, v logstore.Verdict) (err error) {
	against := e.recorded != participant.Unknown && e.recorded != settle.OutcomeOf(v)
	if e.job != nil && e.recorded == participant.Unknown {
		err = d.node.RuleUnknown(e.job, &v)
	} else if err = d.node.Rule(e.id, v, against, e.decider); err == nil && e.job != nil {
		e.job.Outcome = e.recorded // the fence has made it final
	}
	if err == nil {
		d.history.verdicts[e.id] = v
	}
	return err
}
