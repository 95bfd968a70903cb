package mysqlrules

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

func phaseTwoSQL(xid xa.Xid, outcome participant.Outcome) string {
	if outcome == participant.Committed {
		return "xa commit " + xidLiteral(xid)
	}
	return "xa rollback " + xidLiteral(xid)
}

// FinishPrepared tries the branch's connection, and then one of the resource's own.
func (b *branch) FinishPrepared(ctx context.Context, own sqlresource.Conn, outcome participant.Outcome) error {
	err := b.conclude(ctx, own.(*conn), phaseTwoSQL(b.Xid, outcome))
	own.Release() // after a failure this closes the connection, which detaches the branch
	if err == nil {
		return nil
	}
	again := b.resource.FinishStranger(ctx, b.Xid, outcome)
	if xa.CodeOf(again) == xa.UnknownXid && errorNumber(err) != xaUnknownXid {
		return nil // the first attempt finished it, and only its reply was lost
	}
	return again
}

// FinishStranger is sqlresource.Dialect's. No other session can finish a branch while its own lives.
func (r *Resource) FinishStranger(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error {
	if err := r.Fence(ctx, xid); err != nil {
		return sqlresource.Unavailable(err)
	}
	err := r.Own(ctx, func(conn sqlresource.Conn) error {
		switch prepared, err := r.handover.await(ctx, conn, xid); {
		case err != nil:
			return err
		case !prepared:
			return cmp.Or(checkPrimary(ctx, conn), xastate.Unknown(xid))
		}
		_, err := conn.Query(ctx, phaseTwoSQL(xid, outcome))
		switch errorNumber(err) {
		case xaRolledBack: // MariaDB's answer for a detached branch that changed nothing
			return nil
		case xaUnknownXid:
			return explainUnknown(ctx, conn, xid)
		}
		return err
	})
	if err != nil {
		return &xa.Error{Code: xa.CodeOf(err), Err: fmt.Errorf("finish %v: %w", xid, err)}
	}
	return nil
}

// explainUnknown tells a branch that is gone from one that is attached to a session without our locks.
func explainUnknown(ctx context.Context, conn sqlresource.Conn, xid xa.Xid) error {
	switch listed, err := listPrepared(ctx, conn); {
	case err != nil:
		return err
	case slices.Contains(listed, xid):
		return &xa.Error{Code: xa.Retry, Err: fmt.Errorf("branch %v is attached to another session; finish it there, or end that session", xid)}
	}
	return xastate.Unknown(xid)
}

const (
	// handoverPause, and up to half as much again, also lets the server refresh innodb_trx, which it does
	// only after 100 ms without a reader.
	handoverPause = 150 * time.Millisecond
	// handoverChecks bounds the wait, since another reader can keep that table stale.
	handoverChecks = 20

	countDying = "select count(*) from information_schema.innodb_trx where trx_mysql_thread_id <> 0 and trx_state <> 'ROLLING BACK' " +
		"and trx_mysql_thread_id not in (select id from information_schema.processlist where command <> 'Killed')"
)

// handover waits for InnoDB to take a prepared branch over from a session that has ended.
//
// MariaDB offers the xid to other sessions, and frees the named locks, a moment before that. An XA COMMIT
// in between reports success and commits nothing. With the PROCESS privilege we can see that the moment
// has passed. Without it, a pause is all there is.
type handover struct {
	turn chan struct{}
	done []xa.Xid // the branches that the latest wait covered, so that recovery waits once for all of them
}

// await reports whether a fenced branch is prepared, and if so returns once it can be finished.
func (h *handover) await(ctx context.Context, conn sqlresource.Conn, xid xa.Xid) (prepared bool, err error) {
	listed, err := listPrepared(ctx, conn)
	if err != nil || !slices.Contains(listed, xid) {
		return false, err
	}
	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	if !slices.Contains(h.done, xid) {
		if listed, err = withoutHolders(ctx, conn, listed); err != nil {
			return false, err
		}
		if err := awaitDying(ctx, conn); err != nil {
			return false, err
		}
		h.done = listed
	}
	h.done = slices.DeleteFunc(h.done, func(other xa.Xid) bool { return other == xid })
	return true, nil
}

// withoutHolders leaves out the branches whose sessions have not begun to end.
func withoutHolders(ctx context.Context, conn sqlresource.Conn, xids []xa.Xid) (free []xa.Xid, err error) {
	for _, xid := range xids {
		reply, err := conn.Query(ctx, "select is_used_lock('"+branchLock(xid)+"')")
		if err != nil {
			return nil, err
		}
		if reply.Value() == "" {
			free = append(free, xid)
		}
	}
	return free, nil
}

func awaitDying(ctx context.Context, conn sqlresource.Conn) error {
	for range handoverChecks {
		if err := sleep.For(ctx, handoverPause+rand.N(handoverPause/2)); err != nil {
			return err
		}
		switch reply, err := conn.Query(ctx, countDying); {
		case errorNumber(err) == privilegeMissing:
			return nil
		case err != nil, reply.Value() == "0":
			return err
		}
	}
	return nil
}
