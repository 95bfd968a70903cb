package pgrules

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqltext"
	"github.com/xacache/xacache/internal/txid"
)

// Package feed defines these tables.
const (
	// ChangesTable is where replicas find each other's changes.
	ChangesTable = "xacache_changes"
	// TicksTable has their epoch. If it is emptied, they drop all that they hold and share.
	TicksTable = "xacache_ticks"
)

var _ participant.Holder = (*Resource)(nil)

// Reserve opens the branch, so that Ride can follow without a wait for the pool, and runs the statements.
// The branch then counts as having written.
func (b *Branch) Reserve(ctx context.Context, statements ...string) error {
	if err := b.EnterForManager(ctx); err != nil {
		return err
	}
	err := b.Open(ctx, sqltext.Statement{})
	if err == nil && len(statements) > 0 {
		_, err = b.Conn().Query(ctx, statements...)
	}
	b.ChangedRows()
	return b.Leave(err)
}

// Ride has a statement of ours sent with the branch's commit or prepare.
func (b *Branch) Ride(statement Statement) { b.riders = append(b.riders, statement) }

// ReleaseKeys is participant.Holder's.
func (r *Resource) ReleaseKeys(ctx context.Context, id txid.ID, doubtful bool) error {
	return r.release(ctx, "transaction = "+QuoteText(id.String()), doubtful)
}

// release gives the held changes a new id, under which the replicas read them a second time.
func (r *Resource) release(ctx context.Context, condition string, dropAll bool) error {
	t, err := r.resolve(ctx)
	if err != nil {
		return err
	}
	script := "update " + t.qualified(ChangesTable) + " set held = false, txid = pg_catalog.pg_current_xact_id() where held and " + condition
	if dropAll { // the lock keeps a tick that is being added from outliving the rest
		script += fmt.Sprintf("; lock table %[1]s in exclusive mode; delete from %[1]s", t.qualified(TicksTable))
	}
	if _, err := r.Apply(ctx, script); err != nil && !t.IsMissing(err) {
		return fmt.Errorf("tell the replicas that a transaction has committed everywhere: %w", err)
	}
	return nil
}
