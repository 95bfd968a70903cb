package settle

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// ReadDecisions returns the commit records that any node has in a database, by transaction.
func ReadDecisions(ctx context.Context, database participant.Database, node txid.Node) (decisions map[string]logstore.Decision, enrolled bool, err error) {
	page, err := database.ReadRecords(ctx, node.String(), 0, math.MaxInt64)
	if err != nil {
		return nil, false, err
	}
	decisions = map[string]logstore.Decision{}
	for _, record := range page.Records {
		decision, err := logstore.DecodeDecision(record.Data)
		if err != nil {
			return nil, false, fmt.Errorf("commit record %d: %w", record.Seq, err)
		}
		decisions[decision.ID] = decision
	}
	return decisions, page.Enrolled, nil
}

// Rule makes a verdict durable. With against, which says that the recorded decision is the opposite one,
// a heuristic outcome goes in the same batch. The decider is the database that holds that record, or "".
func (n *Node) Rule(id txid.ID, v logstore.Verdict, against bool, decider string) error {
	var h *logstore.Heuristic
	if against {
		h = contradiction(v, decider)
	}
	return n.rule(id, v, h, func(*logstore.Batch) {})
}

func contradiction(v logstore.Verdict, decider string) *logstore.Heuristic {
	h := &logstore.Heuristic{UnixNano: time.Now().UnixNano(), Committed: !v.Commit}
	if len(v.Resources) == 0 { // only the application and the caches went by the verdict
		h.Committed, h.Branches = v.Commit, []logstore.HeuristicBranch{{Resource: decider, Code: codeOf(!v.Commit)}}
		return h
	}
	if decider != "" {
		h.Branches = append(h.Branches, logstore.HeuristicBranch{Resource: decider})
	}
	for _, name := range v.Resources {
		if name != decider {
			h.Branches = append(h.Branches, logstore.HeuristicBranch{Resource: name, Code: codeOf(v.Commit)})
		}
	}
	return h
}

func codeOf(commit bool) xa.Code {
	if commit {
		return xa.HeuristicCommit
	}
	return xa.HeuristicRollback
}

func (n *Node) rule(id txid.ID, v logstore.Verdict, h *logstore.Heuristic, also func(*logstore.Batch)) error {
	err := n.write(true, func(batch *logstore.Batch) {
		batch.PutVerdict(id.String(), v)
		if also(batch); h != nil {
			batch.PutHeuristic(id.String(), *h)
		}
	})
	if err == nil && h != nil {
		n.Logger.Error("xacache: heuristic outcome", "transaction", id.String(), "error", heuristicError(id.String(), *h))
		n.mu.Lock()
		defer n.mu.Unlock()
		n.heuristics[id.String()] = *h
	}
	return err
}

// RuleUnknown is Rule for a job of this run whose last resource cannot say how it ended. The write sets
// are in memory only, so they go in the verdict's batch, with the cached keys deleted. The record stays
// open in the ledger until Heard.
func (n *Node) RuleUnknown(j *Job, v *logstore.Verdict) error {
	v.Seq = j.Seq
	for _, set := range j.Sets {
		if !n.Store.Cached(set.Area) {
			v.Resources = append(v.Resources, set.Area)
		}
	}
	err := n.rule(j.ID, *v, nil, func(batch *logstore.Batch) {
		n.fillConclusion(batch, &Job{ID: j.ID, Sets: j.Sets, Forced: j.Forced}, v.Commit, true)
	})
	if err != nil {
		return err
	}
	j.Branches = append(j.Branches, &Branch{Name: j.Last.Name, State: Done, Heuristic: xa.HeuristicHazard})
	j.Outcome, j.Last, j.Sets = OutcomeOf(*v), nil, nil
	return nil
}

// OutcomeOf returns the outcome that a verdict orders.
func OutcomeOf(v logstore.Verdict) participant.Outcome {
	if v.Commit {
		return participant.Committed
	}
	return participant.RolledBack
}

// Heard holds a verdict against the answer of one of its unread databases, and returns what is left of it.
func (n *Node) Heard(id txid.ID, v logstore.Verdict, database *Resource, recorded bool) (logstore.Verdict, error) {
	next := v
	next.Unread = slices.DeleteFunc(slices.Clone(v.Unread), func(name string) bool { return name == database.Name })
	var h *logstore.Heuristic
	if recorded {
		next.Unread = nil
	}
	if len(next.Unread) == 0 && recorded != v.Commit && (recorded || v.Presumes) {
		h = contradiction(v, database.Name)
	}
	open := v.Seq != 0 && id.Run == n.Run.Number
	err := n.rule(id, next, h, func(batch *logstore.Batch) {
		if open && recorded {
			batch.Mark(database.Name, v.Seq)
		}
	})
	if err != nil {
		return v, err
	}
	if open {
		database.Ledger.finish(v.Seq, recorded)
	}
	return next, nil
}

// Overrule takes out of a job the branches that a verdict has taken over. The job keeps its own outcome,
// so that where the two differ it ends as a heuristic one, and the caches drop its keys.
func (j *Job) Overrule(v logstore.Verdict) {
	if v.Seq != 0 {
		j.Sets = nil
	}
	for _, b := range j.Branches {
		switch {
		case b.State == Done, b.State == Reader, b.Area != nil:
		case j.Outcome != OutcomeOf(v) && slices.Contains(v.Resources, b.Name):
			b.State, b.Heuristic = Done, codeOf(v.Commit)
		case slices.Contains(v.GivenUp, b.Name):
			if b.State = Done; v.Commit {
				b.Heuristic = xa.HeuristicHazard
			}
		default:
			b.Tried = true // the verdict may get there first
		}
	}
}

// Refused notes that a resource had ended a branch in its own way before the verdict reached it.
func (n *Node) Refused(id txid.ID, v logstore.Verdict, resource string, code xa.Code) error {
	return n.recordHeuristic(&Job{ID: id, Outcome: OutcomeOf(v), Branches: []*Branch{{Name: resource, State: Done, Heuristic: code}}})
}

// HeuristicError returns the exported form of a heuristic outcome.
func HeuristicError(id string, h logstore.Heuristic) *xa.HeuristicError { return heuristicError(id, h) }
