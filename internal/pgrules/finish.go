package pgrules

import (
	"context"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

const (
	// cleanupTimeout bounds each step of discarding an unprepared branch. None of them decides the
	// outcome: they only free its locks sooner than the server would.
	cleanupTimeout = time.Second
	// busyAttempts bounds the tries at a prepared branch that another session is still handling.
	busyAttempts = 6
)

func detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), 2*cleanupTimeout)
}

// Commit is xa.Resource's.
func (r *Resource) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	if onePhase {
		return r.commitOnePhase(ctx, xid, flushIfConfigured)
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
		return r.finishStranger(ctx, xid, outcome)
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
		return r.finishStranger(ctx, xid, outcome)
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
	if claim, _ := b.Finish(context.Background(), true); claim.Was == xastate.Prepared && b.conn != nil {
		b.conn.Release()
	}
}

// dispose frees what a finished branch holds. Unless it was prepared, the server then rolls it back.
func (b *Branch) dispose(ctx context.Context, claim sqlbranch.Claim) {
	switch {
	case claim.Was == xastate.Gone:
	case !claim.Busy:
		b.endSession(ctx)
	case claim.Using != nil:
		bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
		defer cancel()
		claim.Using.Interrupt(bounded)
		if _, connected := claim.Using.(Conn); connected {
			b.evict(ctx)
		}
	}
}

func (b *Branch) endSession(ctx context.Context) {
	if b.conn != nil {
		b.lost = !discharge(ctx, b.conn)
		b.conn = nil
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
	_ = b.resource.Fence(ctx, b.Xid) // the session was never told to commit, so it rolls back in any case
}

// finishPrepared tries the connection that is at hand, and then one of the resource's own.
func (b *Branch) finishPrepared(ctx context.Context, outcome participant.Outcome) error {
	r, conn := b.resource, b.conn
	b.conn = nil
	if conn == nil {
		var err error
		if conn, err = r.config.PhaseTwo.Acquire(ctx); err != nil {
			return phaseTwoError(b.Xid, err)
		}
	}
	_, err := conn.Query(ctx, phaseTwoSQL(b.Xid, outcome))
	broken := conn.Status() == Broken
	conn.Release()
	if err == nil || !broken && sqlState(err) != insufficientPrivilege {
		return phaseTwoError(b.Xid, err)
	}
	err = r.finishOnOwn(ctx, b.Xid, outcome)
	if xa.CodeOf(err) == xa.UnknownXid {
		// It may be our own first attempt that finished it.
		if fate, _ := r.Fate(ctx, r.Receipt(b.Xid)); fate == outcome {
			return nil
		}
	}
	return err
}

// finishStranger finishes a branch of which this process knows nothing, or no longer.
func (r *Resource) finishStranger(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error {
	err := r.finishOnOwn(ctx, xid, outcome)
	if outcome == participant.Committed || xa.CodeOf(err) != xa.UnknownXid {
		return err
	}
	// Its PREPARE may still be on the way.
	if err := r.Fence(ctx, xid); err != nil {
		return unavailable(err)
	}
	return r.finishOnOwn(ctx, xid, outcome)
}

func (r *Resource) finishOnOwn(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error {
	for attempt := 1; ; attempt++ {
		err := r.own(ctx, func(conn Conn) error {
			_, err := conn.Query(ctx, phaseTwoSQL(xid, outcome))
			return err
		})
		if sqlState(err) != notInPrerequisite || attempt == busyAttempts || backOff(ctx, attempt) != nil {
			return phaseTwoError(xid, err)
		}
	}
}

// phaseTwoSQL returns a statement that the server flushes whatever synchronous_commit says.
func phaseTwoSQL(xid xa.Xid, outcome participant.Outcome) string {
	if outcome == participant.Committed {
		return "commit prepared '" + xid.String() + "'"
	}
	return "rollback prepared '" + xid.String() + "'"
}

func phaseTwoError(xid xa.Xid, err error) error {
	if err == nil {
		return nil
	}
	err = fmt.Errorf("finish %v: %w", xid, err)
	switch sqlState(err) {
	case undefinedObject:
		return &xa.Error{Code: xa.UnknownXid, Err: err}
	case notInPrerequisite:
		return &xa.Error{Code: xa.Retry, Err: err}
	case insufficientPrivilege:
		return &xa.Error{Code: xa.ResourceError, Err: fmt.Errorf("%w; connect as the role that pg_prepared_xacts shows as its owner", err)}
	case featureNotSupported:
		return &xa.Error{Code: xa.ResourceError, Err: fmt.Errorf("%w; connect to the database that pg_prepared_xacts shows for it", err)}
	}
	return unavailable(err)
}

// Fate is participant.Database's.
func (r *Resource) Fate(ctx context.Context, receipt string) (participant.Outcome, error) {
	if receipt == "" {
		return participant.Unknown, nil
	}
	reply, err := r.read(ctx, "select pg_catalog.pg_xact_status("+literal(receipt)+"::pg_catalog.xid8)")
	switch {
	case sqlState(err) == invalidParameter: // an id in the future: the server has been restored
		return participant.Unknown, fmt.Errorf("%w: %w", participant.ErrNeverBegan, err)
	case err != nil:
		return participant.Unknown, fmt.Errorf("ask for the status of transaction %s: %w", receipt, err)
	}
	switch reply.value() {
	case "committed":
		return participant.Committed, nil
	case "aborted":
		return participant.RolledBack, nil
	case "in progress":
		return participant.Unknown, fmt.Errorf("transaction %s is still in progress on %s", receipt, r.config.Name)
	}
	return participant.Unknown, nil
}
