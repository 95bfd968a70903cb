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

// vote is the first phase. It picks the protocol, and leaves every branch prepared, read-only or finished,
// except one that is to decide by committing. An error is a no.
func (c *commit) vote(ctx context.Context) error {
	for _, b := range c.remotes {
		if err := b.end(ctx, xa.Success); err != nil {
			return &settle.Failure{Resource: b.Name, Err: err}
		}
	}
	// The guards come before anything that could release a row lock or show a row.
	if err := c.guard(ctx); err != nil {
		return err
	}
	writers, others, err := c.findWriters(ctx)
	if err != nil {
		return err
	}
	for i, b := range others {
		if i == len(others)-1 && len(writers) == 0 && !c.hasWrites() {
			c.sole = b
			return nil
		}
		if err := c.prepare(ctx, b); err != nil {
			return err
		}
	}

	switch {
	case len(writers) == 1 && !c.hasWrites():
		c.sole = writers[0]
		return nil
	case len(writers) == 0 && c.fitsOneBatch():
		return nil
	}
	if err := c.node.CanDecide(); err != nil {
		return err
	}
	candidates, err := c.sendNews(writers)
	if err != nil {
		return err
	}
	if c.node.Diskless() {
		return c.prepareForCluster(ctx, writers)
	}
	if last := chooseLast(candidates); last != nil {
		return c.prepareForLastResource(ctx, last.Resource, slices.DeleteFunc(writers, func(b *remote) bool { return b == last }))
	}
	return c.prepareForDecision(ctx, writers)
}

// end ends the work of each member that has not ended it.
func (b *remote) end(ctx context.Context, flags xa.Flags) error {
	var errs error
	for _, m := range b.members {
		if !b.closed && (m.ended == xa.NoFlags || m.ended == xa.Suspend) {
			errs = errors.Join(errs, settle.Safely(func() error { return m.resource.End(ctx, b.Xid, flags) }))
		}
	}
	b.closed = true
	return errs
}

// guard prepares the local branches, in order of name.
func (c *commit) guard(ctx context.Context) error {
	for i := range c.Locals {
		local := &c.Locals[i]
		writes, err := c.tx.prepareLocal(ctx, *local)
		if err != nil {
			return err
		}
		c.Local = c.Local || writes.Changed || len(writes.Set) > 0
		if writes.News != nil {
			c.news = append(c.news, writes.News)
		}
		if len(writes.Set) == 0 {
			continue
		}
		if local.Set = writes.Set; local.Resource.Area.Store() == c.node.Store {
			c.Sets = append(c.Sets, logstore.AreaSet{Area: local.Resource.Name, Set: writes.Set})
		} else {
			c.foreign = append(c.foreign, *local)
		}
	}
	c.tx.reach(step.Guarded)
	return logstore.CheckSize(c.Sets...)
}

func (t *Transaction) prepareLocal(ctx context.Context, local settle.LocalBranch) (writes participant.Writes, err error) {
	err = t.call(ctx, telemetry.Prepare, local.Resource.Name, func(ctx context.Context) (err error) {
		writes, err = local.Branch.Prepare(ctx)
		return err
	})
	return writes, err
}

// findWriters returns the database branches that wrote, and the branches that only a vote can tell about.
func (c *commit) findWriters(ctx context.Context) (writers, others []*remote, err error) {
	writers = c.firstWriter[:0]
	for _, b := range c.remotes {
		database := b.Resource.Database
		if database == nil {
			others = append(others, b)
			continue
		}
		wrote := true // with nothing to coordinate, asking would only cost a round trip
		if len(c.remotes) > 1 || c.Local {
			err = settle.Safely(func() (err error) {
				wrote, err = database.Wrote(ctx, b.Xid)
				return err
			})
			if err != nil {
				return nil, nil, c.refused(ctx, b, err)
			}
		}
		if wrote {
			writers = append(writers, b)
		} else {
			b.State = settle.Reader
		}
	}
	return writers, others, nil
}

// hasWrites reports whether some branch is waiting for the decision.
func (c *commit) hasWrites() bool {
	return c.Local || slices.ContainsFunc(c.Branches, func(b *settle.Branch) bool { return b.State == settle.Prepared })
}

// fitsOneBatch reports whether the durable work is all local and in one log, so needs no decision record.
func (c *commit) fitsOneBatch() bool {
	for _, b := range c.Branches {
		if b.State == settle.Prepared && !b.Resource.Volatile {
			return false
		}
	}
	for _, local := range c.foreign {
		if len(c.Sets) > 0 || local.Resource.Area.Store() != c.foreign[0].Resource.Area.Store() {
			return false
		}
	}
	return true
}

