// Package pgrules is PostgreSQL as an XA resource, for any driver: its SQL, the meaning of its errors,
// the life of a branch, fencing, and the table of commit records. A driver supplies connections, and
// runs the application's statements between Branch.Enter and Branch.Leave.
//
// Three rules keep a branch honest:
//
//  1. It holds its fence lock, taken outside any savepoint that could still be rolled back to, and has
//     seen the reply, before PREPARE or COMMIT is sent.
//  2. An error that aborts it on the server is kept, and is the cause that its commit reports.
//  3. A failed commit is a rollback only if nothing was sent, or the server refused and lived on.
package pgrules

import (
	"context"
	"fmt"
	"strings"

	"github.com/xacache/xacache/internal/sqlbranch"
)

// Pool is a source of connections.
type Pool interface {
	Acquire(ctx context.Context) (Conn, error)
}

// Conn is a connection. Errors from the server have a method SQLState() string.
type Conn interface {
	// Query runs statements that have no parameters, in order, until one fails. Where the driver can,
	// they take one round trip, and leave no prepared statement behind.
	Query(ctx context.Context, statements ...string) (Reply, error)

	// Commit runs first, unless its SQL is empty, and then COMMIT, in one round trip. The text of first
	// is one of a few, and worth preparing. An error from NotSent says that COMMIT was not sent.
	Commit(ctx context.Context, first Statement) (tag string, err error)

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

// Statement is SQL with the parameters that a commit record needs: none, or $1 text, $2 int8 and $3 bytea.
type Statement struct {
	SQL       string
	HasRecord bool
	Owner     string
	Seq       int64
	Data      []byte
}

type unsentError struct{ error }

// NotSent marks an error of Conn.Commit that came before COMMIT was sent.
func NotSent(err error) error { return unsentError{err} }

func (e unsentError) Unwrap() error { return e.error }

// value returns the only value of a statement that always has one.
func (r Reply) value() string {
	if len(r.Rows) == 0 || len(r.Rows[0]) == 0 {
		return ""
	}
	return r.Rows[0][0]
}

// Our own transactions state their mode, because the session's defaults are the application's.
const (
	beginRead  = "begin isolation level read committed read only"
	beginWrite = "begin isolation level read committed read write"

	// flushed is true, and makes the commit wait for the disk. It leaves a stronger setting alone.
	flushed = "case when pg_catalog.current_setting('synchronous_commit') = 'off' " +
		"then pg_catalog.set_config('synchronous_commit', 'on', true) = 'on' else true end"
	// flushCommit returns no row.
	flushCommit = "select where not " + flushed
)

// own runs use on one of the resource's own connections.
func (r *Resource) own(ctx context.Context, use func(Conn) error) error {
	conn, err := r.config.Own.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("connect to %s: %w", r.config.Name, err)
	}
	defer discharge(ctx, conn)
	return use(conn)
}

// read runs one query, in a fresh snapshot.
func (r *Resource) read(ctx context.Context, query string) (reply Reply, err error) {
	err = r.own(ctx, func(conn Conn) error {
		reply, err = conn.Query(ctx, beginRead, query, "commit")
		return err
	})
	return reply, err
}

// discharge rolls back whatever is open on conn and releases it. It reports whether the server is known
// to have ended the transaction.
func discharge(ctx context.Context, conn Conn) bool {
	defer conn.Release()
	if status := conn.Status(); status == Open || status == Aborted {
		_, _ = conn.Query(ctx, "rollback") // the status tells, and Release closes a connection that failed
	}
	return conn.Status() == Idle
}

// literal quotes text, whatever standard_conforming_strings says.
func literal(text string) string {
	return "E'" + strings.ReplaceAll(strings.ReplaceAll(text, `\`, `\\`), `'`, `''`) + "'"
}

func identifier(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }
