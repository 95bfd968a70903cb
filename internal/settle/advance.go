package settle

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/xa"
)

// ErrAbsent is the failure of a resource that a record names and the program does not have.
var ErrAbsent = errors.New("the log needs this resource; list it in txm.Config.Resources under the same name")

// Advance takes a job as far as it will go. It returns nil once nothing is left, and may be repeated
// until then.
func (n *Node) Advance(ctx context.Context, j *Job) error {
	err := n.Confirm(ctx, j)
	// A rollback changes no row, so its keys need not wait for a resource that is down.
	if err == nil || j.Outcome == participant.RolledBack {
		err = errors.Join(err, n.conclude(j))
	}
	return err
}

// Confirm learns the job's outcome if need be, and has each branch carry it out.
func (n *Node) Confirm(ctx context.Context, j *Job) error {
	if j.view.Load() != nil {
		defer j.publishView()
	}
	if j.Outcome == participant.Unknown {
		if err := n.learnOutcome(ctx, j); err != nil {
			n.leavePrepared(ctx, j)
			return err
		}
	}
	if err := n.commitHolder(ctx, j); err != nil {
		n.leavePrepared(ctx, j)
		return err
	}
	if len(j.Branches) == 0 {
		return n.releaseKeys(ctx, j)
	}
	return n.completeAll(ctx, j)
}

func (n *Node) completeAll(ctx context.Context, j *Job) error {
	var databases, others, locals []*Branch
	for _, b := range j.Branches {
		switch {
		case b.State == Done:
		case b.Resource != nil && b.Resource.Database != nil:
			databases = append(databases, b)
		case b.Resource != nil && b.Resource.Local != nil:
			locals = append(locals, b)
		default:
			others = append(others, b)
		}
	}
	Together(databases, func(b *Branch) { n.complete(ctx, j, b) })
	for _, b := range others {
		n.complete(ctx, j, b)
	}
	err := errors.Join(failures(databases), failures(others))
	if err == nil {
		err = n.releaseKeys(ctx, j)
	}
	if err != nil && j.Outcome == participant.Committed {
		return err // a local resource commits last, also on a log of its own
	}
	for _, b := range locals {
		n.complete(ctx, j, b)
	}
	return errors.Join(err, failures(locals))
}

func failures(branches []*Branch) (err error) {
	for _, b := range branches {
		if b.Err != nil {
			err = errors.Join(err, &Failure{b.Name, b.Err})
		}
	}
	return err
}

// Failure is an error from one resource.
type Failure struct { //nolint:errname // The noun says it.
	Resource string
	Err      error
}

func (f *Failure) Error() string { return fmt.Sprintf("resource %q: %v", f.Resource, f.Err) }
func (f *Failure) Unwrap() error { return f.Err }

// learnOutcome reads the commit record of a transaction whose COMMIT got no reply. Its absence proves
// nothing until the session that was sent that COMMIT is gone.
func (n *Node) learnOutcome(ctx context.Context, j *Job) error {
	if j.Last == nil {
		return fmt.Errorf("the decision may be in the log, which must be opened again: %w", n.Store.Err())
	}
	database := j.Last.Database
	if err := database.Fence(ctx, j.ID.Branch(j.Last.Name)); err != nil {
		return &Failure{j.Last.Name, err}
	}
	page, err := database.ReadRecords(ctx, j.Ledger.Owner(), j.Seq, j.Seq)
	switch {
	case err != nil:
		return &Failure{j.Last.Name, err}
	case len(page.Records) > 0:
		j.Outcome = participant.Committed
	case page.Enrolled:
		j.Outcome = participant.RolledBack
	case n.Diskless():
		return infer(ctx, j)
	default:
		return &Failure{j.Last.Name, ErrNotEnrolled}
	}
	return nil
}

// leavePrepared frees the connections of a job that must wait for its outcome.
func (n *Node) leavePrepared(ctx context.Context, j *Job) {
	for _, b := range j.Branches {
		switch {
		case b.State == Reader:
			n.complete(ctx, j, b)
		case b.State == Prepared && b.Resource != nil && b.Resource.Database != nil:
			b.Resource.Database.Abandon(b.Xid)
		}
	}
}

// complete tells one branch the outcome.
func (n *Node) complete(ctx context.Context, j *Job, b *Branch) {
	if b.Resource == nil {
		b.Err = ErrAbsent
		return
	}
	commit := j.Outcome == participant.Committed
	ctx, phase := j.Trace.Start(ctx, phaseOf(j.Outcome), b.Name)
	err := Safely(func() error {
		switch {
		case b.Area != nil:
			return n.completeArea(j, b)
		case commit:
			return b.Resource.XA.Commit(ctx, b.Xid, b.State == Reader)
		}
		return b.Resource.XA.Rollback(ctx, b.Xid)
	})
	phase.End(err)
	if b.State == Reader {
		b.State = Done
		return
	}
	if b.Heuristic, b.Err = interpret(ctx, b, commit, err); b.Err != nil {
		b.Tried = true
		return
	}
	wasPrepared := b.State == Prepared
	b.State = Done
	if commit {
		step.Reach(n.Hook, step.BranchCommitted, j.ID)
	} else if wasPrepared {
		step.Reach(n.Hook, step.BranchRolledBack, j.ID)
	}
}

func phaseOf(outcome participant.Outcome) telemetry.Phase {
	if outcome == participant.Committed {
		return telemetry.Commit
	}
	return telemetry.Rollback
}

func (n *Node) completeArea(j *Job, b *Branch) error {
	store, commit := b.Area.Store(), j.Outcome == participant.Committed
	if j.doubtful() && store.Cached(b.Name) {
		commit = false
		if err := store.Write(false, func(batch *logstore.Batch) { batch.Apply(b.Name, j.setOf(b.Area), true) }); err != nil {
			return err
		}
	}
	_, err := b.Area.Complete(b.Xid, commit)
	return err
}

// interpret turns a resource's answer to Commit or Rollback into a heuristic code, or zero if all is
// well, or an error if the call must be repeated.
func interpret(ctx context.Context, b *Branch, commit bool, err error) (xa.Code, error) {
	code := xa.CodeOf(err)
	switch {
	case err == nil:
		return 0, nil
	case code >= xa.HeuristicMixed && code <= xa.HeuristicHazard:
		return code, nil
	case code >= xa.RolledBack && code <= xa.RolledBackTransient:
		if commit {
			return xa.HeuristicRollback, nil
		}
		return 0, nil
	case code != xa.UnknownXid:
		return 0, err
	case b.Receipt != "" && b.Resource.Database != nil:
		return askFate(ctx, b, commit)
	case commit && !b.Tried:
		return xa.HeuristicHazard, nil
	}
	return 0, nil
}

// askFate finds out who ended a prepared branch that is gone, and how.
func askFate(ctx context.Context, b *Branch, commit bool) (xa.Code, error) {
	fate, err := b.Resource.Database.Fate(ctx, b.Receipt)
	switch {
	case err != nil && !errors.Is(err, participant.ErrNeverBegan):
		return 0, err
	case err != nil, fate == participant.Unknown:
		return xa.HeuristicHazard, nil
	case b.Tried && commit == (fate == participant.Committed):
		return 0, nil // our own earlier call
	case fate == participant.Committed:
		return xa.HeuristicCommit, nil
	}
	return xa.HeuristicRollback, nil
}
