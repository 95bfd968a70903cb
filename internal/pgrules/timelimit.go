package pgrules

import (
	"context"
	"time"
)

// timeLimit is the shorter of the two timeouts that end a session in a transaction, in milliseconds, or null.
// The second exists from PostgreSQL 17 on.
const timeLimit = "(1000 * extract(epoch from least(" +
	"nullif(pg_catalog.current_setting('idle_in_transaction_session_timeout', true), '0')::interval, " +
	"nullif(pg_catalog.current_setting('transaction_timeout', true), '0')::interval)))::bigint::pg_catalog.text"

// CheckTimeLimit fails if the server has ended the session after a timeout. The COMMIT's own error would not prove
// that: transaction_timeout can strike just after a commit, and some drivers report any such error as a bad connection.
func (b *Branch) CheckTimeLimit(ctx context.Context) error {
	return b.resource.timeLimit.Check(ctx, b.Conn(), time.Since(b.started), "select "+timeLimit)
}
