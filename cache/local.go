package cache

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/xa"
)

// LocalOptions configure a local transaction. The zero value works.
type LocalOptions struct {
	// Timeout rolls the transaction back if its commit has not begun by then. The default is a minute.
	Timeout time.Duration
	// Retries is how many more times RunLocalWith may call its function, each time in a new transaction and
	// after a short random pause, when it has lost a conflict.
	Retries int
}

// LocalTx is a transaction on the caches of one manager, which needs no transaction manager. It is atomic,
// and durable for durable caches. A global transaction in the same context stays apart from it.
type LocalTx struct{ tx *mvcc.LocalTx }

// BeginLocal starts a local transaction, and returns a context that carries it. It rolls back if ctx ends
// first. It is an error if ctx carries a live local transaction of this manager.
func (m *Manager) BeginLocal(ctx context.Context) (context.Context, *LocalTx, error) {
	return m.BeginLocalWith(ctx, LocalOptions{})
}

// BeginLocalWith is BeginLocal with options.
func (m *Manager) BeginLocalWith(ctx context.Context, options LocalOptions) (context.Context, *LocalTx, error) {
	if options.Timeout < 0 || options.Retries < 0 {
		return ctx, nil, errors.New("cache: LocalOptions has a negative timeout or number of retries; use zero for the default")
	}
	ctx, tx, err := m.engine.BeginLocal(ctx, cmp.Or(options.Timeout, time.Minute))
	if err != nil {
		return ctx, nil, err
	}
	return ctx, &LocalTx{tx}, nil
}

// Commit commits the transaction. Its error matches xa.ErrRolledBack or xa.ErrOutcomeUnknown, except that a
// second call gets xa.ErrTxDone.
func (t *LocalTx) Commit(ctx context.Context) error { return t.tx.Commit(ctx) }

// Rollback undoes the transaction, unless it has ended. So it is always safe to defer.
func (t *LocalTx) Rollback() { t.tx.Rollback() }

// RunLocal runs fn in a new local transaction, which commits unless fn fails or panics. It joins none: it
// fails as BeginLocal does if ctx carries one.
func (m *Manager) RunLocal(ctx context.Context, fn func(context.Context) error) error {
	return m.RunLocalWith(ctx, LocalOptions{}, fn)
}

// RunLocalWith is RunLocal with options.
func (m *Manager) RunLocalWith(ctx context.Context, options LocalOptions, fn func(context.Context) error) error {
	const firstPause, longestPause = time.Millisecond, 100 * time.Millisecond
	for attempt, pause := 0, firstPause; ; attempt, pause = attempt+1, min(2*pause, longestPause) {
		err := m.runLocalOnce(ctx, options, fn)
		if attempt >= options.Retries || !worthRetrying(err) {
			return err
		}
		if sleep.For(ctx, rand.N(pause)) != nil {
			return errors.Join(err, context.Cause(ctx))
		}
	}
}

// worthRetrying also sees the outcome of a transaction that the function ran on the side.
func worthRetrying(err error) bool {
	return errors.Is(err, xa.ErrConflict) && !errors.Is(err, xa.ErrOutcomeUnknown) && !errors.Is(err, xa.ErrHeuristic)
}

func (m *Manager) runLocalOnce(ctx context.Context, options LocalOptions, fn func(context.Context) error) error {
	ctx, tx, err := m.BeginLocalWith(ctx, options)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := fn(ctx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}
