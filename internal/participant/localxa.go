package participant

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// xaBranch is a local branch under some other transaction manager, which knows only xa.Resource.
type xaBranch struct {
	Branch
	mu      sync.Mutex // held through each XA call
	state   xastate.State
	durable bool // has a prepare record
}

// Start is xa.Resource's.
func (l *Local) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	if flags != xa.NoFlags {
		return l.with(xid, func(b *xaBranch) error { return b.state.Continue(flags) })
	}
	tx := xa.FromContext(ctx)
	if tx == nil {
		return &xa.Error{Code: xa.InvalidArgument, Err: xa.ErrNoTransaction}
	}
	if l.Area != nil && l.Area.IsPrepared(xid) {
		return xastate.Duplicate(xid)
	}
	branch, err := l.engine.Begin(tx, Now())
	if err != nil {
		return &xa.Error{Code: xa.ResourceError, Err: err}
	}
	l.mu.Lock()
	_, exists := l.branches[xid]
	if !exists {
		l.branches[xid] = &xaBranch{Branch: branch}
	}
	l.mu.Unlock()
	if exists {
		branch.Finish(RolledBack)
		return xastate.Duplicate(xid)
	}
	return nil
}

// End is xa.Resource's.
func (l *Local) End(_ context.Context, xid xa.Xid, flags xa.Flags) error {
	return l.with(xid, func(b *xaBranch) error { return b.state.End(flags) })
}

// Prepare is xa.Resource's. It never votes read-only, because a branch that only read may be guarding
// its reads, and has loaded values to publish.
func (l *Local) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	return xa.VoteCommit, l.with(xid, func(b *xaBranch) error {
		if err := b.state.CanVote(); err != nil {
			return err
		}
		writes, err := b.Prepare(ctx)
		if err == nil && len(writes.Set) > 0 {
			err = l.Area.Prepare(xid, writes.Set)
			b.durable = true
		}
		if err != nil {
			b.state = xastate.Failed
			return &xa.Error{Code: xa.RolledBack, Err: err}
		}
		b.state = xastate.Prepared
		return nil
	})
}

// Commit is xa.Resource's.
func (l *Local) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	if !onePhase {
		return l.complete(ctx, xid, Committed)
	}
	var notify func(context.Context)
	err := l.with(xid, func(b *xaBranch) error {
		err := b.state.CanVote()
		switch {
		case err == nil:
			notify, err = l.CommitAlone(ctx, b.Branch)
		case errors.Is(err, xa.ErrRolledBack):
			notify = b.Finish(RolledBack)
		default:
			return err
		}
		l.forgetLocked(xid, b)
		if errors.Is(err, xa.ErrRolledBack) {
			return &xa.Error{Code: xa.RolledBack, Err: err}
		}
		return err
	})
	deliver(ctx, notify)
	return err
}

// Rollback is xa.Resource's.
func (l *Local) Rollback(ctx context.Context, xid xa.Xid) error {
	return l.complete(ctx, xid, RolledBack)
}

func (l *Local) complete(ctx context.Context, xid xa.Xid, outcome Outcome) error {
	var notify func(context.Context)
	err := l.with(xid, func(b *xaBranch) error {
		if outcome == Committed && b.state != xastate.Prepared {
			return xastate.NotPrepared(xid)
		}
		if b.durable {
			// A no vote stands without the log: whatever record it left is presumed aborted.
			if _, err := l.Area.Complete(xid, outcome == Committed); err != nil && b.state == xastate.Prepared {
				return err
			}
		}
		notify = b.Finish(outcome)
		l.forgetLocked(xid, b)
		return nil
	})
	deliver(ctx, notify)
	if xa.CodeOf(err) == xa.UnknownXid && l.Area != nil {
		// Prepared before a restart: only its bytes are left.
		if found, logErr := l.Area.Complete(xid, outcome == Committed); found || logErr != nil {
			return logErr
		}
	}
	return err
}

// Recover is xa.Resource's.
func (l *Local) Recover(context.Context) ([]xa.Xid, error) {
	var xids []xa.Xid
	if l.Area != nil {
		var err error
		if xids, err = l.Area.Prepared(); err != nil {
			return nil, err
		}
	}
	for xid, b := range l.xaBranches() {
		if b.mu.TryLock() { // a branch in mid-call is its manager's business, and may be waiting
			if b.state == xastate.Prepared && !b.durable {
				xids = append(xids, xid)
			}
			b.mu.Unlock()
		}
	}
	return slices.Clip(xids), nil
}

// Forget is xa.Resource's. A local resource never decides by itself, so it has nothing to forget.
func (l *Local) Forget(_ context.Context, xid xa.Xid) error { return xastate.Unknown(xid) }

// Close ends the branches that other managers have left open. A durable prepared one stays in the log.
func (l *Local) Close() {
	for xid := range l.xaBranches() {
		_ = l.with(xid, func(b *xaBranch) error { // fails only if it has just ended by itself
			if b.state == xastate.Prepared {
				b.Finish(Unknown)
			} else {
				b.Finish(RolledBack)
			}
			l.forgetLocked(xid, b)
			return nil
		})
	}
}

func (l *Local) working(xid xa.Xid) (branch Branch, err error) {
	err = l.with(xid, func(b *xaBranch) error {
		branch = b.Branch
		return b.state.CanWork()
	})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", xa.ErrTxDone, err)
	}
	return branch, nil
}

// with runs call with the branch locked.
func (l *Local) with(xid xa.Xid, call func(*xaBranch) error) error {
	l.mu.Lock()
	b := l.branches[xid]
	l.mu.Unlock()
	if b == nil {
		return xastate.Unknown(xid)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state == xastate.Gone {
		return xastate.Unknown(xid)
	}
	return call(b)
}

func (l *Local) xaBranches() map[xa.Xid]*xaBranch {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.branches)
}

func (l *Local) forgetLocked(xid xa.Xid, b *xaBranch) {
	b.state = xastate.Gone
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.branches, xid)
}

func deliver(ctx context.Context, notify func(context.Context)) {
	if notify != nil {
		notify(xa.NewContext(context.WithoutCancel(ctx), nil))
	}
}
