package mvcc

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
)

// aloneAttempts bounds the runs of a call that commits by itself. It loses only by a deadlock, since it may
// lock a key before it knows its tags, or by a change to every key.
const aloneAttempts = 16

// alone runs work in a branch of its own, and commits it. The last step, unless it is nil, runs at most
// once, while the branch's keys are guarded, and can still undo it.
func (e *Engine) alone(ctx context.Context, work func(*Branch) error, last func() error) error {
	for attempt := 1; ; attempt++ {
		b := soleBranch{Branch: e.newBranch(nil, endOfTime), last: last}
		err := b.run(ctx, work)
		lost := errors.Is(err, lock.ErrDeadlock) || errors.Is(err, errChanged)
		if !lost || b.reachedLast || attempt == aloneAttempts {
			return err
		}
	}
}

type soleBranch struct {
	*Branch
	last        func() error
	reachedLast bool
}

func (b *soleBranch) run(ctx context.Context, work func(*Branch) error) error {
	defer func() { b.Finish(participant.RolledBack) }() // does nothing after a commit
	if err := work(b.Branch); err != nil {
		return err
	}
	notify, err := b.engine.Local.CommitAlone(ctx, b)
	if notify != nil {
		notify(context.WithoutCancel(ctx))
	}
	return err
}

// Prepare implements participant.Branch.
func (b *soleBranch) Prepare(ctx context.Context) (participant.Writes, error) {
	writes, err := b.Branch.Prepare(ctx)
	if err != nil || b.last == nil {
		return writes, err
	}
	b.reachedLast = true
	return writes, b.last()
}
