package pgrules

import (
	"context"
	"fmt"
	"strings"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// holders selects the sessions that hold a fence lock. A prepared branch holds one too, but has no pid.
const holders = " from pg_catalog.pg_locks where locktype = 'advisory' and objsubid = 2 and mode = 'ShareLock' and pid is not null" +
	" and database = (select oid from pg_catalog.pg_database where datname = pg_catalog.current_database()) and "

// writers selects the sessions whose transactions may have written: they have an id, or for a foreign table at least
// a lock. A client has the replies to its statements before it commits, so one that is gone leaves no other a write.
const writers = "select pid from pg_catalog.pg_locks where locktype = 'transactionid' or locktype = 'relation' and mode <> 'AccessShareLock'"

// Fence is participant.Database's.
func (r *Resource) Fence(ctx context.Context, xid xa.Xid) error {
	key := txid.FenceKeyOf(xid)
	// A session goes from its label to its lock, so one that is doing that cannot slip between the two looks.
	if err := r.fenceLabelled(ctx, xid); err != nil {
		return err
	}
	return r.drain(ctx, r.askPrimary, holders+fmt.Sprintf("classid::bigint = %d and objid::bigint = %d", key.Node, key.Transaction), true)
}

// FenceEarlierRuns is participant.Database's. It accepts a standby, so that a manager which only reads
// there can start. One that has decided transactions there goes on to read their records, and is refused.
func (r *Resource) FenceEarlierRuns(ctx context.Context, run txid.Run) error {
	if err := r.probe(ctx); err != nil {
		return err
	}
	first, last := run.FenceKeys()
	others := fmt.Sprintf("classid::bigint = %d and objid::bigint not between %d and %d", first.Node, first.Transaction, last.Transaction)
	if !run.Anonymous {
		return r.drain(ctx, r.read, holders+others, true)
	}
	// Only the sessions of the run's first look count, or a busy neighbour would keep it waiting for ever.
	found, looked := r.awaited.Load(run)
	if !looked {
		reply, err := r.read(ctx, "select virtualtransaction"+holders+others+" and pid in ("+writers+")")
		if err != nil {
			return err
		}
		found, _ = r.awaited.LoadOrStore(run, firstColumn(reply))
	}
	transactions := found.([]string)
	if len(transactions) == 0 {
		return nil
	}
	err := r.drain(ctx, r.read, holders+others+" and virtualtransaction in ('"+strings.Join(transactions, "', '")+"')", false)
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("%w; if they are another service's, give this resource a Name that the other does not use", err)
	}
	return err
}

func firstColumn(reply Reply) []string {
	column := make([]string, len(reply.Rows))
	for i, row := range reply.Rows {
		column[i] = row[0]
	}
	return column
}

// drain returns once the FROM and WHERE clauses find no session. A session that it may not
// terminate is waited for.
func (r *Resource) drain(ctx context.Context, ask func(context.Context, string) (Reply, error), clauses string, terminate bool) error {
	var left []string
	var denied bool
	for attempt := 0; ; attempt++ {
		reply, err := ask(ctx, "select pid::pg_catalog.text"+clauses)
		if err == nil {
			if left = firstColumn(reply); len(left) == 0 {
				return nil
			}
			if terminate && !denied {
				denied, err = r.terminate(ctx, clauses)
			}
		}
		if err == nil {
			err = sqlresource.BackOff(ctx, attempt)
		}
		switch {
		case err != nil && denied:
			return health.NeedsOperator(fmt.Errorf("fence %s: sessions %s could still commit; to end them sooner, grant pg_signal_backend to this role: %w",
				r.Name(), strings.Join(left, ", "), err))
		case err != nil && len(left) > 0:
			return fmt.Errorf("fence %s: sessions %s could still commit: %w", r.Name(), strings.Join(left, ", "), err)
		case err != nil:
			return MarkIncurable(fmt.Errorf("fence %s: %w", r.Name(), err))
		}
	}
}

// terminate ends the sessions that the clauses find, and does not wait. It reports whether there was
// one that it may not end.
func (r *Resource) terminate(ctx context.Context, clauses string) (denied bool, err error) {
	if err := r.terminateAll(ctx, clauses); sqlState(err) != insufficientPrivilege {
		return false, err
	}
	// The first refusal ended the statement, and must not spare the sessions after it.
	reply, err := r.read(ctx, "select distinct pid::pg_catalog.text"+clauses)
	for _, pid := range firstColumn(reply) {
		if err := r.terminateAll(ctx, clauses+" and pid = "+pid); sqlState(err) == insufficientPrivilege {
			denied = true
		} else if err != nil {
			return denied, err
		}
	}
	return denied, err
}

// terminateAll tries as the connection's role, and then as its login. A session belongs to its login, so a group
// role that the login acts as may not end even that login's sessions.
func (r *Resource) terminateAll(ctx context.Context, clauses string) error {
	query := "select pg_catalog.pg_terminate_backend(pid)::pg_catalog.text" + clauses
	if _, err := r.read(ctx, query); sqlState(err) != insufficientPrivilege {
		return err
	}
	return r.Own(ctx, func(conn Conn) error {
		_, err := conn.Query(ctx, beginRead, OwnTimeouts, "set local session authorization default", "set local role none", query, "rollback")
		return err
	})
}
