package pgrules

import (
	"context"
	"time"

	"github.com/xacache/xacache/internal/sqltext"
)

const (
	// linger is how long a call may outlast its context. To cut a statement short costs its whole transaction.
	linger = 5 * time.Second
	// maxRestarts limits how often a transaction's first call is repeated.
	maxRestarts = 20
)

// Effect is what a call has left in its transaction.
type Effect uint8

// The effects.
const (
	NoEffect Effect = iota
	Locked
	Changed
)

// Reader is given the rows of a call that succeeded, before the transaction can do anything else.
type Reader func(rows [][]string) Effect

// Caller runs one of our own queries in a transaction, and reports whether that is open on the server afterwards.
//
// A transaction's first call is taken back if it had no effect, so that one that waits for something holds
// neither a connection nor a snapshot. It is repeated if it lost a race or its connection.
type Caller interface {
	Call(ctx context.Context, query string, read Reader) (open bool, err error)
}

func lingering(ctx context.Context) (context.Context, context.CancelFunc) {
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-time.After(linger):
			cancel()
		case <-detached.Done():
		}
	})
	return detached, func() {
		stop()
		cancel()
	}
}

func worthRestarting(ctx context.Context, attempt int, conn Conn, err error) bool {
	return attempt < maxRestarts && ctx.Err() == nil && (sqlState(err) == serializationFailure || conn.Status() == Broken)
}

// Call is Caller's.
func (b *Branch) Call(ctx context.Context, query string, read Reader) (open bool, err error) {
	for attempt := 0; ; attempt++ {
		if err := b.EnterTentatively(ctx); err != nil {
			return false, err
		}
		patient, cancel := lingering(ctx)
		first, effect := !b.Begun, NoEffect
		rows, err := b.send(patient, query)
		if err == nil {
			effect = read(rows)
		}
		again := first && err != nil && !b.Revoked() && worthRestarting(ctx, attempt, b.Conn(), err)
		if again || first && err == nil && effect == NoEffect {
			b.EndSession(patient)
			b.Begun, b.locked, b.Sent = false, false, 0
		}
		cancel()
		b.Wrote, open = b.Wrote || effect == Changed, b.Begun
		if err = b.Leave(err); !again {
			return open, err
		}
	}
}

// send runs the query, in one round trip with the branch's opening.
func (b *Branch) send(ctx context.Context, query string) ([][]string, error) {
	opening, ok := b.Opening(sqltext.Statement{})
	if !ok {
		if err := b.Open(ctx, sqltext.Statement{}); err != nil {
			return nil, err
		}
		reply, err := b.Conn().Query(ctx, query)
		return reply.Rows, err
	}
	script := []string{opening.Begin, lockText(b.Xid)}
	reply, err := b.Conn().Query(ctx, append(append(script, opening.Savepoints...), query)...)
	if len(reply.Rows) == 0 { // not even the lock's
		b.Begun = b.Conn().Status() != Idle
		return nil, err
	}
	b.Begun, b.locked, b.Sent = true, true, b.Depth
	return reply.Rows[1:], err
}

// Ask runs a query that has no effect on a branch that has ended, and has yet to vote.
func (b *Branch) Ask(ctx context.Context, query string) ([][]string, error) {
	if err := b.Adjust(ctx); err != nil {
		return nil, err
	}
	if b.Failure != nil {
		return nil, b.Leave(b.Doomed())
	}
	if b.Conn() == nil {
		return nil, b.Leave(nil)
	}
	reply, err := b.Conn().Query(ctx, query)
	return reply.Rows, b.Leave(err)
}
