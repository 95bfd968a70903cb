package doctor

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/pgrules"
)

// mayEnd returns the condition that a fence can end the sessions of the login in a row of pg_roles. Like a fence,
// it tries the session's role and then its login.
func mayEnd(login string) string {
	return fmt.Sprintf(`exists (select from pg_catalog.pg_roles actor where actor.rolname in (current_user, session_user)
		and has_function_privilege(actor.oid, (select oid from pg_catalog.pg_proc
			where pronamespace = 'pg_catalog'::regnamespace and proname = 'pg_terminate_backend' limit 1), 'execute')
		and (actor.rolsuper or not %[1]s.rolsuper and
			(pg_has_role(actor.oid, %[1]s.oid, 'usage') or pg_has_role(actor.oid, 'pg_signal_backend', 'usage'))))`, login)
}

// checkFunctions covers what fencing and recovery call. Every role may, unless that was revoked.
func (e *exam) checkFunctions(ctx context.Context) error {
	var role, login, denied string
	var fences bool
	err := e.tx.QueryRow(ctx, `select quote_ident(current_user), quote_ident(session_user),
			(select `+mayEnd("login")+` from pg_catalog.pg_roles login where rolname = session_user),
			coalesce(string_agg(oid::regprocedure::text, ', '), '') from pg_catalog.pg_proc
		where pronamespace = 'pg_catalog'::regnamespace and not has_function_privilege(oid, 'execute')
		and proname in ('pg_advisory_xact_lock', 'pg_advisory_xact_lock_shared', 'pg_xact_status', 'pg_lock_status')`).
		Scan(&role, &login, &fences, &denied)
	if err != nil {
		return fmt.Errorf("read the privileges: %w", err)
	}
	if denied != "" {
		e.add(Error, "privileges", "role "+role+" may not call "+denied, "Run: grant execute on function "+denied+" to "+role+";")
	}
	switch {
	case !fences:
		e.add(Error, "privileges", "login "+login+" cannot fence its own sessions, because it may not call pg_terminate_backend",
			"Run: grant execute on function pg_terminate_backend to "+login+";")
	case denied != "":
	case role != login:
		e.add(OK, "privileges", "login "+login+" acts as role "+role+", and can fence its own sessions", "")
	default:
		e.add(OK, "privileges", "role "+role+" can fence its own sessions", "")
	}
	return nil
}

type otherLogin struct {
	Name, Self string
	// InTransaction says that one of its sessions holds the fence lock of a node that has a watermark here.
	InTransaction bool
}

// checkOtherLogins finds the logins that may run this service too, as after a rotation of users, and whose
// sessions this one cannot fence. Those are the members of the role that it acts as, and those seen at work.
func (e *exam) checkOtherLogins(ctx context.Context) error {
	nodes := make([]string, len(e.Nodes))
	for i, node := range e.Nodes {
		nodes[i] = node.ID
	}
	rows, _ := e.tx.Query(ctx, `with working as (
			select usesysid from pg_catalog.pg_locks l join pg_catalog.pg_stat_activity a using (pid)
			where locktype = 'advisory' and objsubid = 2 and mode = 'ShareLock' and a.datname = current_database()
			and lpad(to_hex(classid::int8), 8, '0') in (select left(node, 8) from unnest($1::text[]) node))
		select quote_ident(rolname), quote_ident(session_user), oid in (select usesysid from working) from pg_catalog.pg_roles login
		where rolname <> session_user and not `+mayEnd("login")+`
		and (oid in (select usesysid from working) or rolcanlogin and not rolsuper and pg_has_role(oid, current_user, 'member'))
		order by 1`, nodes)
	logins, err := pgx.CollectRows(rows, pgx.RowToStructByPos[otherLogin])
	if err != nil {
		return fmt.Errorf("look for other logins: %w", err)
	}
	for _, other := range logins {
		level, detail := Note, "which is a member of the role that it acts as"
		if other.InTransaction {
			level, detail = Warning, "which runs transactions here"
		}
		e.add(level, "privileges", "login "+other.Self+" cannot fence the sessions of login "+other.Name+", "+detail,
			"If both serve one service, as when users rotate, run: grant pg_signal_backend to "+other.Self+"; a superuser's sessions need a superuser.")
	}
	return nil
}

// checkOwner points out one of our prepared transactions that this login could not finish.
func (e *exam) checkOwner(ctx context.Context, p *Prepared) error {
	var login, owner string
	var finishes bool
	err := e.tx.QueryRow(ctx, `select quote_ident(session_user), quote_ident($1::text), $2::text <> current_database()
		or exists (select from pg_catalog.pg_roles where rolname = $1::text and `+pgrules.MaySetRole+`)`, p.Owner, p.Database).
		Scan(&login, &owner, &finishes)
	if err != nil {
		return fmt.Errorf("read the owner of %s: %w", p.GID, err)
	}
	if !finishes {
		e.add(Note, "privileges", "login "+login+" cannot finish "+p.GID+", which role "+owner+" prepared",
			"If that is an earlier user of this service, run: grant "+owner+" to "+login+";")
	}
	return nil
}
