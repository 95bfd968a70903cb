package ops

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// MaxListed is how many transactions of each state a Status lists. Its counts cover all.
const MaxListed = 1000

// Status is a node at one moment. It holds no cached key or value.
type Status struct {
	Time    time.Time `json:"time"`
	Node    string    `json:"node"`
	Running bool      `json:"running"`
	// Ready says that recovery is complete, and that there is no condition which waiting can cure.
	Ready            bool        `json:"ready"`
	RecoveryComplete bool        `json:"recovery_complete"`
	Conditions       []Condition `json:"conditions"`
	// Loss, if set, is what an operator has to accept before durable entries are served.
	Loss         string        `json:"loss,omitempty"`
	Problems     []Problem     `json:"problems"`
	Counts       map[State]int `json:"counts"`
	Transactions []Transaction `json:"transactions"`
	// Committed and RolledBack count what recovery has finished in this run.
	Committed  int `json:"recovery_committed"`
	RolledBack int `json:"recovery_rolled_back"`
}

// Problem is the failure of a resource, or with no name of the log.
type Problem struct {
	Resource string `json:"resource"`
	Error    string `json:"error"`
}

// Condition is a background task that is failing or has fallen behind.
type Condition struct {
	Resource      string    `json:"resource"`
	Task          string    `json:"task"`
	Since         time.Time `json:"since"`
	Error         string    `json:"error"`
	NeedsOperator bool      `json:"needs_operator"`
}

// State is why a transaction is listed.
type State string

// The states.
const (
	Heuristic State = "heuristic"
	InDoubt   State = "in-doubt" // recovery has yet to finish it
	Stranger  State = "stranger" // another node or program prepared it
	Active    State = "active"
	Ended     State = "ended"
)

// States lists them all, the most urgent first.
var States = []State{Heuristic, InDoubt, Stranger, Active, Ended}

// Decision is what is to become of a transaction.
type Decision string

// The decisions.
const (
	Commit    Decision = "commit"
	Rollback  Decision = "rollback"
	Unknown   Decision = "unknown"   // the record that would say cannot be read
	Undecided Decision = "undecided" // it is still at work
)

// DecisionOf returns the decision that leads to an outcome.
func DecisionOf(outcome participant.Outcome) Decision {
	switch outcome {
	case participant.Committed:
		return Commit
	case participant.RolledBack:
		return Rollback
	}
	return Unknown
}

// Transaction is one entry of the list.
type Transaction struct {
	ID         string    `json:"id"`
	State      State     `json:"state"`
	Decision   Decision  `json:"decision"`
	Since      time.Time `json:"since,omitzero"` // absent if it is not known
	Ended      time.Time `json:"ended,omitzero"`
	Protocol   string    `json:"protocol,omitempty"`
	Failure    string    `json:"failure,omitempty"`
	Branches   []Branch  `json:"branches"`
	WaitingFor []string  `json:"waiting_for,omitempty"`
	Events     []Event   `json:"events,omitempty"`
	Advice     string    `json:"advice,omitempty"`
}

// Branch is a transaction's part in one resource.
type Branch struct {
	Resource string `json:"resource"`
	State    string `json:"state"`
}

// The usual states of a branch.
const (
	BranchPrepared   = "prepared"
	BranchCommitted  = "committed"
	BranchRolledBack = "rolled back"
)

// Event is one phase of one branch, or with no resource of the log.
type Event struct {
	Resource string    `json:"resource"`
	Phase    string    `json:"phase"`
	Began    time.Time `json:"began"`
	Ended    time.Time `json:"ended,omitzero"`
	Failed   bool      `json:"failed,omitempty"`
}

// NeedsAttention reports whether anything is unfinished or waits for an operator. Strangers do not count,
// since a healthy replica's branches are strangers for a moment.
func (s *Status) NeedsAttention() bool {
	return !s.Ready || s.Loss != "" || len(s.Conditions)+s.Counts[InDoubt]+s.Counts[Heuristic] > 0
}

