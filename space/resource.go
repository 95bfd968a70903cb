package space

import (
	"context"

	"github.com/xacache/xacache/xa"
)

var (
	_ xa.Resource = (*Space)(nil)
	_ xa.Volatile = (*Space)(nil)
)

// Name returns the space's name.
func (s *Space) Name() string { return s.store.Name() }

// Volatile reports whether the space has no log, and so nothing to recover. That holds for a shared space too,
// since its database recovers it.
func (s *Space) Volatile() bool { return s.store.Volatile() }

// Start implements [xa.Resource], for a transaction manager. Applications do not call it.
func (s *Space) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	return s.store.Start(ctx, xid, flags)
}

// End implements [xa.Resource].
func (s *Space) End(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	return s.store.End(ctx, xid, flags)
}

// Prepare implements [xa.Resource].
func (s *Space) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	return s.store.Prepare(ctx, xid)
}

// Commit implements [xa.Resource].
func (s *Space) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	return s.store.Commit(ctx, xid, onePhase)
}

// Rollback implements [xa.Resource].
func (s *Space) Rollback(ctx context.Context, xid xa.Xid) error { return s.store.Rollback(ctx, xid) }

// Recover implements [xa.Resource].
func (s *Space) Recover(ctx context.Context) ([]xa.Xid, error) { return s.store.Recover(ctx) }

// Forget implements [xa.Resource].
func (s *Space) Forget(ctx context.Context, xid xa.Xid) error { return s.store.Forget(ctx, xid) }
