package pgrules

import (
	"context"
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

var errRolledBackInstead = errors.New("the server rolled the transaction back, because one of its statements had failed")

// vote takes the turn of a branch that can still commit. After a no vote the branch has no connection.
func (r *Resource) vote(ctx context.Context, xid xa.Xid) (*Branch, error) {
	b, err := r.branches.Find(xid)
	if err != nil {
		return nil, err
	}
	if err := b.Vote(ctx); err != nil {
		if errors.Is(err, xa.ErrRolledBack) {
			cleanup, cancel := detach(ctx)
			defer cancel()
			claim, busy := b.Finish(cleanup, false)
			if busy != nil || !b.Revoked() {
				return nil, &xa.Error{Code: xa.ProtocolError, Err: fmt.Errorf("branch %v is being completed twice at once", xid)}
			}
			b.dispose(cleanup, claim)
		}
		return b, err
	}
	if b.failure != nil {
		return b, b.voteNo(ctx, b.failure)
	}
	return b, nil
}

// voteNo ends the session of a branch that has sent neither PREPARE nor COMMIT, or was refused.
func (b *Branch) voteNo(ctx context.Context, cause error) error {
	ctx, cancel := detach(ctx)
	defer cancel()
	b.endSession(ctx)
	b.YieldAs(xastate.Failed)
	if errors.Is(cause, errEscaped) {
		return &xa.Error{Code: xa.HeuristicHazard, Err: cause}
	}
	return rolledBack(cause)
}

// Wrote is participant.Database's.
func (r *Resource) Wrote(ctx context.Context, xid xa.Xid) (bool, error) {
	b, err := r.vote(ctx, xid)
	if err != nil {
		return false, err
	}
	if err := b.checkWrites(ctx, false); err != nil {
		return false, b.voteNo(ctx, err)
	}
	wrote := b.wrote
	b.Yield()
	return wrote, nil
}

// checkWrites sets b.wrote. A branch that only read is committed now if it is serializable, since that
// commit is a check, or if the caller will not come back to it. Its notifications would then go out
// before the decision, so they count as writes.
func (b *Branch) checkWrites(ctx context.Context, final bool) error {
	if b.wrote || b.conn == nil || !b.begun {
		return nil
	}
	reply, err := b.conn.Query(ctx, "select case when pg_catalog.pg_current_xact_id_if_assigned() is not null "+
		"then 'wrote' else pg_catalog.current_setting('transaction_isolation') end")
	if err != nil {
		return err
	}
	commitNow := final || reply.value() == "serializable"
	b.wrote = reply.value() == "wrote" || commitNow && b.notifies
	if b.wrote || !commitNow {
		return nil
	}
	if err := b.commit(ctx, Statement{}); err != nil {
		return err
	}
	b.endSession(ctx)
	return nil
}

// Prepare is xa.Resource's.
func (r *Resource) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	b, err := r.vote(ctx, xid)
	if err != nil {
		return xa.VoteCommit, err
	}
	if err := b.checkWrites(ctx, true); err != nil {
		return xa.VoteCommit, b.voteNo(ctx, err)
	}
	if !b.wrote {
		b.complete()
		return xa.VoteReadOnly, nil
	}
	script, err := b.prepareScript(ctx)
	if err != nil {
		return xa.VoteCommit, b.voteNo(ctx, err)
	}
	reply, err := b.conn.Query(ctx, script...)
	switch {
	case err == nil && reply.Tag == "ROLLBACK":
		return xa.VoteCommit, b.voteNo(ctx, errRolledBackInstead)
	case err != nil && refused(err, b.conn.Status()):
		return xa.VoteCommit, b.voteNo(ctx, explainPrepare(err))
	case err != nil:
		b.complete() // Rollback will not find it here, and so will fence it and ask the server
		return xa.VoteCommit, unavailable(fmt.Errorf("prepare %v: %w", xid, err))
	}
	if r.config.PhaseTwo != nil {
		b.endSession(ctx)
	}
	r.cannotPrepare.Store(false)
	r.receipts.Store(xid, reply.value())
	b.YieldAs(xastate.Prepared)
	return xa.VoteCommit, nil
}

