package sqlresource

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/xa"
)

var errEscaped = errors.New("a statement ended the database's transaction behind the transaction manager's back")

// Branch is one transaction's session.
type Branch struct {
	sqlbranch.Branch
	Named sqlbranch.NamedSavepoints
	// Nested counts the application's own transactions that are open inside this one. The branch
	// commits only if there is none.
	Nested atomic.Int32
	// UnreadFailures counts the errors that buffering has met, and that their readers have yet to be told.
	// The branch commits only if there is none. One is counted before its results give up the turn.
	UnreadFailures atomic.Int32

	resource *Resource
	session  Session
	// call is the wait for a connection, and then the use of it.
	call    connpool.Call
	severed atomic.Bool // the monitor has found its latest connection lost

	// The rest belongs to the holder of the turn.
	conn      Conn  // nil before the first statement, and once the session is over
	lost      bool  // the server may not know that the session is over
	connected bool  // it has had a connection
	Begun     bool  // the server may have begun the transaction
	Depth     int   // the savepoints that are open
	Sent      int   // how many of them the server knows; the others have no work after them
	Rollbacks int   // how often the server has rolled back to one
	Failure   error // why the branch cannot commit
	Wrote     bool
	// Configures and Notifies are those of any statement so far.
	Configures, Notifies bool
}

// Base is Session's.
func (b *Branch) Base() *Branch { return b }

// Enter takes the turn for a statement, and a connection if the branch has none. The caller then opens
// the session. Unless Enter fails, Leave must follow.
func (b *Branch) Enter(ctx context.Context, statement sqltext.Statement) error {
	if err := b.Work(ctx); err != nil {
		return err
	}
	b.Configures = b.Configures || statement.Configures
	b.Notifies = b.Notifies || statement.Notifies
	if err := b.connect(ctx); err != nil {
		return b.Leave(err)
	}
	return nil
}

// EnterForManager is Enter for a statement of ours, which does not wait for results that nobody reads.
func (b *Branch) EnterForManager(ctx context.Context) error {
	if err := b.Adjust(ctx); err != nil {
		return err
	}
	if err := b.connect(ctx); err != nil {
		return b.Leave(err)
	}
	return nil
}

// EnterTentatively is Enter for a statement that the transaction can do without: a failure to get a
// connection does not doom the branch.
func (b *Branch) EnterTentatively(ctx context.Context) error {
	if err := b.Work(ctx); err != nil {
		return err
	}
	earlier := b.Failure
	if err := b.connect(ctx); err != nil {
		b.Failure = earlier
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
	case b.Failure != nil:
		return b.Doomed()
	case b.Begun:
		return xa.ErrTxDone
	case ctx.Err() != nil:
		return ctx.Err()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if !b.Using(cancelWait(cancel)) {
		return context.Canceled
	}
	conn, err := b.acquire(ctx)
	if err != nil {
		b.Failure = err // as a failed BEGIN would: the statement was meant to be part of the transaction
		return err
	}
	b.conn, b.connected = conn, true
	b.resource.Config.Monitor.Begin(&b.call, func() { b.lose(conn) })
	if !b.Using(conn) {
		return context.Canceled
	}
	return nil
}

// Reconnect replaces a broken connection on which the branch has sent nothing.
func (b *Branch) Reconnect(ctx context.Context) error {
	b.release()
	b.Begun = false
	return b.connect(ctx)
}

// Doomed returns the error for a statement that comes after the branch's Failure.
func (b *Branch) Doomed() error {
	return fmt.Errorf("the transaction can only roll back, after: %w", b.Failure)
}

// Conn returns the connection, to the holder of the turn.
func (b *Branch) Conn() Conn { return b.conn }

// ChangedRows says that a statement's reply showed a write.
func (b *Branch) ChangedRows() { b.Wrote = true }

// Leave gives up the turn after a statement that ended with err, and returns the error for its caller.
func (b *Branch) Leave(err error) error {
	if err == nil {
		b.resource.Config.Monitor.Answered(&b.call)
	}
	err = b.observe(b.markConflict(b.explainLoss(err)))
	cutShort := b.conn == nil
	if b.Yield() {
		if b.conn != nil {
			b.resource.Config.Monitor.End(&b.call)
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

// markConflict makes the loser of a race match xa.ErrConflict, and likewise the refusal of a statement
// that follows the loss. Any other error is returned as it is.
func (b *Branch) markConflict(err error) error {
	if err == nil || errors.Is(err, xa.ErrConflict) {
		return err
	}
	if errors.Is(b.Failure, xa.ErrConflict) || errors.Is(b.rolledBack(err), xa.ErrConflict) {
		return conflictError{err}
	}
	return err
}

// rolledBack returns the error of a branch that is certainly gone.
func (b *Branch) rolledBack(cause error) error {
	return &xa.Error{Code: b.resource.dialect.RollbackCode(cause), Err: cause}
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
	case status == Open, status == Idle && !b.Begun && b.Failure == nil:
		return err
	case status == Idle && b.Begun:
		err, b.Failure = errEscaped, errEscaped
	case b.Failure != nil:
	case err != nil:
		b.Failure = err
	default:
		b.Failure = errors.New("a statement failed, and its error was not read")
	}
	if status != Aborted {
		b.release()
		b.lost = status == Broken
	}
	return err
}
