package connpool

import "errors"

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