func (b *Branch) prepareScript(ctx context.Context) ([]string, error) {
	if err := b.secure(ctx); err != nil {
		return nil, err
	}
	var script []string
	if b.configures || b.resource.config.RolesVary {
		// Only the role that prepares a transaction can finish it. Deferred triggers still run as the
		// role that the application chose.
		role, err := b.resource.ownRole(ctx)
		if err != nil {
			return nil, err
		}
		script = append(script, "set constraints all immediate", "set local role "+identifier(role))
	}
	return append(script, "select pg_catalog.pg_current_xact_id()::text", "prepare transaction '"+b.Xid.String()+"'"), nil
}

func (r *Resource) ownRole(ctx context.Context) (string, error) {
	if r.role.Load() == nil {
		if err := r.probe(ctx); err != nil {
			return "", err
		}
	}
	return *r.role.Load(), nil
}

// probe learns the facts about the server that commits need.
func (r *Resource) probe(ctx context.Context) error {
	reply, err := r.read(ctx, "select current_user::text, pg_catalog.current_setting('max_prepared_transactions')")
	if err != nil {
		return err
	}
	r.role.Store(&reply.Rows[0][0])
	r.cannotPrepare.Store(reply.Rows[0][1] == "0")
	return nil
}

// secure is the last step before PREPARE or COMMIT, so its error is a certain rollback.
func (b *Branch) secure(ctx context.Context) error {
	b.depth = b.sent // nothing returns to a savepoint any more
	if err := b.open(ctx, true); err != nil {
		return err
	}
	return ctx.Err()
}

// Receipt is participant.Database's. It is the server's transaction id.
func (r *Resource) Receipt(xid xa.Xid) string {
	stored, _ := r.receipts.Load(xid)
	receipt, _ := stored.(string)
	return receipt
}

// CommitLast is participant.Database's.
func (r *Resource) CommitLast(ctx context.Context, xid xa.Xid, owner string, record *participant.Record) error {
	return r.commitOnePhase(ctx, xid, func(*Branch) (Statement, error) {
		if record == nil {
			return Statement{SQL: flushCommit}, nil
		}
		return r.insertRecord(ctx, owner, record)
	})
}

// flushIfConfigured relies on LockSQL, unless the application may have changed the setting since.
func flushIfConfigured(b *Branch) (Statement, error) {
	if b.configures {
		return Statement{SQL: flushCommit}, nil
	}
	return Statement{}, nil
}

func (r *Resource) commitOnePhase(ctx context.Context, xid xa.Xid, before func(*Branch) (Statement, error)) error {
	b, err := r.vote(ctx, xid)
	if err == nil {
		err = b.commitAfter(ctx, before)
	}
	if err != nil && b != nil && xa.CodeOf(err) != xa.ProtocolError {
		r.branches.Remove(b) // no Rollback follows a one-phase commit
	}
	return err
}

func (b *Branch) commitAfter(ctx context.Context, before func(*Branch) (Statement, error)) error {
	first, err := before(b)
	switch unused := b.conn == nil || !b.begun; {
	case err != nil:
		return b.voteNo(ctx, err)
	case unused && first.HasRecord:
		return b.voteNo(ctx, errors.New("a branch that wrote nothing cannot carry a commit record"))
	case unused:
		b.complete()
		return nil
	}
	if err := b.secure(ctx); err != nil {
		return b.voteNo(ctx, err)
	}
	err = b.commit(ctx, first)
	if err != nil && refused(err, b.conn.Status()) {
		return b.voteNo(ctx, b.resource.explainTables(err))
	}
	b.complete()
	if err != nil {
		return unavailable(fmt.Errorf("commit on %s: %w", b.resource.config.Name, err))
	}
	return nil
}

func (b *Branch) commit(ctx context.Context, first Statement) error {
	tag, err := b.conn.Commit(ctx, first)
	if err == nil && tag == "ROLLBACK" {
		return NotSent(errRolledBackInstead) // as certain as if it had not been
	}
	return err
}

// complete gives up the turn of a branch that needs no further call, or whose outcome only the server knows.
func (b *Branch) complete() {
	if b.conn != nil {
		b.conn.Release()
		b.conn = nil
	}
	b.resource.branches.Remove(b)
	b.YieldAs(xastate.Gone)
}
