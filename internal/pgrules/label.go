package pgrules

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// A branch that begins with LOCK cannot take its fence lock yet, because that query would fix its snapshot. If
// its connection were lost then, nothing would show which session holds the table. So until it takes the fence
// lock, its application_name is a label that Fence looks for. Setting that takes no snapshot.

func labelOf(xid xa.Xid) string {
	key := txid.FenceKeyOf(xid)
	return fmt.Sprintf("xacache %d %d", key.Node, key.Transaction)
}

// label sets the label, unless the branch has it, and remembers the statement that takes it off.
func (b *Branch) label(ctx context.Context) error {
	label := labelOf(b.Xid)
	reply, err := b.Conn().Query(ctx, "show application_name")
	if err != nil || reply.Value() == label {
		return err
	}
	// A name that the application has set meanwhile stays.
	b.unlabel = fmt.Sprintf("select pg_catalog.set_config('application_name', %s, true) where pg_catalog.current_setting('application_name') = '%s'",
		QuoteExact(reply.Value()), label)
	_, err = b.Conn().Query(ctx, "set local application_name = '"+label+"'")
	return err
}

// fenceLabelled ends any session that has the branch's label. Such a session cannot commit, so a role
// that may not read pg_stat_activity goes without.
func (r *Resource) fenceLabelled(ctx context.Context, xid xa.Xid) error {
	sessions := " from pg_catalog.pg_stat_activity where datname = pg_catalog.current_database() and application_name = '" + labelOf(xid) + "'"
	if err := r.drain(ctx, r.askPrimary, sessions, true); sqlState(err) != insufficientPrivilege {
		return err
	}
	return nil
}
