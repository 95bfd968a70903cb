package settle

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Damage returns an *xa.HeuristicError if a branch may have gone against the decision, and otherwise nil.
func (n *Node) Damage(j *Job) error {
	if !j.doubtful() {
		return nil
	}
	return heuristicError(j.ID.String(), n.heuristicOf(j))
}

func (n *Node) heuristicOf(j *Job) logstore.Heuristic {
	h := logstore.Heuristic{UnixNano: time.Now().UnixNano(), Committed: j.Outcome == participant.Committed}
	if j.Last != nil {
		h.Branches = append(h.Branches, logstore.HeuristicBranch{Resource: j.Last.Name})
	}
	for _, b := range j.Branches {
		if b.Area == nil || !b.Area.Store().Cached(b.Name) {
			h.Branches = append(h.Branches, logstore.HeuristicBranch{Resource: b.Name, Code: b.Heuristic})
		}
	}
	for _, set := range j.Sets {
		if !n.Store.Cached(set.Area) {
			h.Branches = append(h.Branches, logstore.HeuristicBranch{Resource: set.Area})
		}
	}
	return h
}

func (n *Node) recordHeuristic(j *Job) error {
	if !slices.ContainsFunc(j.Branches, func(b *Branch) bool { return b.Heuristic != 0 }) {
		return nil
	}
	id, h := j.ID.String(), n.heuristicOf(j)
	n.mu.Lock()
	known := n.heuristics[id]
	// An earlier run may have heard from branches that this one has not.
	for _, old := range known.Branches {
		i := slices.IndexFunc(h.Branches, func(b logstore.HeuristicBranch) bool { return b.Resource == old.Resource })
		if i < 0 {
			h.Branches = append(h.Branches, old)
		} else if h.Branches[i].Code == 0 {
			h.Branches[i] = old
		}
	}
	unchanged := slices.Equal(known.Branches, h.Branches)
	if !unchanged {
		n.heuristics[id] = h
	}
	n.mu.Unlock()
	if unchanged {
		return nil
	}
	n.Logger.Error("xacache: heuristic outcome", "transaction", id, "error", heuristicError(id, h))
	return n.write(true, func(batch *logstore.Batch) { batch.PutHeuristic(id, h) })
}

func heuristicError(id string, h logstore.Heuristic) *xa.HeuristicError {
	err := &xa.HeuristicError{ID: id, Time: time.Unix(0, h.UnixNano), Committed: h.Committed}
	for _, b := range h.Branches {
		err.Branches = append(err.Branches, xa.BranchOutcome(b))
	}
	return err
}

// Heuristics returns the heuristic outcomes that have not been forgotten, oldest first.
func (n *Node) Heuristics() []*xa.HeuristicError {
	n.mu.Lock()
	defer n.mu.Unlock()
	var outcomes []*xa.HeuristicError
	for _, id := range slices.Sorted(maps.Keys(n.heuristics)) {
		outcomes = append(outcomes, heuristicError(id, n.heuristics[id]))
	}
	slices.SortStableFunc(outcomes, func(a, b *xa.HeuristicError) int { return a.Time.Compare(b.Time) })
	return outcomes
}

// IsHeuristic reports whether the branch is one that its resource lists until it is told to forget.
func (n *Node) IsHeuristic(xid xa.Xid) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.ContainsFunc(n.heuristics[xid.GlobalID()].Branches, func(b logstore.HeuristicBranch) bool {
		return b.Code != 0 && b.Resource == xid.BranchQualifier()
	})
}

// Forget has the resources forget a heuristic outcome, and then forgets it too.
func (n *Node) Forget(ctx context.Context, id string) error {
	n.mu.Lock()
	h, found := n.heuristics[id]
	n.mu.Unlock()
	parsed, valid := txid.Parse(id)
	if !found || !valid {
		return fmt.Errorf("transaction %q has no heuristic outcome; the report lists those that do", id)
	}
	for _, b := range h.Branches {
		r := n.Resources[b.Resource]
		if b.Code == 0 || r == nil { // a resource that has been retired must not pin the record for good
			continue
		}
		err := Safely(func() error { return r.XA.Forget(ctx, parsed.Branch(b.Resource)) })
		if err != nil && xa.CodeOf(err) != xa.UnknownXid {
			return &Failure{b.Resource, err}
		}
	}
	if err := n.write(true, func(batch *logstore.Batch) { batch.DropHeuristic(id) }); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.heuristics, id)
	return nil
}
