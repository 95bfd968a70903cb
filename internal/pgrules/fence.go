package pgrules

import (
	"context"
	"fmt"
	"strings"

	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// holders selects the sessions that hold a fence lock. A prepared branch holds one too, but has no pid.
const holders = " from pg_catalog.pg_locks where locktype = 'advisory' and objsubid = 2 and mode = 'ShareLock' and pid is not null" +
	" and database = (select oid from pg_catalog.pg_database where datname = pg_catalog.current_database()) and "

// Fence is participant.Database's.
func (r *Resource) Fence(ctx context.Context, xid xa.Xid) error {
	key := txid.FenceKeyOf(xid)
	return r.drain(ctx, r.askPrimary, fmt.Sprintf("classid::int8 = %d and objid::int8 = %d", key.Node, key.Transaction), true)
}

// FenceEarlierRuns is participant.Database's. It accepts a standby, so that a manager which only reads
// there can start. One that has decided transactions there goes on to read their records, and is refused.
func (r *Resource) FenceEarlierRuns(ctx context.Context, run txid.Run) error {
	if err := r.probe(ctx); err != nil {
		return err
	}
	first, last := run.FenceKeys()
	others := fmt.Sprintf("classid::int8 = %d and objid::int8 not between %d and %d", first.Node, first.Transaction, last.Transaction)
	if !run.Anonymous {
		return r.drain(ctx, r.read, others, true)
	}
	reply, err := r.read(ctx, "select virtualtransaction"+holders+others)
	if err != nil || len(reply.Rows) == 0 {
		return err
	}
	found := make([]string, len(reply.Rows))
	for i, row := range reply.Rows {
		found[i] = QuoteText(row[0])
	}
	return r.drain(ctx, r.read, others+" and virtualtransaction in ("+strings.Join(found, ", ")+")", false)
}

// drain returns once no session holds a lock that meets the condition. A session that it may not
// terminate is waited for.
func (r *Resource) drain(ctx context.Context, ask func(context.Context, string) (Reply, error), condition string, terminate bool) error {
	var remedy string
	var left []string
	for attempt := 0; ; attempt++ {
		columns := "pid::text"
		if terminate {
			columns += ", pg_catalog.pg_terminate_backend(pid)::text"
		}
		reply, err := ask(ctx, "select "+columns+holders+condition)
		switch {
		case terminate && sqlState(err) == insufficientPrivilege:
			terminate, remedy = false, "; to end them sooner, grant pg_signal_backend to this role"
			continue
		case err == nil && len(reply.Rows) == 0:
			return nil
		case err == nil:
			left = left[:0]
			for _, row := range reply.Rows {
				left = append(left, row[0])
			}
			err = sqlresource.BackOff(ctx, attempt)
		}
		if err != nil && len(left) > 0 {
			return fmt.Errorf("fence %s: sessions %s could still commit%s: %w", r.Name(), strings.Join(left, ", "), remedy, err)
		}
		if err != nil {
			return fmt.Errorf("fence %s: %w", r.Name(), err)
		}
	}
}
