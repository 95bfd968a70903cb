package mysqlrules

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"

	"github.com/xacache/xacache/xa"
)

// The error numbers that we tell apart.
const (
	rowChanged         = 1020 // under MariaDB's innodb_snapshot_isolation
	databaseDenied     = 1044
	unknownDatabase    = 1049
	serverShutdown     = 1053
	unknownColumn      = 1054
	duplicateKey       = 1062
	unknownThread      = 1094
	killDenied         = 1095
	tableDenied        = 1142
	columnDenied       = 1143
	unknownTable       = 1146
	firstNetworkError  = 1152
	lastNetworkError   = 1161
	lockWaitTimeout    = 1205
	lockTableFull      = 1206
	deadlock           = 1213
	privilegeMissing   = 1227
	serverReadOnly     = 1290
	queryInterrupted   = 1317
	xaUnknownXid       = 1397
	xaWrongState       = 1399
	xaResourceError    = 1401
	xaRolledBack       = 1402
	xaRolledBackLate   = 1613
	xaRolledBackVictim = 1614
	connectionKilled   = 1927
	lockNowait         = 3572 // MariaDB gives lockWaitTimeout instead
	clientIdled        = 4031
)

// numberPattern is how drivers print a server's error. No interface gives the number.
var numberPattern = regexp.MustCompile(`^(?i:error) (\d{4})\b`)

// errorNumber returns the server's number for err, or zero if err is not the server's.
func errorNumber(err error) int {
	for ; err != nil; err = errors.Unwrap(err) {
		if match := numberPattern.FindStringSubmatch(err.Error()); match != nil {
			number, _ := strconv.Atoi(match[1])
			return number
		}
	}
	return 0
}

// endsTransaction reports whether the server has rolled back all of the transaction.
func endsTransaction(number int) bool {
	switch number {
	case rowChanged, lockTableFull, deadlock, xaRolledBack, xaRolledBackLate, xaRolledBackVictim:
		return true
	}
	return false
}

// turnsVoteDown reports whether a prepare or a one-phase commit that failed so has had no effect. The
// server takes its lock against backups, and looks at read_only, before it writes anything.
func turnsVoteDown(number int) bool {
	return endsTransaction(number) || number == lockWaitTimeout || number == serverReadOnly
}

func mayEndSession(number int) bool {
	switch number {
	case 0, serverShutdown, queryInterrupted, connectionKilled, clientIdled:
		return true
	}
	return firstNetworkError <= number && number <= lastNetworkError
}

// RollbackCode is sqlresource.Dialect's.
func (r *Resource) RollbackCode(cause error) xa.Code {
	switch errorNumber(cause) {
	case deadlock, xaRolledBackVictim:
		return xa.RolledBackDeadlock
	case rowChanged, lockWaitTimeout, lockNowait, xaRolledBackLate:
		return xa.RolledBackTransient
	case duplicateKey:
		return xa.RolledBackIntegrity
	}
	return xa.RolledBack
}

func explainStatement(err error) error {
	if errorNumber(err) == xaWrongState {
		return fmt.Errorf("%w; a statement that commits implicitly, such as DDL, TRUNCATE or LOCK TABLES, cannot be part of "+
			"a transaction: run it with a context that carries none", err)
	}
	return err
}

func explainRecover(err error) error {
	if number := errorNumber(err); number == xaResourceError || number == privilegeMissing {
		return fmt.Errorf("%w; on MySQL, have an administrator run: grant XA_RECOVER_ADMIN on *.* to the_user", err)
	}
	return err
}
