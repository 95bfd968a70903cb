package pgrules

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/sqlresource"
)

var errRolledBackInstead = errors.New("the server rolled the transaction back, because one of its statements had failed")

// CheckWrites is sqlresource.Session's. A branch that only read is committed now if it is serializable, since that
// commit is a check, or if the caller will not come back to it. Its notifications would then go out
// before the decision, so they count as writes.
func (b *Branch) CheckWrites(ctx context.Context, final bool) error {
	reply, err := b.Conn().Query(ctx, "select case when pg_catalog.pg_current_xact_id_if_assigned() is not null "+
		"then 'wrote' else pg_catalog.current_setting('transaction_isolation') end")
	if err != nil {
		return b.resource.explainUnfit(ctx, err)
	}
	commitNow := final || reply.Value() == "serializable"
	b.Wrote = reply.Value() == "wrote" || commitNow && b.Notifies
	if b.Wrote || !commitNow {
		return nil
	}
	if err := b.commit(ctx); err != nil {
		return err
	}
	b.EndSession(ctx)
	return nil
}

// SendPrepare is sqlresource.Session's. The receipt is the server's transaction id.
func (b *Branch) SendPrepare(ctx context.Context) (receipt string, err error) {
	script, err := b.prepareScript(ctx)
	if err != nil {
		return "", sqlresource.Refused(err)
	}
	reply, err := b.Conn().(Committer).Run(ctx, script...)
	switch {
	case err == nil && reply.Tag == "ROLLBACK":
		return "", sqlresource.Refused(errRolledBackInstead)
	case err != nil && refused(err, b.Conn().Status()):
		return "", sqlresource.Refused(explainPrepare(b.resource.tables.Load().Explain(err)))
	case err == nil && b.resource.config.PhaseTwo != nil && b.resource.config.FixedLogin:
		b.EndSession(ctx)
	}
	return reply.Value(), err
}

func (b *Branch) prepareScript(ctx context.Context) ([]Statement, error) {
	if err := b.secure(ctx); err != nil {
		return nil, err
	}
	script := b.riders
	if b.Configures || b.resource.config.RolesVary {
		switchBack, err := b.resource.switchBack(ctx)
		if err != nil {
			return nil, err
		}
		// Deferred triggers still run as the role that the application chose.
		script = append(script, Statement{SQL: "set constraints all immediate"}, switchBack)
	}
	return append(script,
		Statement{SQL: "select pg_catalog.pg_current_xact_id()::pg_catalog.text"},
		Statement{SQL: "prepare transaction '" + b.Xid.String() + "'", Once: true}), nil
}

// secure is the last step before PREPARE or COMMIT, so its error is a certain rollback.
func (b *Branch) secure(ctx context.Context) error {
	if b.resource.verdict.Load() == nil {
		// No manager has reached the server yet. Only a refusal counts, since the branch needs no other connection.
		bounded, cancel := context.WithTimeout(ctx, probeTimeout)
		_ = b.resource.probe(bounded)
		cancel()
	}
	if err := b.resource.refusal(); err != nil {
		return err
	}
	b.Depth = b.Sent // nothing returns to a savepoint any more
	if err := b.open(ctx, true); err != nil {
		return err
	}
	return ctx.Err()
}

// SendCommit is sqlresource.Session's.
func (b *Branch) SendCommit(ctx context.Context, last *sqlresource.Last) (err error) {
	first := b.riders
	switch {
	case last != nil && last.Record != nil:
		var insert Statement
		insert, err = b.resource.insertRecord(ctx, last.Owner, last.Record)
		first = append(first, insert)
	case last != nil, b.Configures, !b.flushes:
		first = append(first, Statement{SQL: flushCommit})
	}
	if err == nil {
		err = b.secure(ctx)
	}
	if err != nil {
		return sqlresource.Refused(err)
	}
	if err = b.commit(ctx, first...); err != nil && refused(err, b.Conn().Status()) {
		return sqlresource.Refused(b.resource.tables.Load().Explain(err))
	}
	return err
}

// SendRollback is sqlresource.Session's.
func (b *Branch) SendRollback(ctx context.Context) {
	_, _ = b.Conn().Query(ctx, "rollback") // the status tells
}

func (b *Branch) commit(ctx context.Context, first ...Statement) error {
	tag, err := b.Conn().(Committer).Commit(ctx, first...)
	if err == nil && tag == "ROLLBACK" {
		return NotSent(errRolledBackInstead) // as certain as if it had not been
	}
	return err
}
