package mysqlrules

import (
	"context"
	"time"
)

// selectTimeLimit returns the shortest limit on a session's idling, in milliseconds. Only MariaDB runs the comment.
const selectTimeLimit = "select 1000 * least(@@wait_timeout, @@wait_timeout /*M! , " +
	"coalesce(nullif(@@idle_transaction_timeout, 0), @@wait_timeout), " +
	"coalesce(nullif(@@idle_write_transaction_timeout, 0), @@wait_timeout), " +
	"coalesce(nullif(@@idle_readonly_transaction_timeout, 0), @@wait_timeout) */) limit 1"

// CheckTimeLimit fails if the server has ended the session for idling, which MariaDB does without a word.
func (b *branch) CheckTimeLimit(ctx context.Context) error {
	return b.resource.timeLimit.Check(ctx, b.conn(), time.Since(b.conn().Since), selectTimeLimit)
}