// AddBranch lists a prepared branch, under its transaction if that is listed in the same state.
func (s *Status) AddBranch(state State, decision Decision, resource string, xid xa.Xid) {
	id := xid.String()
	if ours, ok := txid.Of(xid); ok {
		id = ours.String()
	}
	i := slices.IndexFunc(s.Transactions, func(t Transaction) bool { return t.ID == id && t.State == state })
	if i < 0 {
		i, s.Transactions = len(s.Transactions), append(s.Transactions, Transaction{ID: id, State: state, Decision: decision})
	}
	if branch := (Branch{resource, BranchPrepared}); !slices.Contains(s.Transactions[i].Branches, branch) {
		s.Transactions[i].Branches = append(s.Transactions[i].Branches, branch)
	}
}

// AddHeuristic lists a heuristic outcome.
func (s *Status) AddHeuristic(h *xa.HeuristicError) {
	t := Transaction{ID: h.ID, State: Heuristic, Decision: Rollback, Since: h.Time}
	followed := BranchRolledBack
	if h.Committed {
		t.Decision, followed = Commit, BranchCommitted
	}
	for _, b := range h.Branches {
		t.Branches = append(t.Branches, Branch{b.Resource, cmp.Or(heuristicStates[b.Code], followed)})
	}
	s.Transactions = append(s.Transactions, t)
}

var heuristicStates = map[xa.Code]string{
	xa.HeuristicCommit:   "committed by an operator",
	xa.HeuristicRollback: "rolled back by an operator",
	xa.HeuristicMixed:    "partly committed",
	xa.HeuristicHazard:   "outcome unknown",
}

// Finish orders, counts and limits the transactions, gives advice, and takes passwords out of the errors.
// Unless only is empty, it lists the transaction with that id alone.
func (s *Status) Finish(only string) {
	s.Time = time.Now()
	if xid, err := xa.ParseXid(only); err == nil && xid.Format() == txid.Format {
		only = xid.GlobalID()
	}
	slices.SortStableFunc(s.Transactions, func(a, b Transaction) int {
		return cmp.Or(slices.Index(States, a.State)-slices.Index(States, b.State), b.Ended.Compare(a.Ended), a.Since.Compare(b.Since))
	})
	s.Counts = map[State]int{Heuristic: 0, InDoubt: 0, Stranger: 0, Active: 0}
	listed := []Transaction{}
	for _, t := range s.Transactions {
		if s.Counts[t.State]++; only == t.ID || only == "" && s.Counts[t.State] <= MaxListed {
			t.Advice, t.Branches = s.advise(t), append([]Branch{}, t.Branches...)
			listed = append(listed, t)
		}
	}
	s.Transactions, s.Loss = listed, Redact(s.Loss)
	s.Problems = append([]Problem{}, s.Problems...)
	for i := range s.Problems {
		s.Problems[i].Error = Redact(s.Problems[i].Error)
	}
	s.RecoveryComplete, s.Conditions = s.RecoveryComplete || s.Ready, append([]Condition{}, s.Conditions...)
	for i := range s.Conditions {
		s.Conditions[i].Error = Redact(s.Conditions[i].Error)
	}
}

func (s *Status) advise(t Transaction) string {
	waiting := strings.Join(t.WaitingFor, ", ")
	id, ours := txid.Parse(t.ID)
	switch {
	case t.State == Heuristic:
		return "Not every branch is known to have followed the decision. Check and repair the data, then forget it."
	case t.State == Stranger && id.Diskless():
		return fmt.Sprintf("Replica %v prepared it, and has no disk. If it has stopped, any live replica of its cluster settles it.", id.Node)
	case t.State == Stranger && ours:
		return fmt.Sprintf("Node %v prepared it, and will finish it when it runs. Resolve it only if that node's log is lost.", id.Node)
	case t.State == Stranger:
		return "Another program prepared it. Ask that program's transaction manager."
	case t.State != InDoubt:
		return ""
	case t.Decision == Unknown && waiting == "" && s.Loss != "":
		return "Its decision may be in the part of the log that was lost. Resolve it before you accept the loss, which rolls it back."
	case !s.Running:
		return "Start the service, and recovery will finish it."
	case waiting == "":
		return "Recovery finishes it as soon as the problems in its way are fixed."
	case t.Decision == Unknown:
		return fmt.Sprintf("Only %s knows the decision. Bring it back, and recovery will finish. Resolve it only if that is gone for good.", waiting)
	}
	return fmt.Sprintf("Recovery will finish as soon as it reaches %s. Resolve it only if that is gone for good.", waiting)
}
