package pgrules

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"time"

	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

const lockCall = "select pg_catalog.pg_advisory_xact_lock_shared("

// LockSQL takes the fence lock, whose keys are its parameters. It also spares most commits a statement
// of their own to turn synchronous_commit on.
const LockSQL = lockCall + "$1, $2) where " + flushed

// lockText only takes the lock, since the server parses and plans it anew for each transaction.
func lockText(xid xa.Xid) string {
	keys := lockKeys(xid)
	return lockCall + strconv.Itoa(int(keys[0])) + ", " + strconv.Itoa(int(keys[1])) + ")"
}

func lockKeys(xid xa.Xid) [2]int32 {
	key := txid.FenceKeyOf(xid)
	return [2]int32{int32(key.Node), int32(key.Transaction)}
}

// Branch is a sqlresource.Session.
type Branch struct {
	sqlresource.Branch
	resource *Resource
	begin    string
	locked   bool // the fence lock has been answered
	flushes  bool // LockSQL has been
	// lockedInSavepoint says that the lock was taken where a rollback can release it, after so many rollbacks.
	lockedInSavepoint bool
	rollbacksAtLock   int
	unlabel           string // restores application_name; see label

	riders   []Statement
	keyLocks keyLocks
	started  time.Time
}

// NewSession is sqlresource.Dialect's.
func (r *Resource) NewSession(options sql.TxOptions) (sqlresource.Session, error) {
	begin, err := beginSQL(options)
	if err != nil {
		return nil, err
	}
	if err := r.refusal(); err != nil {
		return nil, err
	}
	return &Branch{resource: r, begin: begin, started: time.Now()}, nil
}

func beginSQL(options sql.TxOptions) (string, error) {
	begin := "begin"
	switch options.Isolation {
	case sql.LevelDefault:
	case sql.LevelReadUncommitted:
		begin = "begin isolation level read uncommitted"
	case sql.LevelReadCommitted:
		begin = "begin isolation level read committed"
	case sql.LevelRepeatableRead, sql.LevelSnapshot:
		begin = "begin isolation level repeatable read"
	case sql.LevelSerializable:
		begin = "begin isolation level serializable"
	default:
		return "", fmt.Errorf("isolation level %q is not one of PostgreSQL's; use read committed, repeatable read or serializable", options.Isolation)
	}
	if options.ReadOnly {
		begin += " read only"
	}
	return begin, nil
}

// Opening is what can be sent in one batch with a branch's first statement: Begin, then LockSQL with
// the keys, then the savepoints.
type Opening struct {
	Begin      string
	Keys       [2]int32
	Savepoints []string
}

// Opening returns false if nothing may ride with the statement. Otherwise the caller sends the batch,
// and calls Opened once the opening has been answered, or OpeningFailed.
//
// Nothing rides once the transaction has begun, because a driver may prepare the whole batch first, and
// an error in that must not come before a savepoint.
func (b *Branch) Opening(statement sqltext.Statement) (Opening, bool) {
	if b.Begun || statement.Kind != sqltext.Ordinary {
		return Opening{}, false
	}
	return Opening{Begin: b.begin, Keys: lockKeys(b.Xid), Savepoints: b.AppendSavepoints(nil)}, true
}

// Opened says that the server has carried out the Opening.
func (b *Branch) Opened() { b.Begun, b.locked, b.flushes, b.Sent = true, true, true, b.Depth }

// OpeningFailed is told why the Opening failed, and whether its batch was certainly not executed. It
// returns nil if the caller should try again with Open, so that a fault in its own statement has the
// effect that it would have had without a batch.
func (b *Branch) OpeningFailed(ctx context.Context, err error, unsent bool) error {
	switch status := b.Conn().Status(); {
	case status == Idle:
		return nil
	case status == Broken && unsent && ctx.Err() == nil:
		return b.Reconnect(ctx)
	}
	b.Begun = true
	return b.resource.explainUnfit(ctx, err)
}

// Open sends, in a round trip of its own, whatever must precede the statement.
func (b *Branch) Open(ctx context.Context, statement sqltext.Statement) error {
	held := b.locked || b.lockedInSavepoint && b.rollbacksAtLock == b.Rollbacks
	// The lock's query takes the snapshot, so it waits for a statement that would do that anyway.
	if err := b.open(ctx, !held && statement.Kind != sqltext.Preamble); err != nil || held || !statement.LocksTables {
		return err
	}
	return b.label(ctx)
}

func (b *Branch) open(ctx context.Context, lock bool) error {
	var script []string
	if !b.Begun {
		script = append(script, b.begin)
	}
	if lock = lock && !b.locked; lock {
		if script = append(script, lockText(b.Xid)); b.unlabel != "" {
			script = append(script, b.unlabel)
		}
	}
	if script = b.AppendSavepoints(script); len(script) == 0 {
		return nil
	}
	if _, err := b.Conn().Query(ctx, script...); err != nil {
		err = b.resource.explainUnfit(ctx, err)
		if b.Conn().Status() != Idle {
			b.Begun = true
		} else if ctx.Err() == nil {
			b.Failure = err
		}
		return err
	}
	if lock {
		b.locked, b.lockedInSavepoint, b.rollbacksAtLock = b.Sent == 0, b.Sent > 0, b.Rollbacks
	}
	b.Begun, b.Sent = true, b.Depth
	return nil
}
