package pgrules

import (
	"context"
	"fmt"
	"slices"
)

// askPrimary is read for a question that a standby would answer wrongly: it has none of the primary's
// sessions, and may have yet to replay a commit.
func (r *Resource) askPrimary(ctx context.Context, query string) (reply Reply, err error) {
	err = r.Own(ctx, func(conn Conn) error {
		reply, err = onPrimary(ctx, conn, query)
		return err
	})
	return reply, err
}

// onPrimary relies on a standby's refusal to begin a transaction that could write.
func onPrimary(ctx context.Context, conn Conn, statements ...string) (Reply, error) {
	reply, err := conn.Query(ctx, slices.Concat([]string{beginWrite, OwnTimeouts}, statements, []string{"commit"})...)
	if sqlState(err) == featureNotSupported {
		conn.Interrupt(ctx) // a new connection may find the primary
		err = fmt.Errorf("%w; this server is a standby, and only the primary knows what has committed: "+
			"with several hosts, set target_session_attrs=read-write", err)
	}
	return reply, err
}
