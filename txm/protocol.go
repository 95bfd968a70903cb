package txm

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/xa"
)

// commitAlone commits a transaction with at most one branch, which is local. It is commitAll without the
// bookkeeping that only other branches need.
func (t *Transaction) commitAlone(ctx context.Context) (err error) {
	var local settle.LocalBranch
	var writes participant.Writes
	if len(t.locals) == 1 {
		local = t.locals[0]
		writes, err = t.prepareLocal(ctx, local)
	}
	if err == nil {
		t.reach(step.Guarded)
		t.trace().Chose(telemetry.OnePhase)
		err = t.decide(ctx)
	}
	outcome := participant.Committed
	if err != nil {
		outcome, err = participant.RolledBack, t.abort(err)
	} else if len(writes.Set) > 0 {
		outcome, err = logOutcome(t.force(ctx, func() error { return local.Resource.Area.Write(writes.Set, true) }))
	}
	if err == nil {
		t.reach(step.Decided)
	}

	var notices []func(context.Context)
	if local.Branch != nil {
		if notify := local.Finish(t.trace(), outcome); notify != nil {
			notices = append(notices, notify)
		}
	}
	t.finishInPlace(statusOf(outcome, nil), err, notices)
	return err
}

// finishInPlace ends a transaction that leaves nothing to recovery.
func (t *Transaction) finishInPlace(status Status, err error, notices []func(context.Context)) {
	t.setStatus(status)
	t.leave()
	defer t.manager.live.busy.Done()
	t.endTrace(status, err)
	t.afterCompletion(status, notices)
}

// force runs a synced write to a log.
func (t *Transaction) force(ctx context.Context, write func() error) error {
	_, phase := t.trace().Start(ctx, telemetry.LogSync, "")
	err := write()
	phase.End(err)
	return err
}

// call runs one phase of a resource's branch.
func (t *Transaction) call(ctx context.Context, name telemetry.Phase, resource string, call func(context.Context) error) error {
	ctx, phase := t.trace().Start(ctx, name, resource)
	err := settle.Safely(func() error { return call(ctx) })
	phase.End(err)
	return err
}

func (t *Transaction) reach(s step.Step) {
	if hook := t.manager.node.Hook; hook != nil {
		hook(s, t.ID())
	}
}

// commit is the state of one commit, up to its decision.
type commit struct {
	settle.Job
	tx      *Transaction
	node    *settle.Node
	remotes []*remote

	// sole is the only writer, which commits in one phase.
	sole *remote
	// foreign are the local branches whose write sets belong in a log other than the manager's.
	foreign []settle.LocalBranch
	news    []participant.News
	// apart says that the last resource has no writing branch, and commits the record by itself.
	apart bool

	// Room for the usual transaction.
	firstRemote, firstWriter [1]*remote
	firstBranch              [1]*settle.Branch
	firstSet                 [1]logstore.AreaSet
	record                   participant.Record
}

// commitAll runs the first phase within ctx, makes the decision, and carries it out.
func (t *Transaction) commitAll(ctx context.Context) error {
	c := t.newCommit()
	err := c.vote(ctx)
	if err == nil {
		t.setStatus(StatusPrepared)
		t.trace().Chose(c.protocol())
		t.reach(step.Prepared)
		err = t.decide(ctx)
	}
	if err != nil {
		c.Outcome = participant.RolledBack
	} else if c.Outcome, err = c.decide(ctx); c.Outcome == participant.Committed {
		t.reach(step.Decided)
	}

	if c.Outcome == participant.Unknown && c.Last == nil && !c.Logged {
		return c.giveUp(ctx, err)
	}
	aborted, cause := c.Outcome == participant.RolledBack, err
	if aborted {
		err = t.abort(cause)
	}
	status, failure := t.complete(ctx, &c.Job, c.remotes)
	switch {
	case status == StatusRolledBack:
		return participant.RolledBackBy(err)
	case aborted: // the cause is only text here, since it would say that nothing took effect
		return fmt.Errorf("%w; it was to roll back because: %s", failure, cause.Error())
	}
	return failure
}

