package recovery

import (
	"context"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
)

// holder is a database with a trace of a node.
type holder struct {
	*settle.Resource
	roster participant.RosterTable // nil unless the node has a row there
	row    participant.Replica
}

// retire deletes what another node has left in the databases.
func (d desk) retire(ctx context.Context, request ops.Request) (plan ops.Plan, err error) {
	node, ok := txid.ParseNode(request.Target)
	switch {
	case !ok:
		return plan, ops.NotFound("%q is not a node id, which has 16 hexadecimal digits; txctl doctor lists them", request.Target)
	case node == d.node.Self():
		return plan, ops.Refuse("node %v cannot retire itself; stop it, and ask another node or give --postgres alone", node)
	}
	if err := d.checkNothingPrepared(ctx, node); err != nil {
		return plan, err
	}
	holders, err := d.planRetirement(ctx, node, &plan)
	if err != nil {
		return plan, err
	} else if len(holders) == 0 {
		return plan, ops.NotFound("no database has a trace of node %v", node)
	}
	if !slices.ContainsFunc(holders, holder.diskless) {
		plan.Warn("Go on only if that node will never run again. If it did, it would find that its databases have lost commits.")
	}
	return plan.Carry(request, func() (string, error) {
		for _, h := range holders {
			if err := d.erase(ctx, h, node); err != nil {
				return "", err
			}
		}
		return fmt.Sprintf("Node %v is retired.", node), nil
	})
}

func (h holder) diskless() bool { return h.roster != nil && !h.row.Disk }

func (d desk) checkNothingPrepared(ctx context.Context, node txid.Node) error {
	s := d.survey(ctx)
	if len(s.down) > 0 {
		return fmt.Errorf("cannot tell whether node %v has prepared transactions: no answer from %s", node, list(s.down))
	}
	for id, resources := range s.branches {
		if id.Node != node {
			continue
		}
		remedy := "resolve it first"
		if id.Diskless() {
			remedy = "start a replica of its cluster, which settles it"
		}
		return ops.Refuse("transaction %v is still prepared in %s, and these records may hold its decision; %s", id, list(resources), remedy)
	}
	return nil
}

func (d desk) planRetirement(ctx context.Context, node txid.Node, plan *ops.Plan) (holders []holder, _ error) {
	ctx, cancel := context.WithTimeout(ctx, d.node.Timeout)
	defer cancel()
	var unseen []string
	for _, r := range d.node.Sorted() {
		if r.Database == nil {
			continue
		}
		h, err := findRow(ctx, r, node)
		if err != nil {
			return nil, &settle.Failure{Resource: r.Name, Err: err}
		} else if h.row.Live() {
			return nil, ops.Refuse("node %v is a live replica, on %s; stop it first", node, h.row.Host)
		}
		decisions, enrolled, err := settle.ReadDecisions(ctx, r.Database, node)
		if err != nil {
			return nil, &settle.Failure{Resource: r.Name, Err: err}
		} else if !enrolled && len(decisions) == 0 && h.roster == nil {
			continue
		}
		if holders = append(holders, h); h.roster != nil {
			plan.Step("Take node %v, on %s, out of the roster in %s, and let the replicas cache its keys again.", node, h.row.Host, r.Name)
		}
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

func findRow(ctx context.Context, database *settle.Resource, node txid.Node) (holder, error) {
	h := holder{Resource: database}
	roster, ok := database.Database.(participant.RosterTable)
	if !ok {
		return h, nil
	}
	replicas, err := roster.Replicas(ctx)
	if i := slices.IndexFunc(replicas, func(r participant.Replica) bool { return r.ID == node }); i >= 0 {
		h.roster, h.row = roster, replicas[i]
	}
	return h, err
}

// erase deletes a node's traces from one database.
func (d desk) erase(ctx context.Context, h holder, node txid.Node) (err error) {
	if h.diskless() && h.row.Standing == participant.Admitted { // it may be only paused
		if revoked, err := h.roster.Revoke(ctx, node, 0); err != nil {
			return &settle.Failure{Resource: h.Name, Err: err}
		} else if !revoked {
			return ops.Refuse("node %v has come back, or a peer has taken it over; look again", node)
		}
	}
	if h.diskless() { // only now are its decisions final
		if err := d.checkNothingPrepared(ctx, node); err != nil {
			return err
		}
	}
	if h.roster == nil {
		err = h.Database.Retire(ctx, node.String())
	} else if err = h.roster.ReleaseNode(ctx, node); err == nil {
		err = h.roster.Dismiss(ctx, node)
	}
	if err != nil {
		return &settle.Failure{Resource: h.Name, Err: err}
	}
	return nil
}
