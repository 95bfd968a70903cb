package sqlresource

import (
	"context"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/sqlbranch"
)

// Pool is a source of connections.
type Pool interface {
	Acquire(ctx context.Context) (Conn, error)
}

// Conn is a connection.
type Conn interface {
	// Query runs statements that have no parameters, in order, until one fails. Where the driver can,
	// they take one round trip, and leave no prepared statement behind.
	Query(ctx context.Context, statements ...string) (Reply, error)

	Status() Status

	// Release returns the connection to its pool if it is Idle, and otherwise closes it.
	Release()

	// Interrupt cancels the running statement, closes the socket and frees the place in the pool. It
	// does nothing after Release, which may still follow.
	sqlbranch.Interrupter
}

// Status is the state of a connection after its latest statement.
type Status uint8

// The statuses.
const (
	Idle    Status = iota
	Open           // in a transaction
	Aborted        // in a transaction that has failed
	Broken
)

// Reply is the result of Conn.Query.
type Reply struct {
	Rows [][]string // of all the statements, as text; null is empty
	Tag  string     // the last command tag, or empty if the driver hides it
}

// Value returns the only value of a statement that always has one.
func (r Reply) Value() string {
	if len(r.Rows) == 0 || len(r.Rows[0]) == 0 {
		return ""
	}
	return r.Rows[0][0]
}

// Own runs use on one of the resource's own connections, and rolls back whatever it leaves open.
func (r *Resource) Own(ctx context.Context, use func(Conn) error) error {
	conn, err := r.Config.Own.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("connect to %s: %w", r.Config.Name, err)
	}
	defer func() {
		if inTransaction(conn) {
			_, _ = conn.Query(ctx, "rollback") // Release closes a connection that failed
		}
		conn.Release()
	}()
	return use(conn)
}

func inTransaction(conn Conn) bool {
	status := conn.Status()
	return status == Open || status == Aborted
}

// BackOff waits a millisecond after the first attempt, and twice as long after each further one, up to 128.
func BackOff(ctx context.Context, attempt int) error {
	return sleep.For(ctx, time.Millisecond<<min(attempt, 7))
}
