package recovery

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/settle"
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

// retire deletes what another node has left in the databases.
func (d desk) retire(ctx context.Context, request ops.Request) (plan ops.Plan, err error) {
	number, _ := strconv.ParseUint(request.Target, 16, 64)
	node := txid.Node(number)
	switch {
	case node.String() != request.Target:
		return plan, ops.NotFound("%q is not a node id, which has 16 hexadecimal digits; txctl doctor lists them", request.Target)
	case node == d.node.Run.Node:
		return plan, ops.Refuse("node %v cannot retire itself; stop it, and ask another node or give --postgres alone", node)
	}
	s := d.survey(ctx)
	if len(s.down) > 0 {
		return plan, fmt.Errorf("cannot tell whether node %v has prepared transactions: no answer from %s", node, list(s.down))
	}
	for id, resources := range s.branches {
		if id.Node == node {
			return plan, ops.Refuse("transaction %v is still prepared in %s, and these records may hold its decision; resolve it first", id, list(resources))
		}
	}
	holders, err := d.planRetirement(ctx, node, &plan)
	if err != nil {
		return plan, err
	} else if len(holders) == 0 {
		return plan, ops.NotFound("no database has a trace of node %v", node)
	}
	plan.Warn("Go on only if that node will never run again. If it did, it would find that its databases have lost commits.")
	return plan.Carry(request, func() (string, error) {
		for _, database := range holders {
			if err := database.Database.Retire(ctx, node.String()); err != nil {
				return "", &settle.Failure{Resource: database.Name, Err: err}
			}
		}
		return fmt.Sprintf("Node %v is retired.", node), nil
	})
}

func (d desk) planRetirement(ctx context.Context, node txid.Node, plan *ops.Plan) (holders []*settle.Resource, _ error) {
	ctx, cancel := context.WithTimeout(ctx, d.node.Timeout)
	defer cancel()
	var unseen []string
	for _, r := range d.node.Sorted() {
		if r.Database == nil {
			continue
		}
		decisions, enrolled, err := settle.ReadDecisions(ctx, r.Database, node)
		if err != nil {
			return nil, &settle.Failure{Resource: r.Name, Err: err}
		} else if !enrolled && len(decisions) == 0 {
			continue
		}
		holders = append(holders, r)
		plan.Step("Delete the watermark of node %v, and its commit records (%d), from %s.", node, len(decisions), r.Name)
		for _, decision := range decisions {
			for _, b := range decision.Branches {
				if d.node.Resources[b.Resource] == nil {
					unseen = union(unseen, b.Resource)
				}
			}
		}
	}
	if len(unseen) > 0 {
		plan.Objection = fmt.Sprintf("its records decide branches in %s, which cannot be checked from here", list(unseen))
	}
	return holders, nil
}
