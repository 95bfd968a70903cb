package xa

import (
	"fmt"
	"strings"
	"time"
)

// HeuristicError describes a transaction in which some prepared branch was ended by its resource or by
// an operator, and not by the manager. It matches [ErrHeuristic].
type HeuristicError struct {
	ID        string    // the transaction
	Time      time.Time // when the manager learnt of it
	Committed bool      // what the manager had decided
	// Branches leaves out caches, which drop the transaction's keys if a branch went the other way.
	Branches []BranchOutcome
}

// BranchOutcome is how one branch ended.
type BranchOutcome struct {
	Resource string
	Code     Code // a heuristic code, or zero if the manager's decision was carried out
}

// Code sums the branches up: [HeuristicCommit] or [HeuristicRollback] if all ended that way,
// [HeuristicMixed] if they are known to differ, and otherwise [HeuristicHazard].
func (e *HeuristicError) Code() Code {
	seen := map[Code]bool{}
	for _, branch := range e.Branches {
		code := branch.Code
		if code == 0 {
			code = e.decided()
		}
		seen[code] = true
	}
	switch {
	case seen[HeuristicMixed], seen[HeuristicCommit] && seen[HeuristicRollback]:
		return HeuristicMixed
	case seen[HeuristicHazard]:
		return HeuristicHazard
	case seen[HeuristicCommit]:
		return HeuristicCommit
	}
	return HeuristicRollback
}

// Harmless reports whether every branch is known to have ended as was decided.
func (e *HeuristicError) Harmless() bool { return e.Code() == e.decided() }

func (e *HeuristicError) decided() Code {
	if e.Committed {
		return HeuristicCommit
	}
	return HeuristicRollback
}

var branchEndings = map[Code]string{
	0:                 "follows the decision",
	HeuristicCommit:   "was committed by someone else",
	HeuristicRollback: "was rolled back by someone else",
	HeuristicMixed:    "was partly committed",
	HeuristicHazard:   "cannot say how it ended",
}

func (e *HeuristicError) Error() string {
	decision := "roll back"
	if e.Committed {
		decision = "commit"
	}
	endings := make([]string, len(e.Branches))
	for i, branch := range e.Branches {
		endings[i] = fmt.Sprintf("%q %s", branch.Resource, branchEndings[branch.Code])
	}
	return fmt.Sprintf("%v (%v): transaction %s was to %s: %s; check the data, then have recovery forget it",
		ErrHeuristic, e.Code(), e.ID, decision, strings.Join(endings, ", "))
}

// Is matches [ErrHeuristic].
func (e *HeuristicError) Is(target error) bool { return target == ErrHeuristic }