// decide makes the one durable write that commits the transaction.
func (c *commit) decide(ctx context.Context) (participant.Outcome, error) {
	switch {
	case c.sole != nil:
		return c.commitOnePhase(ctx)
	case c.Last != nil:
		return c.commitLastResource(ctx)
	case c.Logged:
		return logOutcome(c.force(ctx, c.node.Store, func(batch *logstore.Batch) {
			c.PutPrepared(batch)
			batch.PutDecision(c.Decision())
		}))
	}
	return c.commitLocals(ctx)
}

func (c *commit) force(ctx context.Context, store *logstore.Store, fill func(*logstore.Batch)) error {
	return c.tx.force(ctx, func() error { return store.Write(true, fill) })
}

func (c *commit) commitOnePhase(ctx context.Context) (participant.Outcome, error) {
	ctx = c.node.Bound(ctx)
	b := c.sole
	b.State = settle.Done
	err := c.tx.call(ctx, telemetry.Commit, b.Name, func(ctx context.Context) error {
		if database := b.Resource.Database; database != nil && len(c.Locals) > 0 {
			// A cache is about to keep what it loaded here, and must not get ahead of the disk.
			return database.CommitLast(ctx, b.Xid, "", nil)
		}
		return b.Resource.XA.Commit(ctx, b.Xid, true)
	})
	switch code := xa.CodeOf(err); {
	case isHeuristic(code):
		b.Heuristic = code
		return participant.Committed, nil
	case code == xa.UnknownXid:
		return participant.RolledBack, &settle.Failure{Resource: b.Name, Err: err}
	}
	return commitOutcome(b.Name, err)
}

func (c *commit) commitLastResource(ctx context.Context) (participant.Outcome, error) {
	ctx = c.node.Bound(ctx)
	c.Branches = slices.DeleteFunc(c.Branches, func(b *settle.Branch) bool { return b.Resource == c.Last && !c.apart })
	err := c.tx.call(ctx, telemetry.Commit, c.Last.Name, c.commitRecord)
	return commitOutcome(c.Last.Name, err)
}

// commitLocals decides a transaction whose durable writes, if any, all go to one log in one batch.
func (c *commit) commitLocals(ctx context.Context) (participant.Outcome, error) {
	sets, store := c.Sets, c.node.Store
	for _, local := range c.foreign {
		sets, store = append(sets, logstore.AreaSet{Area: local.Resource.Name, Set: local.Set}), local.Resource.Area.Store()
	}
	if c.Sets = nil; len(sets) == 0 {
		return participant.Committed, nil
	}
	return logOutcome(c.force(ctx, store, func(batch *logstore.Batch) {
		for _, set := range sets {
			batch.Apply(set.Area, set.Set, false)
		}
	}))
}

func isHeuristic(code xa.Code) bool { return code >= xa.HeuristicMixed && code <= xa.HeuristicHazard }

func logOutcome(err error) (participant.Outcome, error) {
	if err != nil {
		return participant.LogFailure(err)
	}
	return participant.Committed, nil
}

func commitOutcome(resource string, err error) (participant.Outcome, error) {
	switch {
	case err == nil:
		return participant.Committed, nil
	case errors.Is(err, xa.ErrRolledBack):
		return participant.RolledBack, &settle.Failure{Resource: resource, Err: err}
	}
	return participant.Unknown, &settle.Failure{Resource: resource, Err: participant.WithoutUnknown(err)}
}

// giveUp ends a one-phase commit that got no answer. It left no record, so there is nothing to ask.
func (c *commit) giveUp(ctx context.Context, cause error) error {
	for _, b := range c.remotes {
		// One that is not done only read, or is volatile. The writer may have missed its Commit and still
		// hold locks, except that a database lets go of the branch whatever happens.
		if b.State != settle.Done || b == c.sole && b.Resource.Database == nil {
			c.tx.manager.discard(ctx, b.Resource.XA, b.Xid)
		}
	}
	c.Release(participant.Unknown)
	c.tx.finishInPlace(StatusUnknown, xa.ErrOutcomeUnknown, c.Notices)
	if c.sole == nil {
		return cause // the log's
	}
	return participant.UnknownBecause(fmt.Errorf("check whether the work is there before repeating it: %w", cause))
}
