package recovery

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/xa"
)

// Report says what recovery has done and what it is waiting for.
type Report struct {
	// Settled says that no earlier run can affect the caches any more. Until then durable entries are not
	// served, and loaded values are not kept.
	Settled bool
	// Committed and RolledBack count the transactions that recovery has finished since the manager opened,
	// those of dead peers included.
	Committed, RolledBack int
	// Pending are the transactions that it has yet to finish.
	Pending []Pending
	// Problems are what went wrong at the last try, one for each resource.
	Problems []Problem
	// Heuristics stay until [Recoverer.Forget] is called.
	Heuristics []*xa.HeuristicError
	// Strangers were prepared by another node or program when the last pass looked, and are left alone.
	// Those of a cluster's live replicas are not listed.
	Strangers []Stranger
	// Conditions are the background tasks that are failing or have fallen behind.
	Conditions []Condition
}

// Condition is a background task in trouble: housekeeping that fails or is behind, a fence that is
// outstanding, or a replica that serves no hits. The task keeps trying, and the condition ends when it succeeds.
type Condition struct {
	Resource string    // the database that the task works on
	Task     string    // what the task is, in words for an operator
	Since    time.Time // when it was first seen in trouble
	Err      error     // the latest cause
	// NeedsOperator says that waiting cannot cure it, as with a missing privilege. Such a condition does not
	// count in [Report.Err], since taking every replica out of service would not cure it either.
	NeedsOperator bool
}

// Pending is an unfinished transaction.
type Pending struct {
	ID       string    // as txm.Transaction.ID gave it
	Since    time.Time // when its commit began, or zero if that is not known
	Decision Decision
	// WaitingFor names the resources that must answer before it can finish. It is empty if only other
	// transactions, or the log, are in its way.
	WaitingFor []string
}

// Decision is what is to become of a transaction.
type Decision string

// The decisions.
const (
	Commit   Decision = "commit"
	Rollback Decision = "rollback"
	InDoubt  Decision = "in doubt" // the record that would say cannot be read yet
)

// Problem is a resource's failure, or with an empty Resource the log's.
type Problem struct {
	Resource string
	Err      error
}

// Stranger is a prepared branch that this node does not own.
type Stranger struct {
	Resource string
	Xid      xa.Xid
}

// Err is the readiness check. It returns nil if recovery is complete and the background tasks are well. Otherwise
// the error matches [xa.ErrInDoubt], says what is being waited for, and wraps each cause. What waiting cannot
// cure does not count: heuristics, strangers, and conditions that need an operator.
func (r Report) Err() error {
	curable := slices.DeleteFunc(slices.Clone(r.Conditions), func(c Condition) bool { return c.NeedsOperator })
	if r.complete() && len(curable) == 0 {
		return nil
	}
	// With no transaction in doubt, ErrInDoubt is wrapped for callers that test for it, and its text is left out.
	format, args := []string{"%.0wrecovery is complete"}, []any{xa.ErrInDoubt}
	if !r.complete() {
		format[0], args = "%w: recovery has %d unfinished transactions", append(args, len(r.Pending))
	}
	for _, problem := range r.Problems {
		if problem.Resource == "" {
			format, args = append(format, "log: %w"), append(args, problem.Err)
		} else {
			format, args = append(format, "resource %q: %w"), append(args, problem.Resource, problem.Err)
		}
	}
	for _, c := range curable {
		format, args = append(format, "resource %q: %s: %w"), append(args, c.Resource, c.Task, c.Err)
	}
	return fmt.Errorf(strings.Join(format, "; "), args...)
}

// complete reports whether recovery's passes have nothing left to do.
func (r Report) complete() bool { return r.Settled && len(r.Pending) == 0 && len(r.Problems) == 0 }

// Report returns the present state of recovery. It does no I/O.
func (r *Recoverer) Report() Report {
	deferred := slices.SortedFunc(maps.Values(r.node.Deferred()), func(a, b *settle.Job) int { return compareIDs(a.ID, b.ID) })

	r.mu.Lock()
	report := r.report
	report.Committed, report.RolledBack = report.Committed+r.forPeers.committed, report.RolledBack+r.forPeers.rolledBack
	report.Pending, report.Problems, report.Strangers = slices.Clone(report.Pending), slices.Clone(report.Problems), slices.Clone(report.Strangers)
	for _, name := range slices.Sorted(maps.Keys(r.trimErrors)) {
		// A failure that waiting cannot cure is among the database's conditions, where it does not affect readiness.
		if err := r.trimErrors[name]; !health.IsForOperator(err) {
			report.addProblem(name, err)
		}
	}
	r.mu.Unlock()

	for _, job := range deferred {
		report.Pending = append(report.Pending, pendingOf(job.View()))
	}
	if r.node.Store != nil {
		report.addProblem("", r.node.Store.Err())
	}
	report.Heuristics, report.Conditions = r.node.Heuristics(), r.conditions()
	return report
}

func (r *Recoverer) conditions() (all []Condition) {
	for _, resource := range r.node.Sorted() {
		if resource.Database == nil {
			continue
		}
		for _, c := range resource.Database.Conditions() {
			all = append(all, Condition{resource.Name, c.Task, c.Since, c.Err, health.IsForOperator(c.Err)})
		}
	}
	return all
}

func (r *Report) addProblem(resource string, err error) {
	if err != nil && !slices.ContainsFunc(r.Problems, func(p Problem) bool { return p.Resource == resource }) {
		r.Problems = append(r.Problems, Problem{resource, err})
	}
}

func (r *Recoverer) publish(report Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.report = report
	r.announceLocked()
}

func (r *Recoverer) announceLocked() {
	close(r.changed)
	r.changed = make(chan struct{})
}

func (p *pass) report() Report {
	report := Report{Settled: p.node.Settled(), Committed: p.committed, RolledBack: p.rolledBack, Strangers: p.strangers}
	for _, job := range append(p.inTurn(p.decided), p.inTurn(p.abandoned)...) {
		report.Pending = append(report.Pending, pendingOf(job.Snapshot()))
	}
	unheard := slices.Sorted(maps.Keys(p.unheard))
	for _, id := range slices.SortedFunc(maps.Keys(p.inDoubt), compareIDs) {
		report.Pending = append(report.Pending, Pending{ID: id.String(), Decision: InDoubt, WaitingFor: unheard})
	}
	for _, name := range slices.Sorted(maps.Keys(p.problems)) {
		report.addProblem(name, p.problems[name])
	}
	return report
}

func pendingOf(view settle.View) Pending {
	pending := Pending{ID: view.ID.String(), Since: view.Since, WaitingFor: view.WaitingFor}
	switch view.Outcome {
	case participant.Committed:
		pending.Decision = Commit
	case participant.RolledBack:
		pending.Decision = Rollback
	default:
		pending.Decision = InDoubt
	}
	return pending
}