// chooseLast returns the writer that should commit last, if any may. One that cannot prepare must.
func chooseLast(writers []*remote) (last *remote) {
	for _, b := range writers {
		if traits := b.Resource.Database.Traits(); traits.LastResource && (last == nil || traits.CannotPrepare) {
			last = b
		}
	}
	return last
}

// prepareForLastResource makes everything else ready to follow the last database's commit record.
func (c *commit) prepareForLastResource(ctx context.Context, last *settle.Resource, writers []*remote) error {
	ledger, err := c.node.LedgerFor(c.ID, last)
	if err != nil {
		return err
	}
	if err := ledger.Activate(ctx); err != nil {
		return &settle.Failure{Resource: last.Name, Err: err}
	}
	if err := c.prepareElsewhere(ctx, writers); err != nil {
		return err
	}
	size := 0
	for _, set := range c.Sets {
		size += len(set.Set)
	}
	if size > max(last.Database.Traits().MaxWriteSetBytes, 0) {
		c.Forced = true
		if err := c.force(ctx, c.node.Store, c.PutPrepared); err != nil {
			return err
		}
		c.tx.reach(step.WriteSetForced)
	}
	if c.Seq, err = ledger.Begin(); err == nil {
		c.Last, c.Ledger = last, ledger
	}
	return err
}

// prepareForDecision makes everything ready to follow a decision in the log. The log's own write sets
// need no write yet: they go with the decision.
func (c *commit) prepareForDecision(ctx context.Context, writers []*remote) (err error) {
	if err := c.prepareElsewhere(ctx, writers); err != nil {
		return err
	}
	if c.Seq, err = c.node.NextSeq(); err == nil {
		c.Logged, c.Forced = true, true
	}
	return err
}

// prepareElsewhere prepares the local branches that have a log of their own, and then the databases, all
// at once.
func (c *commit) prepareElsewhere(ctx context.Context, databases []*remote) error {
	for _, local := range c.foreign {
		name, area := local.Resource.Name, local.Resource.Area
		if c.node.Store == nil {
			return needsLog(name)
		}
		b := &settle.Branch{Name: name, Resource: c.node.Resources[name], Xid: c.ID.Branch(name), Area: area, State: settle.Prepared}
		c.Branches = append(c.Branches, b)
		if err := c.tx.force(ctx, func() error { return area.Prepare(b.Xid, local.Set) }); err != nil {
			return &settle.Failure{Resource: name, Err: err}
		}
		c.tx.reach(step.BranchPrepared)
	}
	if len(databases) == 0 {
		return nil
	}
	settle.Together(databases, func(b *remote) { b.refusal = c.prepare(ctx, b) })
	for _, b := range databases {
		if b.refusal != nil {
			return b.refusal
		}
	}
	return nil
}

func (c *commit) prepare(ctx context.Context, b *remote) error {
	if !b.Resource.Volatile {
		if c.node.Store == nil && !c.node.Diskless() {
			return needsLog(b.Name)
		}
		if err := c.node.CanDecide(); err != nil {
			return err
		}
	}
	var vote xa.Vote
	err := c.tx.call(ctx, telemetry.Prepare, b.Name, func(ctx context.Context) (err error) {
		vote, err = b.Resource.XA.Prepare(ctx, b.Xid)
		return err
	})
	switch {
	case err != nil:
		return c.refused(ctx, b, err)
	case vote == xa.VoteReadOnly:
		b.State = settle.Done
		return nil
	case vote != xa.VoteCommit:
		return &settle.Failure{Resource: b.Name, Err: fmt.Errorf("%d is not a vote", vote)}
	}
	b.State = settle.Prepared
	b.Tried = c.node.Diskless() // a peer may get there first
	if database := b.Resource.Database; database != nil {
		b.Receipt = database.Receipt(b.Xid)
	}
	c.tx.reach(step.BranchPrepared)
	return nil
}

// refused returns the error of a no vote. A heuristic code says that the branch's work may have taken effect
// already, which the rollback that follows must not hide.
func (c *commit) refused(ctx context.Context, b *remote, err error) error {
	if code := xa.CodeOf(err); isHeuristic(code) {
		c.tx.manager.discard(ctx, b.Resource.XA, b.Xid)
		b.State, b.Heuristic = settle.Done, code
	}
	return &settle.Failure{Resource: b.Name, Err: err}
}

func needsLog(resource string) error {
	return fmt.Errorf("txm: resource %q would have to be prepared, and a manager with no log could not finish it after a crash; "+
		"set txm.Config.Log, or write only to volatile caches and one database with the Auto protocol", resource)
}
