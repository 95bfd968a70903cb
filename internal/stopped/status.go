package stopped

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

const callTimeout = 10 * time.Second

// inspection puts together what the log and the databases say.
type inspection struct {
	ops.Status
	store    *logstore.Store
	verdicts map[string]logstore.Verdict
	decided  map[string]logstore.Decision // the unfinished commits
	recorded map[string]bool              // all that have a commit record
	unread   map[string]bool              // the databases that may hold more
	prepared map[string][]xa.Xid          // by each resource that answered
}

// Status implements ops.Desk. It writes nothing, to the log or to a database.
func (s Service) Status(ctx context.Context) (status ops.Status, err error) {
	err = s.read(func(store *logstore.Store) error {
		in := &inspection{
			store: store, decided: map[string]logstore.Decision{}, recorded: map[string]bool{},
			unread: map[string]bool{}, prepared: map[string][]xa.Xid{},
		}
		if err := in.readLog(); err != nil {
			return err
		}
		for _, database := range s.Databases {
			if err := in.ask(ctx, database); err != nil {
				in.Problems = append(in.Problems, ops.Problem{Resource: database.Name(), Error: err.Error()})
			}
		}
		in.listDecided()
		in.listUndecided()
		if store.Unsettled() && in.Loss == "" {
			in.Problems = append(in.Problems, ops.Problem{Error: "the last run did not close with everything finished; start the service, and it will recover"})
		}
		in.Ready = len(in.Problems) == 0 && store.Standing().Restored == ""
		status = in.Status
		return nil
	})
	return status, err
}

func (in *inspection) readLog() error {
	store := in.store
	decisions, err1 := store.Decisions()
	heuristics, err2 := store.Heuristics()
	states, err3 := store.Databases()
	records, err4 := store.AllPrepared()
	verdicts, err5 := store.Verdicts()
	loss, err6 := store.Loss()
	in.Node, in.Loss, in.verdicts = store.Node().String(), loss, verdicts
	for _, decision := range decisions {
		in.decided[decision.ID] = decision
	}
	for _, id := range slices.Sorted(maps.Keys(heuristics)) {
		in.AddHeuristic(settle.HeuristicError(id, heuristics[id]))
	}
	for name, state := range states {
		if state.Active {
			in.unread[name] = true
		}
	}
	for _, record := range records {
		in.prepared[record.Area] = append(in.prepared[record.Area], record.Xid)
	}
	return errors.Join(err1, err2, err3, err4, err5, err6)
}

func (in *inspection) ask(ctx context.Context, resource xa.Resource) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	name := resource.Name()
	xids, err := resource.Recover(ctx)
	if err != nil {
		return err
	}
	in.prepared[name] = xids
	_, database := participant.Of(resource)
	decisions, enrolled, err := settle.ReadDecisions(ctx, database, in.store.Node())
	if err != nil {
		return err
	} else if !enrolled && in.unread[name] {
		return settle.ErrNotEnrolled
	}
	delete(in.unread, name)
	marks, err := in.store.Marks(name)
	for id, decision := range decisions {
		if in.recorded[id] = true; !slices.Contains(marks, decision.Seq) {
			decision.Branches = append(decision.Branches, logstore.PreparedBranch{Resource: name})
			in.decided[id] = decision
		}
	}
	return err
}

func (in *inspection) listDecided() {
	for id, decision := range in.decided {
		t := ops.Transaction{ID: id, State: ops.InDoubt, Decision: ops.Commit, Since: time.Unix(0, decision.UnixNano)}
		for _, b := range decision.Branches {
			state := "no longer prepared"
			if xids, asked := in.prepared[b.Resource]; !asked {
				state = "not asked"
			} else if slices.ContainsFunc(xids, func(xid xa.Xid) bool { return xid.GlobalID() == id }) {
				state = ops.BranchPrepared
			}
			t.Branches = append(t.Branches, ops.Branch{Resource: b.Resource, State: state})
		}
		for _, set := range decision.Sets {
			t.Branches = append(t.Branches, ops.Branch{Resource: set.Area, State: "to be applied"})
		}
		in.Transactions = append(in.Transactions, t)
	}
}

func (in *inspection) listUndecided() {
	for _, resource := range slices.Sorted(maps.Keys(in.prepared)) {
		for _, xid := range in.prepared[resource] {
			id, ours := txid.Of(xid)
			if _, listed := in.decided[id.String()]; listed {
				continue
			}
			if ours && id.Node == in.store.Node() {
				in.AddBranch(ops.InDoubt, in.decisionOf(id.String()), resource, xid)
			} else {
				in.AddBranch(ops.Stranger, ops.Unknown, resource, xid)
			}
		}
	}
	for i := range in.Transactions {
		if t := &in.Transactions[i]; t.State == ops.InDoubt && t.Decision == ops.Unknown && in.Loss == "" {
			t.WaitingFor = slices.Sorted(maps.Keys(in.unread))
		}
	}
}

func (in *inspection) decisionOf(id string) ops.Decision {
	verdict, ruled := in.verdicts[id]
	switch {
	case ruled:
		return ops.DecisionOf(settle.OutcomeOf(verdict))
	case in.recorded[id]:
		return ops.Commit
	case len(in.unread) > 0 || in.store.Standing().Restored != "":
		return ops.Unknown
	}
	return ops.Rollback
}
