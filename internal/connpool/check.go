package connpool

import (
	"errors"
	"strconv"
	"time"
)

// The statements for Conn.Check. Their answer holds only for the moment: a standby can be promoted, and MySQL
// can become read-only and keep its sessions.
const (
	// CheckPostgres fails on a standby. It takes no snapshot, which could wait under the session's defaults.
	CheckPostgres = "start transaction read write; end -- ping"
	// CheckMySQL gives 1 on a primary.
	CheckMySQL = "select not (@@read_only or @@innodb_read_only) as ping limit 1"
)

type postgresError interface {
	error
	SQLState() string
}

// ReadPostgresCheck turns the error of CheckPostgres into the result of Conn.Check.
func ReadPostgresCheck(err error) (primary bool, _ error) {
	const featureNotSupported = "0A000"
	if refusal, ok := errors.AsType[postgresError](err); ok && refusal.SQLState() == featureNotSupported {
		return false, nil
	}
	return err == nil, err
}

// SessionAgePostgres gives the age of the server's session, in microseconds.
const SessionAgePostgres = "select (extract(epoch from pg_catalog.clock_timestamp() - backend_start) * 1e6)::pg_catalog.int8::pg_catalog.text " +
	"from pg_catalog.pg_stat_activity where pid = pg_catalog.pg_backend_pid()"

// ReadSessionAge turns the answer to SessionAgePostgres into the result of Conn.BehindPooler. Only a pooler can give a
// connection a session that is older than itself. A server that refuses the question counts as having no pooler.
func ReadSessionAge(answer string, err error, dialed time.Time) (pooler bool, _ error) {
	if _, refused := errors.AsType[postgresError](err); refused {
		return false, nil
	}
	age, _ := strconv.ParseInt(answer, 10, 64) // empty if the role may not see its session
	return age > time.Since(dialed).Microseconds(), err
}
