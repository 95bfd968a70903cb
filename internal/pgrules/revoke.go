package pgrules

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// limitWaiting ends a wait for a lock that a paused replica may hold, so that its session can be ended.
const limitWaiting = "set local lock_timeout = '200ms'"

// checkedInsert is the insert of a record whose owner must be admitted. It takes the owner's name from its
// row, under a lock that lasts until the commit. So after a revocation it fails: at READ COMMITTED because
// the name is null, and at the higher levels, whose snapshot may still show the row, as a conflict.
func (t *tables) checkedInsert() string {
	return fmt.Sprintf("insert into %s (owner, seq, data) select (select id from %s where id = record.owner and standing = '%s' for key share), "+
		"seq, data from (select $1::pg_catalog.text, $2::bigint, $3::bytea) record (owner, seq, data) where %s", t.records, t.roster, participant.Admitted, flushed)
}

// explainChecked names the cause of a checkedInsert that found no row, and returns any other error as it is.
func explainChecked(err error) error {
	if sqlState(err) == notNullViolation && strings.Contains(err.Error(), recordsTable) {
		return participant.ErrRevoked
	}
	return err
}

// CommitApart is participant.RosterTable's.
func (r *Resource) CommitApart(ctx context.Context, xid xa.Xid, owner string, record *participant.Record) error {
	certain := true // that it did not commit
	err := r.Own(ctx, func(conn Conn) error {
		insert, err := r.insertRecord(ctx, owner, record)
		if err != nil {
			return err
		}
		if _, err := conn.Query(ctx, beginWrite, OwnTimeouts, lockText(xid)); err != nil {
			return err
		}
		_, err = conn.(Committer).Commit(ctx, insert)
		certain = err != nil && refused(err, conn.Status())
		return err
	})
	switch {
	case err == nil:
		return nil
	case certain:
		return &xa.Error{Code: r.RollbackCode(err), Err: r.tables.Load().Explain(err)}
	}
	return sqlresource.Unavailable(fmt.Errorf("commit on %s: %w", r.Name(), err))
}

// Revoke is participant.RosterTable's. It waits for the decisions that hold the row, and if they do not
// end it fences them.
func (r *Resource) Revoke(ctx context.Context, id txid.Node, lease time.Duration) (bool, error) {
	for {
		reply, err := r.onRoster(ctx, func(t *tables) []string {
			return []string{beginWrite, flushCommit, limitWaiting, fmt.Sprintf("with claimed as (update %s set due = %s + %s, "+
				"standing = case standing when '%s' then '%s' else standing end where id = '%v' and not disk and due <= %[2]s returning id) "+
				"select id from claimed", t.roster, now, interval(lease), participant.Admitted, participant.Revoked, id)}
		})
		if sqlState(err) != lockNotAvailable {
			return err == nil && len(reply.Rows) > 0, err
		}
		first, _ := txid.Run{Node: id}.FenceKeys()
		if _, err := r.terminate(ctx, fmt.Sprintf("%sclassid::bigint = %d", holders, first.Node)); err != nil {
			return false, err
		}
	}
}

// MarkSettled is participant.RosterTable's.
func (r *Resource) MarkSettled(ctx context.Context, id txid.Node, keep time.Duration) error {
	_, err := r.onRoster(ctx, func(t *tables) []string {
		return []string{beginWrite, fmt.Sprintf("update %s set standing = '%s', due = heartbeat + %s where id = '%v' and standing <> '%s'",
			t.roster, participant.Settled, interval(keep), id, participant.Admitted)}
	})
	return err
}

// Dismiss is participant.RosterTable's. It takes the lock of the owner's Trim, which would otherwise put
// the watermark back, and ends a session that is paused in one.
func (r *Resource) Dismiss(ctx context.Context, id txid.Node) error {
	for {
		var lock uint64
		_, err := r.onRoster(ctx, func(t *tables) []string {
			lock = lockKey(t.lockName + id.String())
			owner := fmt.Sprintf(" where owner = '%v'", id)
			return []string{beginWrite, flushCommit, limitWaiting, exclusively(t.lockName + id.String()),
				fmt.Sprintf("delete from %s where id = '%v'", t.roster, id), "delete from " + t.records + owner, "delete from " + t.watermarks + owner}
		})
		if sqlState(err) != lockNotAvailable {
			return err
		}
		_, err = r.terminate(ctx, fmt.Sprintf(" from pg_catalog.pg_locks where locktype = 'advisory' and objsubid = 1 and granted "+
			"and classid::bigint = %d and objid::bigint = %d and pid in (select pid from pg_catalog.pg_stat_activity "+
			"where datname = pg_catalog.current_database() and state = 'idle in transaction')", lock>>32, uint32(lock)))
		if err != nil {
			return err
		}
	}
}

// ReleaseNode is participant.RosterTable's.
func (r *Resource) ReleaseNode(ctx context.Context, id txid.Node) error {
	return r.release(ctx, fmt.Sprintf("transaction like '%v-%%'", id), false)
}

// Strays is participant.RosterTable's. It searches the index only between the enrolled owners, and so never reads
// their records, of which an old snapshot may keep any number.
func (r *Resource) Strays(ctx context.Context) ([]participant.Record, error) {
	reply, err := r.onRoster(ctx, func(t *tables) []string {
		return []string{beginRead, preferIndexes, fmt.Sprintf("with gaps as (select owner as low, pg_catalog.lead(owner, 1, '~') over (order by owner) as high "+
			"from (select owner from %[2]s union all select '') as enrolled) "+
			"select pg_catalog.encode(data, 'hex') from gaps, "+
			"lateral (select distinct on (owner) data from %[1]s where owner > low and owner < high order by owner) as strays", t.records, t.watermarks)}
	})
	if err != nil {
		return nil, err
	}
	records := make([]participant.Record, len(reply.Rows))
	for i, row := range reply.Rows {
		if records[i].Data, err = hex.DecodeString(row[0]); err != nil {
			return nil, err
		}
	}
	return records, nil
}
