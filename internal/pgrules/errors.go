package pgrules

import (
	"errors"
	"fmt"
	"strings"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

// The SQLSTATEs that we tell apart.
const (
	featureNotSupported   = "0A000"
	invalidParameter      = "22023"
	notNullViolation      = "23502"
	inFailedTransaction   = "25P02"
	idleInTransaction     = "25P03"
	transactionTimeout    = "25P04"
	undefinedSchema       = "3F000"
	serializationFailure  = "40001"
	completionUnknown     = "40003"
	deadlockDetected      = "40P01"
	insufficientPrivilege = "42501"
	syntaxError           = "42601"
	undefinedColumn       = "42703"
	undefinedObject       = "42704"
	undefinedFunction     = "42883"
	undefinedTable        = "42P01"
	outOfMemory           = "53200" // also: no slot for a prepared transaction
	notInPrerequisite     = "55000" // prepared transactions are disabled, or this one is busy
	lockNotAvailable      = "55P03"
)

type serverError interface {
	error
	SQLState() string
}

// sqlState returns the server's code for err, or "" if err is not the server's.
func sqlState(err error) string {
	if server, ok := errors.AsType[serverError](err); ok {
		return server.SQLState()
	}
	return ""
}

func isDataError(err error) bool { return strings.HasPrefix(sqlState(err), "22") }

// MarkIncurable marks an error with health.NeedsOperator if waiting cannot cure it: a login or a privilege is
// refused, or a database, schema, table, column or function is missing. It returns any other, or nil, as it is.
func MarkIncurable(err error) error {
	// The classes are invalid authorization, invalid database, invalid schema, and syntax error or access rule violation.
	for _, class := range []string{"28", "3D", "3F", "42"} {
		if strings.HasPrefix(sqlState(err), class) {
			return health.NeedsOperator(err)
		}
	}
	return err
}

// RollbackCode is sqlresource.Dialect's.
func (r *Resource) RollbackCode(cause error) xa.Code {
	switch state := sqlState(cause); {
	case state == serializationFailure:
		return xa.RolledBackTransient
	case state == deadlockDetected:
		return xa.RolledBackDeadlock
	case strings.HasPrefix(state, "23"):
		return xa.RolledBackIntegrity
	}
	return xa.RolledBack
}

// refused reports whether the error of a COMMIT or PREPARE, which left its connection in that status,
// proves that it had no effect.
func refused(err error, status Status) bool {
	if sqlresource.IsRefused(err) || status == Aborted {
		return true
	}
	state := sqlState(err)
	if state == idleInTransaction {
		return true // the server says this only while it waits for a statement, in a transaction that has not ended
	}
	if status == Broken || state == transactionTimeout || len(state) != len(completionUnknown) || state == completionUnknown {
		return false
	}
	switch state[:2] {
	case "08", "57", "58", "XX": // a pooler's lost server, a cancellation, a failure of the server itself
		return false
	}
	return true
}

// explainPrepare adds the remedy to the server's refusal of a PREPARE.
func explainPrepare(err error) error {
	switch sqlState(err) {
	case notInPrerequisite, outOfMemory:
		return fmt.Errorf("%w; this transaction needs PREPARE TRANSACTION: set max_prepared_transactions to at least "+
			"max_connections and restart the server, or write to only one database in a transaction, with the Auto protocol", err)
	case featureNotSupported:
		return fmt.Errorf("%w; this transaction needs PREPARE TRANSACTION, which rules out NOTIFY, LISTEN, "+
			"temporary tables and cursors WITH HOLD", err)
	}
	return err
}
