package sqlresource

import (
	"context"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// cleanupTimeout bounds each step of discarding an unprepared branch. None of them decides the outcome:
// they only free its locks sooner than the server would.
const cleanupTimeout = time.Second

// Detach returns a context for cleaning up after ctx has ended.
func Detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), 2*cleanupTimeout)
}

// Commit is xa.Resource's.
func (r *Resource) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	if onePhase {
		return r.commitOnePhase(ctx, xid, nil)
	}
	return r.finish(ctx, xid, participant.Committed)
}

// Rollback is xa.Resource's.
func (r *Resource) Rollback(ctx context.Context, xid xa.Xid) error {
	return r.finish(ctx, xid, participant.RolledBack)
}

func (r *Resource) finish(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error {
	b, err := r.branches.Find(xid)
	if err != nil {
		return r.dialect.FinishStranger(ctx, xid, outcome)
	}
	claim, err := b.Finish(ctx, outcome == participant.Committed)
	if err != nil {
		return err
	}
	r.branches.Remove(b)
	switch {
	case claim.Was == xastate.Prepared:
		defer r.receipts.Delete(xid)
		conn := b.conn
		b.conn = nil
		return b.session.FinishPrepared(ctx, conn, outcome)
	case !b.Revoked():
		return r.dialect.FinishStranger(ctx, xid, outcome)
	case outcome == participant.Committed:
		return xastate.Unknown(xid)
	}
	b.dispose(ctx, claim)
	return nil
}

// Abandon is participant.Database's.
func (r *Resource) Abandon(xid xa.Xid) {
	if _, prepared := r.receipts.LoadAndDelete(xid); !prepared {
		return
	}
	b, err := r.branches.Find(xid)
	if err != nil {
		return
	}
	r.branches.Remove(b)
	if claim, _ := b.Finish(context.Background(), true); claim.Was == xastate.Prepared {
		b.release()
	}
}

// dispose frees what a finished branch holds. Unless it was prepared, the server then rolls it back.
func (b *Branch) dispose(ctx context.Context, claim sqlbranch.Claim) {
	switch {
	case claim.Was == xastate.Gone:
	case claim.Was == xastate.Prepared:
		b.release()
	case !claim.Busy:
		b.EndSession(ctx)
	case claim.Using != nil:
		bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
		defer cancel()
		claim.Using.Interrupt(bounded)
		if _, connected := claim.Using.(Conn); connected {
			b.evict(ctx)
		}
	}
}

// EndSession rolls back whatever is open on the branch's connection, and releases it.
func (b *Branch) EndSession(ctx context.Context) {
	if b.conn != nil {
		if inTransaction(b.conn) {
			b.session.SendRollback(ctx)
		}
		b.lost = b.conn.Status() != Idle
		b.release()
	}
	if b.lost {
		b.lost = false
		b.evict(ctx)
	}
}

// evict frees the locks of a session that may have missed both the cancel request and the closed socket.
func (b *Branch) evict(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, cleanupTimeout)
	defer cancel()
	_ = b.resource.dialect.Fence(ctx, b.Xid) // the session was never told to commit, so it rolls back in any case
}
