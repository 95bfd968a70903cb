package settle

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Job is what remains to be done for one transaction. One goroutine owns it at a time.
type Job struct {
	ID      txid.ID
	Since   time.Time
	Outcome participant.Outcome
	Seq     uint64

	// Trace is the live transaction's, and nil once recovery has the job.
	Trace  *telemetry.Trace
	Origin telemetry.Origin

	// Last is the database whose commit record is the decision, and Logged says that the decision is in
	// the log. A job with neither, and an unknown outcome, can only be settled by the next run.
	Last   *Resource
	Ledger *Ledger // set with Last
	Logged bool
	// Untraceable says that nobody can tell the outcome any more. What is left of the job rolls back.
	Untraceable bool

	Branches []*Branch
	// Holder, if set, names the database that commits first, and whose replicas hold back the
	// transaction's keys until it hears that the other branches have committed too.
	Holder string
	// Sets are the changes to the node's own log. Forced says that they have prepare records.
	Sets   []logstore.AreaSet
	Forced bool
	// Local says that a local resource has changed, though Locals is empty after a restart.
	Local  bool
	Locals []LocalBranch

	// Concluded is set once the log and the local resources have the outcome. Only a rollback can have
	// branches left then.
	Concluded bool
	// Notices are the local resources' listeners, for whoever concluded the job to run.
	Notices []func(context.Context)
	// Afterwards, if set, is for recovery to call on another goroutine once it has concluded the job.
	Afterwards func(outcome participant.Outcome, heuristic error, notices []func(context.Context))

	view atomic.Pointer[View]
}

// LocalBranch is a local resource's part of a job.
type LocalBranch struct {
	Resource *participant.Local
	Branch   participant.Branch
	Set      logstore.WriteSet
}

// Branch is any other part of a job. A local resource with a log of its own has one of these too.
type Branch struct {
	Name     string
	Resource *Resource // nil if the program no longer has it
	Xid      xa.Xid
	State    BranchState
	Receipt  string
	Area     *logstore.Area // where a live local branch's prepare record is

	// Tried says that the decision may have reached the resource already.
	Tried     bool
	Heuristic xa.Code
	Err       error // of the last try
}

// BranchState is how far a branch has come.
type BranchState uint8

// The states.
const (
	Open     BranchState = iota // has not voted yes
	Reader                      // a database branch that wrote nothing, and ends with the others
	Prepared                    // waits for the decision
	Done
)

// View is a copy of a job's state.
type View struct {
	ID         txid.ID
	Since      time.Time
	Outcome    participant.Outcome
	WaitingFor []string // resources
}

// Result returns the outcome as the application and the local resources are to hear it.
func (j *Job) Result() participant.Outcome {
	if j.Untraceable {
		return participant.Unknown
	}
	return j.Outcome
}

// Snapshot returns the job's present state, to its owner.
func (j *Job) Snapshot() View {
	view := View{ID: j.ID, Since: j.Since, Outcome: j.Outcome}
	if j.Outcome == participant.Unknown {
		if j.Last != nil {
			view.WaitingFor = []string{j.Last.Name}
		}
		return view
	}
	for _, b := range j.Branches {
		if b.State != Done {
			view.WaitingFor = append(view.WaitingFor, b.Name)
		}
	}
	return view
}

// View returns a deferred job's state as of its last try, to any goroutine.
func (j *Job) View() View { return *j.view.Load() }

func (j *Job) publishView() { j.view.Store(new(j.Snapshot())) }

// Decision returns the record that lets another run finish the job.
func (j *Job) Decision() logstore.Decision {
	d := logstore.Decision{ID: j.ID.String(), UnixNano: j.Since.UnixNano(), Seq: j.Seq, Sets: j.Sets, Local: j.Local, Origin: j.Origin}
	d.Holder = j.Holder
	if j.Forced {
		d.Sets = make([]logstore.AreaSet, len(j.Sets))
		for i, set := range j.Sets {
			d.Sets[i].Area = set.Area
		}
	}
	for _, b := range j.Branches {
		if b.State == Prepared && !b.Resource.Volatile {
			d.Branches = append(d.Branches, logstore.PreparedBranch{Resource: b.Name, Receipt: b.Receipt})
		}
	}
	return d
}

// PutPrepared adds the prepare records of the job's write sets to a batch.
func (j *Job) PutPrepared(batch *logstore.Batch) {
	for _, set := range j.Sets {
		batch.PutPrepared(logstore.Prepared{Area: set.Area, Xid: j.ID.Branch(set.Area), Set: set.Set})
	}
}

// Restore is the inverse of Job.Decision. It looks forced write sets up in prepared, where a missing one
// has been applied.
func (n *Node) Restore(d logstore.Decision, prepared map[xa.Xid]logstore.WriteSet) (*Job, error) {
	return n.restore(d, n.Run.Node, prepared)
}

func (n *Node) restore(d logstore.Decision, owner txid.Node, prepared map[xa.Xid]logstore.WriteSet) (*Job, error) {
	id, ok := txid.Parse(d.ID)
	if !ok || id.Node != owner {
		return nil, fmt.Errorf("%w: a decision of node %v is for transaction %q", logstore.ErrDamaged, owner, d.ID)
	}
	j := &Job{ID: id, Since: time.Unix(0, d.UnixNano), Outcome: participant.Committed, Seq: d.Seq, Local: d.Local, Sets: d.Sets}
	j.Origin, j.Holder = d.Origin, d.Holder
	for i, set := range j.Sets {
		if len(set.Set) == 0 {
			j.Forced, j.Sets[i].Set = true, prepared[id.Branch(set.Area)]
		}
	}
	for _, b := range d.Branches {
		j.Branches = append(j.Branches, &Branch{
			Name: b.Resource, Resource: n.Resources[b.Resource], Xid: id.Branch(b.Resource),
			State: Prepared, Receipt: b.Receipt, Tried: true,
		})
	}
	return j, nil
}

// setOf returns the write set of a live job's branch on an area.
func (j *Job) setOf(area *logstore.Area) logstore.WriteSet {
	return j.Locals[slices.IndexFunc(j.Locals, func(local LocalBranch) bool { return local.Resource.Area == area })].Set
}

// Confirmed reports whether every branch has its outcome.
func (j *Job) Confirmed() bool {
	return !slices.ContainsFunc(j.Branches, func(b *Branch) bool { return b.State != Done })
}

// doubtful reports whether some branch may have gone against the decision.
func (j *Job) doubtful() bool {
	harmless := xa.HeuristicRollback
	if j.Outcome == participant.Committed {
		harmless = xa.HeuristicCommit
	}
	return slices.ContainsFunc(j.Branches, func(b *Branch) bool { return b.Heuristic != 0 && b.Heuristic != harmless })
}
