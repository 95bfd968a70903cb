package recovery

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/txid"
)

// undecided returns this node's prepared transactions of other runs that have neither a job nor a verdict.
func (d desk) undecided(s survey) []txid.ID {
	return slices.DeleteFunc(slices.SortedFunc(maps.Keys(s.branches), compareIDs), func(id txid.ID) bool {
		return id.Node != d.node.Run.Node || id.Run == d.node.Run.Number || d.jobOf(id) != nil || d.history.ruled(id)
	})
}

// acceptLoss lets the node go on after its log, or a database, has gone back in time.
func (d desk) acceptLoss(ctx context.Context, request ops.Request) (plan ops.Plan, err error) {
	loss, err := d.node.Store.Loss()
	if err != nil {
		return plan, err
	} else if loss == "" {
		return plan, ops.Refuse("there is no loss to accept")
	}
	plan.Step("Accept that %s.", loss)
	restored := d.node.Standing().Restored != ""
	if restored {
		d.planResumption(ctx, &plan)
	}
	if request.KeepEntries && !d.node.Standing().Drop { // a verdict may have ruled that out
		plan.Step("Serve the caches' durable entries as they are.")
		plan.Warn("An entry that copies a row may differ from it, until its key is next written.")
	} else {
		plan.Step("Drop all cached entries, durable ones too.")
	}
	plan.Warn("Spaces keep their entries as the log has them. Check for work that is done twice, or not at all.")
	return plan.Carry(request, func() (string, error) {
		err := d.node.Store.ChangeStanding(func(next *logstore.Standing) {
			next.Accepted, next.Keep, next.Drop = restored, request.KeepEntries, next.Drop || !request.KeepEntries
		})
		switch {
		case err != nil:
			return "", err
		case d.dormant: // the service knows all its resources, and the operator may have named only some
			return "The loss is accepted, and takes effect when the service starts.", nil
		case d.node.Frozen() != nil:
			return "The loss is accepted. Restart the service, so that it reuses no transaction id.", nil
		}
		d.passLocked(ctx)
		return "The loss is accepted.", nil
	})
}

func (d desk) planResumption(ctx context.Context, plan *ops.Plan) {
	s := d.survey(ctx)
	for _, id := range d.undecided(s) {
		e := evidence{id: id}
		if d.askDeciders(ctx, &e, false); e.decider != "" {
			plan.Step("Commit transaction %v in %s, as its record in %s says.", id, list(s.branches[id]), e.decider)
			continue
		}
		plan.Step("Roll back transaction %v in %s.", id, list(s.branches[id]))
		plan.Warn("The decision to commit %v may be among what was lost. If another of its branches has committed, resolve it first.", id)
	}
	plan.Step("Presume from now on that a transaction with no recorded decision is to roll back.")
	unseen := s.down
	for name := range d.history.unheard {
		if d.node.Resources[name] == nil {
			unseen = union(unseen, name)
		}
	}
	if len(unseen) > 0 {
		plan.Warn("Nothing is known of %s, which may hold more prepared transactions.", list(unseen))
	}
}

// writeOff gives up a database that is gone for good, and may have held decisions.
func (d desk) writeOff(ctx context.Context, request ops.Request) (plan ops.Plan, err error) {
	name := request.Target
	if !d.history.unheard[name] {
		return plan, ops.NotFound("recovery is not waiting to read decisions from a database named %q", name)
	}
	s := d.survey(ctx)
	if d.node.Resources[name] != nil && !slices.Contains(s.down, name) {
		return plan, ops.Refuse("%s answers; run a recovery pass, and see what it reports", name)
	}
	if waiting := d.undecided(s); len(waiting) > 0 {
		return plan, ops.Refuse("%s may have decided transaction %v; resolve each of the %d that are in doubt first", name, waiting[0], len(waiting))
	}
	plan.Step("Stop waiting for the decisions in %s.", name)
	plan.Step("Drop all cached entries, durable ones too, since those decisions may have changed them.")
	plan.Warn("Spaces lack the changes of its last commits. Check for work that is done twice, or not at all.")
	if others := slices.DeleteFunc(s.down, func(other string) bool { return other == name }); len(others) > 0 {
		plan.Objection = fmt.Sprintf("%s cannot be asked for transactions in doubt, which would all roll back", list(others))
	}
	return plan.Carry(request, func() (string, error) {
		if err := d.node.WriteOff(name); err != nil {
			return "", err
		}
		delete(d.history.unheard, name)
		d.passLocked(ctx)
		return fmt.Sprintf("Database %s is written off. Take it out of the service's resources.", name), nil
	})
}
