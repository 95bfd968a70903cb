package doctor

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Prepared is a prepared transaction, in any database of the server.
type Prepared struct {
	GID        string  `json:"gid"`
	Database   string  `json:"database"`
	Owner      string  `json:"owner"`
	AgeSeconds float64 `json:"age_seconds"`
	// Blocks are the process ids of the sessions that wait for it, or for a session that does.
	Blocks []int32 `json:"blocks"`

	// Node and Transaction are set for one of ours. Committed says that its commit record is here.
	Node        string `json:"node,omitempty" db:"-"`
	Transaction string `json:"transaction,omitempty" db:"-"`
	Committed   bool   `json:"committed" db:"-"`
}

// A prepared transaction's locks have no pid, and share the virtual id of the lock on its own xid.
// pg_blocking_pids gives it as zero. Sessions' queries are left out, since they may quote anything.
const listPrepared = `
with recursive locks as materialized (select * from pg_catalog.pg_locks),
waiters as materialized (select pid, pg_catalog.pg_blocking_pids(pid) as blockers from locks where not granted),
blocked(xid, pid) as (
	select own.transactionid::text, wanted.pid
	from locks own
	join locks held on held.virtualtransaction = own.virtualtransaction and held.pid is null
	join locks wanted on not wanted.granted and
		(wanted.locktype, wanted.database, wanted.relation, wanted.page, wanted.tuple, wanted.transactionid::text, wanted.classid, wanted.objid, wanted.objsubid)
		is not distinct from
		(held.locktype, held.database, held.relation, held.page, held.tuple, held.transactionid::text, held.classid, held.objid, held.objsubid)
	join waiters on waiters.pid = wanted.pid and 0 = any (blockers)
	where own.locktype = 'transactionid' and own.pid is null
	union
	select blocked.xid, waiters.pid from blocked join waiters on blocked.pid = any (blockers)
)
select gid, coalesce(database::text, ''), coalesce(owner::text, ''), extract(epoch from pg_catalog.clock_timestamp() - prepared)::float8,
	array(select pid from blocked where xid = transaction::text order by pid)
from pg_catalog.pg_prepared_xacts order by prepared`

func (e *exam) listPrepared(ctx context.Context) (err error) {
	rows, _ := e.tx.Query(ctx, listPrepared)
	if e.Prepared, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Prepared]); err != nil {
		return fmt.Errorf("list the prepared transactions: %w", err)
	}
	if len(e.Prepared) == 0 {
		e.add(OK, "prepared", "no prepared transactions", "")
	}
	for i := range e.Prepared {
		p := &e.Prepared[i]
		remedy := "It is not xacache's. Ask the program that uses role " + p.Owner + "; only that knows the decision."
		var tended bool // it is about to be finished, so sessions that wait for it are no sign of trouble
		xid, _ := xa.ParseXid(p.GID)
		if id, ours := txid.Of(xid); ours {
			p.Node, p.Transaction = id.Node.String(), id.String()
			if p.Committed, err = e.hasRecord(ctx, id); err != nil {
				return err
			}
			if err := e.checkOwner(ctx, p); err != nil {
				return err
			}
			remedy, tended = e.advise(id)
		}
		age := time.Duration(p.AgeSeconds * float64(time.Second))
		level := Note
		if age >= e.Patience || len(p.Blocks) > 0 && !tended {
			level = Warning
		}
		e.add(level, "prepared", fmt.Sprintf("%s is %v old; sessions waiting for it: %d", p.GID, age.Round(time.Second), len(p.Blocks)), remedy)
	}
	return nil
}

func (e *exam) advise(id txid.ID) (remedy string, tended bool) {
	switch live, listed := e.live[id.Node.String()]; {
	case live:
		return fmt.Sprintf("Replica %v is live, and finishes it. If it stays, ask that replica: txctl show %v. Do not end it by hand.", id.Node, id), true
	case id.Diskless():
		// The roster may be in another database.
		return fmt.Sprintf("Replica %v or one of its peers finishes it. If it stays, run: txctl replicas. Do not end it by hand.", id.Node), !listed
	}
	return fmt.Sprintf("Start node %v if it is down, and run: txctl show %v. Do not end it by hand.", id.Node, id), false
}

func (e *exam) hasRecord(ctx context.Context, id txid.ID) (bool, error) {
	if !e.readable {
		return false, nil
	}
	rows, _ := e.tx.Query(ctx, `select data from `+e.table(recordsTable)+` where owner = $1 and position(convert_to($2, 'UTF8') in data) > 0`,
		id.Node.String(), id.String())
	records, err := pgx.CollectRows(rows, pgx.RowTo[[]byte])
	if err != nil {
		return false, fmt.Errorf("read the commit records: %w", err)
	}
	for _, data := range records {
		if decision, err := logstore.DecodeDecision(data); err == nil && decision.ID == id.String() {
			return true, nil
		}
	}
	return false, nil
}
