package pgrules

import (
	"context"
	"strconv"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// MaySetRole is the condition on a row of pg_roles that the session may switch to that role. From PostgreSQL 16 on,
// a membership need not allow it.
const MaySetRole = "pg_catalog.pg_has_role(session_user, oid, " +
	"case when pg_catalog.current_setting('server_version_num')::int >= 160000 then 'set' else 'member' end)"

// Backend is a Conn whose driver shows the process id that it was given at login. A pooler makes one up.
type Backend interface{ BackendPID() uint32 }

// switchBack returns the statement by which a branch takes the role that will finish it, as only the role that
// prepared a transaction can. That is the branch's own login, unless our own connections act as another role than
// theirs. If the login may not take that role, the null gives it the one that it starts with.
func (r *Resource) switchBack(ctx context.Context) (Statement, error) {
	role := r.role.Load()
	for role == nil {
		if err := r.probe(ctx); err != nil {
			return Statement{}, err
		}
		role = r.role.Load()
	}
	if *role == "" {
		return Statement{SQL: "set local role none"}, nil
	}
	return Statement{SQL: "select where pg_catalog.set_config('role', (select rolname::pg_catalog.text from pg_catalog.pg_roles where rolname = " +
		QuoteExact(*role) + " and " + MaySetRole + "), true) is null"}, nil
}

// finishAsOwner finishes a prepared branch, if need be after a switch to the role that owns it. That switch cannot be
// local to a transaction, so it is made only on a session that no pooler shares: one that the configuration calls
// direct, or that its driver shows to be.
func finishAsOwner(ctx context.Context, conn Conn, direct bool, xid xa.Xid, outcome participant.Outcome) error {
	_, denied := conn.Query(ctx, phaseTwoSQL(xid, outcome))
	if sqlState(denied) != insufficientPrivilege {
		return denied
	}
	// The connection is not used again. Either it has changed its role, or a new one may come with a newer user.
	defer conn.Interrupt(ctx)
	reply, err := conn.Query(ctx, beginRead, "select pg_catalog.pg_backend_pid()::pg_catalog.text, "+SelectExact("rolname")+" from pg_catalog.pg_roles "+
		"where rolname = (select owner from pg_catalog.pg_prepared_xacts where gid = '"+xid.String()+"') and "+MaySetRole, "commit")
	if backend, ok := conn.(Backend); ok {
		direct = reply.Value() == strconv.FormatUint(uint64(backend.BackendPID()), 10)
	}
	if err != nil || len(reply.Rows) == 0 || !direct {
		return denied
	}
	owner := QuoteExact(DecodeExact(reply.Rows[0][1]))
	if _, err := conn.Query(ctx, "select where pg_catalog.set_config('role', "+owner+", false) is null"); err != nil {
		return denied
	}
	_, err = conn.Query(ctx, phaseTwoSQL(xid, outcome))
	return err
}
