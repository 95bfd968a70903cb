package cache

import (
	"context"

	"github.com/xacache/xacache/xa"
)

var (
	_ xa.Resource = (*Manager)(nil)
	_ xa.Volatile = (*Manager)(nil)
)

// Name returns the manager's name.
func (m *Manager) Name() string { return m.engine.Name }

// Volatile reports whether the manager has no log, and so nothing to recover.
func (m *Manager) Volatile() bool { return m.engine.Log == nil }

// Start implements [xa.Resource], for a transaction manager. Applications do not call it.
func (m *Manager) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	return m.engine.Local.Start(ctx, xid, flags)
}

// End implements [xa.Resource].
func (m *Manager) End(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	return m.engine.Local.End(ctx, xid, flags)
}

// Prepare implements [xa.Resource]. It never votes read-only, since a branch may be guarding its reads.
func (m *Manager) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	return m.engine.Local.Prepare(ctx, xid)
}

// Commit implements [xa.Resource]. To end a local transaction, see [LocalTx].
func (m *Manager) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	return m.engine.Local.Commit(ctx, xid, onePhase)
}

// Rollback implements [xa.Resource].
func (m *Manager) Rollback(ctx context.Context, xid xa.Xid) error {
	return m.engine.Local.Rollback(ctx, xid)
}

// Recover implements [xa.Resource].
func (m *Manager) Recover(ctx context.Context) ([]xa.Xid, error) { return m.engine.Local.Recover(ctx) }

// Forget implements [xa.Resource].
func (m *Manager) Forget(ctx context.Context, xid xa.Xid) error {
	return m.engine.Local.Forget(ctx, xid)
}
