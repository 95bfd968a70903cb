// Package sqlresource is a SQL database as an XA resource, whatever the server and the driver: the life of
// a branch, its savepoints, and the upkeep of commit records. A Dialect supplies the SQL and the meaning
// of errors. A driver supplies connections, and runs the application's statements between Branch.Enter
// and Branch.Leave.
//
// Three rules keep a branch honest:
//
//  1. It holds its fence lock, and has seen the reply, before a prepare or a commit is sent.
//  2. An error that aborts it on the server is kept, and is the cause that its commit reports.
//  3. A failed commit is a rollback only if nothing was sent, or the server refused and lived on.
package sqlresource

import (
	"context"
	"database/sql"
	"errors"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/xa"
)

// Dialect is one kind of server.
type Dialect interface {
	// NewSession returns a branch that has no connection yet, or refuses the options.
	NewSession(options sql.TxOptions) (Session, error)

	// RollbackCode returns the code of a branch that was rolled back because of an error.
	RollbackCode(cause error) xa.Code

	// Fence is participant.Database's.
	Fence(ctx context.Context, xid xa.Xid) error

	// FinishStranger finishes a branch of which this process knows nothing, or no longer.
	FinishStranger(ctx context.Context, xid xa.Xid, outcome participant.Outcome) error

	// Tables returns the tables of commit records, which need not exist.
	Tables(ctx context.Context) (Tables, error)
}

// Session is a dialect's side of a branch. It embeds Branch. Only the holder of the turn calls it.
type Session interface {
	// Base returns the embedded Branch.
	Base() *Branch

	// Open sends whatever must precede the statement.
	Open(ctx context.Context, statement sqltext.Statement) error

	// CheckWrites sets Wrote for a branch that has begun, if it should be. With final, a branch that did
	// not write is committed.
	CheckWrites(ctx context.Context, final bool) error

	// SendPrepare and SendCommit mark their error with Refused if the branch certainly did not prepare or
	// commit. The receipt is participant.Database's. Last is nil for a commit that nothing depends on.
	SendPrepare(ctx context.Context) (receipt string, err error)
	SendCommit(ctx context.Context, last *Last) error

	// SendRollback tries to leave the connection of an unprepared branch Idle.
	SendRollback(ctx context.Context)

	// FinishPrepared carries out the outcome, and releases conn: the branch's connection, if it has one.
	FinishPrepared(ctx context.Context, conn Conn, outcome participant.Outcome) error
}

// Last describes a commit that other resources follow, and that must therefore reach the disk.
type Last struct {
	Owner  string
	Record *participant.Record // may be nil
}

type refusedError struct{ error }

func (e refusedError) Unwrap() error { return e.error }

// Refused marks the error of a prepare or a commit that certainly had no effect.
func Refused(err error) error { return refusedError{err} }

// IsRefused reports whether err is marked by Refused.
func IsRefused(err error) bool {
	_, refused := errors.AsType[refusedError](err)
	return refused
}

// Unavailable returns the error of a call that may or may not have taken effect.
func Unavailable(err error) error { return &xa.Error{Code: xa.Unavailable, Err: err} }

// conflictError reads as its cause, and matches xa.ErrConflict too.
type conflictError struct{ error }

func (e conflictError) Unwrap() error { return e.error }

func (conflictError) Is(target error) bool { return target == xa.ErrConflict }
