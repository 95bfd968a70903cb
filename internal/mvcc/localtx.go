package mvcc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// LocalTx is a transaction on one engine alone.
type LocalTx struct {
	branch *Branch
	outer  *LocalTx // the one before it in its context, of any engine
	done   chan struct{}

	mu        sync.Mutex
	ended     error // nil while it accepts work
	doom      error
	stopWatch func()
}

type localKey struct{}

// Detach returns a context that carries no transaction, global or local.
func Detach(ctx context.Context) context.Context {
	return context.WithValue(xa.NewContext(ctx, nil), localKey{}, nil)
}

func (e *Engine) localTx(ctx context.Context) *LocalTx {
	if !e.usesLocalTx.Load() {
		return nil
	}
	tx, _ := ctx.Value(localKey{}).(*LocalTx)
	for tx != nil && tx.branch.engine != e {
		tx = tx.outer
	}
	return tx
}

// InTransaction reports whether BranchOf would find a transaction.
func (e *Engine) InTransaction(ctx context.Context, localOnly bool) bool {
	return !localOnly && xa.FromContext(ctx) != nil || e.localTx(ctx) != nil
}

// BranchOf returns the engine's branch of the transaction in ctx, or nil if there is none. A global
// transaction comes before a local one, unless localOnly.
func (e *Engine) BranchOf(ctx context.Context, localOnly bool) (*Branch, error) {
	b, err := e.branchOf(ctx, localOnly)
	if b != nil && err == nil && e.usesStrictSnapshots.Load() {
		err = b.syncBeforeSnapshot(ctx)
	}
	return b, err
}

func (e *Engine) branchOf(ctx context.Context, localOnly bool) (*Branch, error) {
	if tx := xa.FromContext(ctx); tx != nil && !localOnly {
		branch, err := e.Local.Branch(ctx, tx)
		if err != nil {
			return nil, err
		}
		return branch.(*Branch), nil
	}
	if tx := e.localTx(ctx); tx != nil {
		return tx.branch, tx.Err()
	}
	return nil, nil
}

// BeginLocal starts a local transaction, which rolls back by itself after timeout or when ctx ends.
func (e *Engine) BeginLocal(ctx context.Context, timeout time.Duration) (context.Context, *LocalTx, error) {
	if ctx.Err() != nil {
		return ctx, nil, context.Cause(ctx)
	}
	if live := e.localTx(ctx); live != nil && live.Err() == nil {
		return ctx, nil, fmt.Errorf("cache manager %q already has a local transaction in this context; end that one first", e.Name)
	}
	e.usesLocalTx.Store(true)
	tx := &LocalTx{done: make(chan struct{})}
	tx.outer, _ = ctx.Value(localKey{}).(*LocalTx)
	tx.branch = e.newBranch(tx, endOfTime)

	tx.mu.Lock()
	defer tx.mu.Unlock()
	if err := e.locals.add(tx); err != nil {
		tx.branch.Finish(participant.RolledBack)
		return ctx, nil, err
	}
	timer := time.AfterFunc(timeout, func() { tx.interrupt(fmt.Errorf("%w after %v", xa.ErrTimeout, timeout)) })
	unwatch := context.AfterFunc(ctx, func() { tx.interrupt(context.Cause(ctx)) })
	tx.stopWatch = func() {
		timer.Stop()
		unwatch()
	}
	return context.WithValue(ctx, localKey{}, tx), tx, nil
}

// Err returns nil while tx accepts work.
func (tx *LocalTx) Err() error {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	return tx.ended
}

// Done is closed when tx has ended.
func (tx *LocalTx) Done() <-chan struct{} { return tx.done }

// Branches implements participant.BranchCounter.
func (*LocalTx) Branches() int { return 1 }

// SetRollbackOnly makes Commit roll back.
func (tx *LocalTx) SetRollbackOnly(cause error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.doom == nil {
		tx.doom = cause
	}
}

var errCommitBegun = fmt.Errorf("%w: Commit was called", xa.ErrTxDone)

// end is the one transition that picks among commit, rollback and interruption.
func (tx *LocalTx) end(ended error) bool {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.ended != nil {
		return false
	}
	tx.ended = ended
	tx.stopWatch()
	tx.branch.engine.locals.remove(tx)
	return true
}

// Commit commits tx.
func (tx *LocalTx) Commit(ctx context.Context) error {
	tx.mu.Lock()
	doom := tx.doom
	tx.mu.Unlock()
	if doom == nil && ctx.Err() != nil {
		doom = context.Cause(ctx)
	}
	if doom != nil {
		tx.interrupt(doom)
	}
	if !tx.end(errCommitBegun) {
		return tx.Err()
	}
	if b := tx.branch; b.engine.Replicated() && b.isChanging() {
		defer close(tx.done)
		return b.engine.Local.RunAlone(ctx, b, func(context.Context) error { return nil })
	}
	notify, err := tx.branch.engine.Local.CommitAlone(ctx, tx.branch)
	close(tx.done)
	if notify != nil {
		notify(context.WithoutCancel(ctx))
	}
	return err
}

// Rollback rolls tx back, unless it has ended.
func (tx *LocalTx) Rollback() {
	if notify := tx.rollBack(xa.ErrRolledBack); notify != nil {
		notify(context.Background())
	}
}

// interrupt leaves what follows a rollback to the background, since its caller may be Close.
func (tx *LocalTx) interrupt(cause error) { tx.rollBack(participant.RolledBackBy(cause)) }

func (tx *LocalTx) rollBack(reason error) (notify func(context.Context)) {
	if tx.end(fmt.Errorf("%w: %w", xa.ErrTxDone, reason)) {
		notify = tx.branch.Finish(participant.RolledBack)
		close(tx.done)
	}
	return notify
}

// localSet has the open local transactions.
type localSet struct {
	mu     sync.Mutex
	open   map[*LocalTx]struct{}
	closed error
}

func (s *localSet) add(tx *LocalTx) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil {
		s.open = map[*LocalTx]struct{}{}
	}
	if s.closed == nil {
		s.open[tx] = struct{}{}
	}
	return s.closed
}

func (s *localSet) remove(tx *LocalTx) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, tx)
}

func (s *localSet) abortAll(cause error) {
	s.mu.Lock()
	s.closed = cause
	open := slices.Collect(maps.Keys(s.open))
	s.mu.Unlock()
	for _, tx := range open {
		tx.interrupt(cause)
	}
}
