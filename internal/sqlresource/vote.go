package sqlresource

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

var errNestedOpen = errors.New("a transaction that was begun inside this one is still open; call its Commit or Rollback first")

var errUnreadFailure = errors.New("a statement failed, and its results were never read; " +
	"close its Rows or BatchResults, or Scan its Row, before the commit")

// vote takes the turn of a branch that can still commit. After a no vote the branch has no connection.
func (r *Resource) vote(ctx context.Context, xid xa.Xid) (*Branch, error) {
	b, err := r.branches.Find(xid)
	if err != nil {
		return nil, err
	}
	if err := b.Vote(ctx); err != nil {
		if errors.Is(err, xa.ErrRolledBack) {
			cleanup, cancel := Detach(ctx)
			defer cancel()
			claim, busy := b.Finish(cleanup, false)
			if busy != nil || !b.Revoked() {
				return nil, &xa.Error{Code: xa.ProtocolError, Err: fmt.Errorf("branch %v is being completed twice at once", xid)}
			}
			b.dispose(cleanup, claim)
		}
		return b, err
	}
	switch {
	case b.Failure != nil:
		return b, b.voteNo(ctx, b.Failure)
	case b.severed.Load() && !b.unused():
		return b, b.voteNo(ctx, connpool.ErrLost)
	case b.Nested.Load() > 0:
		return b, b.voteNo(ctx, errNestedOpen)
	case b.UnreadFailures.Load() > 0:
		return b, b.voteNo(ctx, errUnreadFailure)
	}
	return b, nil
}

// voteNo ends the session of a branch that has sent neither a prepare nor a commit, or was refused.
func (b *Branch) voteNo(ctx context.Context, cause error) error {
	ctx, cancel := Detach(ctx)
	defer cancel()
	b.EndSession(ctx)
	b.YieldAs(xastate.Failed)
	if errors.Is(cause, errEscaped) {
		return &xa.Error{Code: xa.HeuristicHazard, Err: cause}
	}
	return b.rolledBack(cause)
}

func (b *Branch) unused() bool { return b.conn == nil || !b.Begun }

// voteOnWrites is vote, after which the branch knows whether it wrote.
func (r *Resource) voteOnWrites(ctx context.Context, xid xa.Xid, final bool) (*Branch, error) {
	b, err := r.vote(ctx, xid)
	if err != nil || b.Wrote || b.unused() {
		return b, err
	}
	if err := b.session.CheckWrites(ctx, final); err != nil {
		return nil, b.voteNo(ctx, err)
	}
	return b, nil
}

// Wrote is participant.Database's.
func (r *Resource) Wrote(ctx context.Context, xid xa.Xid) (bool, error) {
	b, err := r.voteOnWrites(ctx, xid, false)
	if err != nil {
		return false, err
	}
	wrote := b.Wrote
	b.Yield()
	return wrote, nil
}

// Prepare is xa.Resource's.
func (r *Resource) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	b, err := r.voteOnWrites(ctx, xid, true)
	if err != nil {
		return xa.VoteCommit, err
	}
	if !b.Wrote {
		b.complete()
		return xa.VoteReadOnly, nil
	}
	receipt, err := b.session.SendPrepare(ctx)
	switch {
	case IsRefused(err):
		return xa.VoteCommit, b.voteNo(ctx, err)
	case err != nil:
		b.complete() // Rollback will not find it here, and so will fence it and ask the server
		return xa.VoteCommit, Unavailable(fmt.Errorf("prepare %v: %w", xid, err))
	}
	r.CannotPrepare.Store(false)
	r.receipts.Store(xid, receipt)
	b.YieldAs(xastate.Prepared)
	return xa.VoteCommit, nil
}

// Receipt is participant.Database's.
func (r *Resource) Receipt(xid xa.Xid) string {
	stored, _ := r.receipts.Load(xid)
	receipt, _ := stored.(string)
	return receipt
}

// CommitLast is participant.Database's.
func (r *Resource) CommitLast(ctx context.Context, xid xa.Xid, owner string, record *participant.Record) error {
	return r.commitOnePhase(ctx, xid, &Last{owner, record})
}

func (r *Resource) commitOnePhase(ctx context.Context, xid xa.Xid, last *Last) error {
	b, err := r.vote(ctx, xid)
	if err == nil {
		err = b.commit(ctx, last)
	}
	if err != nil && b != nil && xa.CodeOf(err) != xa.ProtocolError {
		r.branches.Remove(b) // no Rollback follows a one-phase commit
	}
	return err
}

func (b *Branch) commit(ctx context.Context, last *Last) (err error) {
	switch {
	case !b.unused():
		if err = b.checkTimeLimit(ctx, last); err == nil {
			err = b.session.SendCommit(ctx, last)
		}
	case last != nil && last.Record != nil:
		err = Refused(errors.New("a branch that wrote nothing cannot carry a commit record"))
	}
	if IsRefused(err) {
		return b.voteNo(ctx, err)
	}
	b.complete()
	if err != nil {
		return Unavailable(fmt.Errorf("commit on %s: %w", b.resource.Config.Name, err))
	}
	return nil
}

// complete gives up the turn of a branch that needs no further call, or whose outcome only the server knows.
func (b *Branch) complete() {
	if b.conn != nil && b.conn.Status() != Idle {
		b.resource.FenceLater(b.Xid) // if its last message never arrived, the session keeps its locks
	}
	b.release()
	b.resource.branches.Remove(b)
	b.YieldAs(xastate.Gone)
}

func (b *Branch) release() {
	if b.conn != nil {
		b.resource.Config.Monitor.End(&b.call)
		b.conn.Release()
		b.conn = nil
	}
}
