// Package pgrules is PostgreSQL as a dialect of package sqlresource, for any driver: its SQL, the meaning
// of its errors, fencing, and the tables of commit records.
//
// A branch takes its fence lock outside any savepoint that could still be rolled back to.
package pgrules

import (
	"context"
	"database/sql/driver"

	"github.com/xacache/xacache/internal/sqlresource"
)

// Conn is also a Committer. Its errors from the server have a method SQLState() string.
type Conn = sqlresource.Conn

// Reply is the result of Conn.Query.
type Reply = sqlresource.Reply

// Status is the state of a Conn.
type Status = sqlresource.Status

// The statuses.
const (
	Idle    = sqlresource.Idle
	Open    = sqlresource.Open
	Aborted = sqlresource.Aborted
	Broken  = sqlresource.Broken
)

// Committer is the rest of a connection.
type Committer interface {
	// Run runs the statements, in one round trip if the driver can. An error from NotSent says that the last
	// was not sent.
	Run(ctx context.Context, statements ...Statement) (Reply, error)
	// Commit is Run with COMMIT at the end.
	Commit(ctx context.Context, first ...Statement) (tag string, err error)
}

// Statement is one SQL statement.
type Statement struct {
	SQL string
	// Once says that the text is not worth preparing. Any other is one of a few.
	Once bool
	// Args are of type string, int64 or []byte, for parameters of type text, int8 or bytea.
	Args []driver.Value
}

// NotSent marks an error of a Committer that came before the last statement was sent.
func NotSent(err error) error { return sqlresource.Refused(err) }

// Our own transactions state their mode, because the session's defaults are the application's.
const (
	beginRead  = "begin isolation level read committed read only"
	beginWrite = "begin isolation level read committed read write"

	// flushed is true, and makes the commit wait for the disk. It leaves a stronger setting alone.
	flushed = "case when pg_catalog.current_setting('synchronous_commit') = 'off' " +
		"then pg_catalog.set_config('synchronous_commit', 'on', true) is not null else true end"
	// flushCommit returns no row.
	flushCommit = "select where not " + flushed

	// OwnTimeouts follows the BEGIN of housekeeping, and returns no row. It replaces the timeouts that the role
	// has for the application's work, and keeps a client that has vanished from holding our locks for good.
	OwnTimeouts = "select where pg_catalog.set_config('statement_timeout', '1min', true) is null " +
		"or pg_catalog.set_config('idle_in_transaction_session_timeout', '4s', true) is null " +
		"or case when pg_catalog.current_setting('transaction_timeout', true) <> '0' " +
		"then pg_catalog.set_config('transaction_timeout', '0', true) is null end"

	// preferIndexes keeps the statistics of a table that is usually empty from leading to a scan of a full one.
	preferIndexes = "select where pg_catalog.set_config('enable_seqscan', 'off', true) is null or pg_catalog.set_config('jit', 'off', true) is null"
)

// read runs one query, in a fresh snapshot.
func (r *Resource) read(ctx context.Context, query string) (reply Reply, err error) {
	err = r.Own(ctx, func(conn Conn) error {
		reply, err = conn.Query(ctx, beginRead, OwnTimeouts, query, "commit")
		return err
	})
	return reply, err
}
