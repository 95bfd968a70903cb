package pgrules

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

// busyAttempts bounds the tries at a prepared branch that another session is still handling.
const busyAttempts = 6

// FinishPrepared tries the connection that is at hand, and then one of the resource's own. The branch's connection,
// if it has kept one, is the last resort, because after a rotation of users it may be the only one that can act as the owner.
func (b *Branch) FinishPrepared(ctx context.Context, kept Conn, outcome participant.Outcome) error {
	r, conn := b.resource, kept
	if r.config.PhaseTwo != nil {
		var err error
		if conn, err = r.config.PhaseTwo.Acquire(ctx); err != nil {
			if kept != nil {
				kept.Release()
			}
			return phaseTwoError(b.Xid, err)
		}
	}
	_, err := conn.Query(ctx, phaseTwoSQL(b.Xid, outcome))
	again := err != nil && (conn.Status() == Broken || sqlState(err) == insufficientPrivilege)
	if conn != kept {
		conn.Release()
	}
	if kept != nil && (!again || kept.Status() == Broken) {
		kept.Release()
		kept = nil
	}
	if !again {
		return phaseTwoError(b.Xid, err)
	}
	err = r.finishOnOwn(ctx, b.Xid, outcome)
	if kept != nil {
		if sqlState(err) == insufficientPrivilege {
			err = phaseTwoError(b.Xid, finishAsOwner(ctx, kept, false, b.Xid, outcome))
		}
		kept.Release()
	}
	if xa.CodeOf(err) == xa.UnknownXid {
		// It may be our own first attempt that finished it.
		if fate, _ := r.Fate(ctx, r.Receipt(b.Xid)); fate == outcome {
			return nil
		}
	}
	return err
}

// FinishStranger is sqlresource.Dialect's.
func (r *Resource) FinishStranger(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error {
	err := r.finishOnOwn(ctx, xid, outcome)
	if outcome == participant.Committed || xa.CodeOf(err) != xa.UnknownXid {
		return err
	}
	// Its PREPARE may still be on the way.
	if err := r.Fence(ctx, xid); err != nil {
		return sqlresource.Unavailable(err)
	}
	return r.finishOnOwn(ctx, xid, outcome)
}

func (r *Resource) finishOnOwn(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error {
	for attempt := 1; ; attempt++ {
		err := r.Own(ctx, func(conn Conn) error {
			return finishAsOwner(ctx, conn, r.config.PhaseTwo != nil, xid, outcome)
		})
		if sqlState(err) == insufficientPrivilege {
			r.role.Store(nil) // our connections may have come to act as another role
		}
		if sqlState(err) != notInPrerequisite || attempt == busyAttempts || sqlresource.BackOff(ctx, attempt) != nil {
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
		return &xa.Error{Code: xa.ResourceError, Err: fmt.Errorf("%w; connect as the role that pg_prepared_xacts shows as its owner, "+
			"or grant that role to this user, which behind a pooler or through database/sql also takes Direct in the config", err)}
	case featureNotSupported:
		return &xa.Error{Code: xa.ResourceError, Err: fmt.Errorf("%w; connect to the database that pg_prepared_xacts shows for it", err)}
	}
	return sqlresource.Unavailable(err)
}

// Fate is participant.Database's.
func (r *Resource) Fate(ctx context.Context, receipt string) (participant.Outcome, error) {
	if receipt == "" {
		return participant.Unknown, nil
	}
	reply, err := r.askPrimary(ctx, "select pg_catalog.pg_xact_status("+QuoteText(receipt)+"::pg_catalog.xid8)")
	switch {
	case sqlState(err) == invalidParameter: // an id in the future: the server has been restored
		return participant.Unknown, fmt.Errorf("%w: %w", participant.ErrNeverBegan, err)
	case err != nil:
		return participant.Unknown, fmt.Errorf("ask for the status of transaction %s: %w", receipt, err)
	}
	switch reply.Value() {
	case "committed":
		return participant.Committed, nil
	case "aborted":
		return participant.RolledBack, nil
	case "in progress":
		return participant.Unknown, fmt.Errorf("transaction %s is still in progress on %s", receipt, r.Name())
	}
	return participant.Unknown, nil
}
