package mvcc

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
)

// aloneAttempts bounds the runs of a call that commits by itself. It loses only by a deadlock, since it may
// lock a key before it knows its tags, by a change to every key, or to another replica's blind write.
const aloneAttempts = 16

// lastStep is a writer's call, or nothing.
type lastStep struct {
	run          func(context.Context) error
	runInCluster func(context.Context, *Branch) error
}

// alone runs work in a branch of its own, and commits it. The last step runs at most once, and can still undo it.
func (e *Engine) alone(ctx context.Context, work func(context.Context, *Branch) error, last lastStep) error {
	for attempt := 1; ; attempt++ {
		var err error
		b := soleBranch{last: last}
		if e.Replicated() {
			err = e.Local.RunAlone(ctx, nil, func(ctx context.Context) error { return b.runInCluster(ctx, e, work) })
		} else {
			err = b.run(ctx, e, work)
		}
		lost := errors.Is(err, lock.ErrDeadlock) || errors.Is(err, errChanged)
		if !lost || b.reachedLast || attempt == aloneAttempts {
			return err
		}
	}
}

type soleBranch struct {
	*Branch
	last        lastStep
	reachedLast bool
	withdrawn   bool // the old values are gone from the disk, and must go from memory too
}

// run takes the last step while the keys are guarded, since whatever that writes commits by itself.
func (b *soleBranch) run(ctx context.Context, e *Engine, work func(context.Context, *Branch) error) error {
	b.Branch = e.newBranch(nil, endOfTime)
	defer func() { b.Finish(participant.RolledBack) }() // does nothing after a commit
	if err := work(ctx, b.Branch); err != nil {
		return err
	}
	notify, err := e.Local.CommitAlone(ctx, b)
	if notify != nil {
		notify(context.WithoutCancel(ctx))
	}
	return err
}

// Prepare implements participant.Branch.
func (b *soleBranch) Prepare(ctx context.Context) (participant.Writes, error) {
	writes, err := b.Branch.Prepare(ctx)
	if err != nil || b.last.run == nil || !writes.Changed {
		return writes, err
	}
	if err = b.withdraw(writes.Set); err == nil {
		b.reachedLast = true
		err = b.last.run(ctx)
	}
	return writes, err
}

// withdraw gives up the old values, since the writer's work may stand although it fails or the process dies.
func (b *soleBranch) withdraw(set logstore.WriteSet) error {
	if b.withdrawn = true; len(set) == 0 {
		return nil
	}
	e := b.engine
	return e.Log.Write(true, func(batch *logstore.Batch) { batch.Apply(e.Name, set, true) })
}

// Finish implements participant.Branch.
func (b *soleBranch) Finish(outcome participant.Outcome) (notify func(context.Context)) {
	if b.withdrawn && outcome == participant.RolledBack {
		outcome = participant.Unknown
	}
	return b.Branch.Finish(outcome)
}

// runInCluster works in the transaction that ctx carries, which the last step shares.
func (b *soleBranch) runInCluster(ctx context.Context, e *Engine, work func(context.Context, *Branch) error) (err error) {
	if b.Branch, err = e.branchOf(ctx, false); err != nil {
		return err
	}
	b.mu.Lock()
	b.sole = true
	b.mu.Unlock()
	if err := work(ctx, b.Branch); err != nil || b.last.runInCluster == nil {
		return err
	}
	b.reachedLast = true
	return b.last.runInCluster(ctx, b.Branch)
}
