package pgrules

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"

	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// LockSQL takes the fence lock, whose keys are its parameters. It also spares most commits a statement
// of their own to turn synchronous_commit on.
const LockSQL = "select pg_catalog.pg_advisory_xact_lock_shared($1, $2) where " + flushed

var errEscaped = errors.New("a statement ended the database's transaction behind the transaction manager's back")

// Branch is one transaction's session.
type Branch struct {
	sqlbranch.Branch
	Named sqlbranch.NamedSavepoints

	resource *Resource
	begin    string

	// The rest belongs to the holder of the turn.
	conn       Conn  // nil before the first statement, and once the session is over
	begun      bool  // BEGIN has been answered
	locked     bool  // so has the fence lock
	depth      int   // the savepoints that are open
	sent       int   // how many of them the server knows; the others have no work after them
	failure    error // why the branch cannot commit
	lost       bool  // the server may not know that the session is over
	wrote      bool
	configures bool
	notifies   bool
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

// Enter takes the turn for a statement, and a connection if the branch has none. The caller then sends
// the Opening with its statement, or calls Open. Unless Enter fails, Leave must follow.
func (b *Branch) Enter(ctx context.Context, statement sqltext.Statement) error {
	if err := b.Work(ctx); err != nil {
		return err
	}
	b.configures = b.configures || statement.Configures
	b.notifies = b.notifies || statement.Notifies
	if err := b.connect(ctx); err != nil {
		return b.Leave(err)
	}
	return nil
}

type cancelWait context.CancelFunc

func (c cancelWait) Interrupt(context.Context) { c() }

func (b *Branch) connect(ctx context.Context) error {
	switch {
	case b.conn != nil:
		return nil
	case b.failure != nil:
		return fmt.Errorf("the transaction can only roll back, after: %w", b.failure)
	case b.begun:
		return xa.ErrTxDone
	case ctx.Err() != nil:
		return ctx.Err()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if !b.Using(cancelWait(cancel)) {
		return context.Canceled
	}
	conn, err := b.resource.config.Work.Acquire(ctx)
	if err != nil {
		b.failure = err // as a failed BEGIN would: the statement was meant to be part of the transaction
		return err
	}
	b.conn = conn
	if !b.Using(conn) {
		return context.Canceled
	}
	return nil
}

// Conn returns the connection, to the holder of the turn.
func (b *Branch) Conn() Conn { return b.conn }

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
	if b.begun || statement.Kind != sqltext.Ordinary {
		return Opening{}, false
	}
	return Opening{Begin: b.begin, Keys: b.lockKeys(), Savepoints: b.appendSavepoints(nil)}, true
}

// Opened says that the server has carried out the Opening.
func (b *Branch) Opened() { b.begun, b.locked, b.sent = true, true, b.depth }

// OpeningFailed is told why the Opening failed, and whether its batch was certainly not executed. It
// returns nil if the caller should try again with Open, so that a fault in its own statement has the
// effect that it would have had without a batch.
func (b *Branch) OpeningFailed(ctx context.Context, err error, unsent bool) error {
	switch status := b.conn.Status(); {
	case status == Idle:
		return nil
	case status == Broken && unsent && ctx.Err() == nil:
		b.conn.Release()
		b.conn = nil
		return b.connect(ctx)
	}
	b.begun = true
	return err
}

// Open sends, in a round trip of its own, whatever must precede the statement.
func (b *Branch) Open(ctx context.Context, statement sqltext.Statement) error {
	// The lock's query takes the snapshot, so it waits for a statement that would do that anyway.
	return b.open(ctx, statement.Kind != sqltext.Preamble && b.sent == 0)
}

func (b *Branch) open(ctx context.Context, lock bool) error {
	var script []string
	if !b.begun {
		script = append(script, b.begin)
	}
	if lock && !b.locked {
		keys := b.lockKeys()
		script = append(script, fmt.Sprintf("select pg_catalog.pg_advisory_xact_lock_shared(%d, %d) where %s", keys[0], keys[1], flushed))
	}
	if script = b.appendSavepoints(script); len(script) == 0 {
		return nil
	}
	if _, err := b.conn.Query(ctx, script...); err != nil {
		if b.conn.Status() != Idle {
			b.begun = true
		} else if ctx.Err() == nil {
			b.failure = err
		}
		return err
	}
	b.begun, b.locked, b.sent = true, b.locked || lock, b.depth
	return nil
}

func (b *Branch) lockKeys() [2]int32 {
	key := txid.FenceKeyOf(b.Xid)
	return [2]int32{int32(key.Node), int32(key.Transaction)}
}

func (b *Branch) appendSavepoints(script []string) []string {
	for depth := b.sent + 1; depth <= b.depth; depth++ {
		script = append(script, "savepoint "+savepointName(depth))
	}
	return script
}

func savepointName(depth int) string { return "xacache_" + strconv.Itoa(depth) }

// ChangedRows says that a statement's reply showed a write.
func (b *Branch) ChangedRows() { b.wrote = true }

// Leave gives up the turn after a statement that ended with err, and returns the error for its caller.
func (b *Branch) Leave(err error) error {
	err = b.observe(b.markConflict(err))
	cutShort := b.conn == nil
	if b.Yield() {
		if b.conn != nil {
			b.conn.Release()
		}
		return b.interrupted(err)
	}
	if err != nil && cutShort && b.Tx.Err() != nil {
		return b.interrupted(err)
	}
	return err
}

// Explain returns the error for the caller of a statement whose results are still open.
func (b *Branch) Explain(err error) error {
	if b.Revoked() {
		return b.interrupted(err)
	}
	return b.markConflict(err)
}

// markConflict makes a serialization failure or a deadlock match xa.ErrConflict, and likewise the
// refusal of a statement that follows one. Any other error is returned as it is.
func (b *Branch) markConflict(err error) error {
	switch state := sqlState(err); {
	case state == serializationFailure, state == deadlockDetected,
		state == inFailedTransaction && errors.Is(b.failure, xa.ErrConflict):
		return conflictError{err}
	}
	return err
}

func (b *Branch) interrupted(err error) error {
	ended := b.Ended()
	if err == nil {
		return ended
	}
	return fmt.Errorf("%w: %w", ended, err)
}

// observe keeps the first error that left the branch unable to commit.
func (b *Branch) observe(err error) error {
	if b.conn == nil {
		return err
	}
	status := b.conn.Status()
	switch {
	case status == Open, status == Idle && !b.begun && b.failure == nil:
		return err
	case status == Idle && b.begun:
		err, b.failure = errEscaped, errEscaped
	case b.failure != nil:
	case err != nil:
		b.failure = err
	default:
		b.failure = errors.New("a statement failed, and its error was not read")
	}
	if status != Aborted {
		b.conn.Release()
		b.conn, b.lost = nil, status == Broken
	}
	return err
}
