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
		return b.finishPrepared(ctx, outcome)
	case !b.Revoked():
		return r.dialect.FinishStranger(ctx, xid, outcome)
	case outcome == participant.Committed:
		return xastate.Unknown(xid)
	}
	b.dispose(ctx, claim)
	return nil
}

// finishPrepared fails if the connection that it uses is lost. The caller's next try finds no branch here,
// and so goes through one of the resource's own connections.
func (b *Branch) finishPrepared(ctx context.Context, outcome participant.Outcome) error {
	monitor, conn := b.resource.Config.Monitor, b.conn
	b.conn = nil
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	monitor.Redirect(&b.call, cancel)
	defer monitor.End(&b.call)
	return b.session.FinishPrepared(ctx, conn, outcome)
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
		defer b.resource.Config.Monitor.End(&b.call)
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
// The session was never told to commit, so it rolls back in any case, and the caller need not wait long.
func (b *Branch) evict(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, cleanupTimeout)
	defer cancel()
	b.resource.fences.add(b.Xid).awaitTry(ctx)
}
