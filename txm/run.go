package txm

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/xacache/xacache/xa"
)

// Propagation says how a function relates to the transaction that its context carries already.
type Propagation uint8

// The propagations.
const (
	// Required joins the transaction, or begins one. A joined function's failure dooms the transaction.
	Required Propagation = iota
	// RequiresNew begins a transaction of its own, which needs a database connection of its own.
	RequiresNew
	// Mandatory joins the transaction, and fails with xa.ErrNoTransaction without one.
	Mandatory
	// Supports joins the transaction, or runs without one.
	Supports
	// NotSupported runs outside any transaction.
	NotSupported
	// Never runs outside any transaction, and fails with ErrInTransaction if there is one.
	Never
	// Nested runs under a savepoint of the transaction, so that a failure undoes the function's work in
	// every resource and nothing else. Without a transaction it begins one.
	Nested
)

// Retries pause for a random time up to a limit that doubles between these.
const (
	firstRetryPause = time.Millisecond
	lastRetryPause  = 128 * time.Millisecond
)

var errPanicked = errors.New("a function in the transaction panicked")

// Run runs fn in a transaction, with default options. See [Manager.RunWith].
func (m *Manager) Run(ctx context.Context, fn func(ctx context.Context) error) error {
	return m.RunWith(ctx, Options{}, fn)
}

// RunWith runs fn in a transaction. If it began the transaction, it commits when fn returns nil and
// returns what [Transaction.Commit] would. It rolls back when fn returns an error, which it returns, or
// panics, which it lets continue.
//
// A transaction that timed out or was cancelled is still the context's until its owner ends it, so
// joining it fails. Nothing meant as a part of it can commit alone.
func (m *Manager) RunWith(ctx context.Context, options Options, fn func(ctx context.Context) error) error {
	if err := options.validate(); err != nil {
		return err
	}
	switch options.Propagation {
	case RequiresNew:
		return m.runNew(ctx, &options, fn)
	case Never:
		if hasLiveTransaction(ctx) {
			return fmt.Errorf("%w, and the propagation is Never", ErrInTransaction)
		}
		fallthrough
	case NotSupported:
		return fn(xa.NewContext(ctx, nil))
	}

	t, err := m.current(ctx)
	absent := errors.Is(err, xa.ErrNoTransaction)
	switch propagation := options.Propagation; {
	case absent && propagation == Supports:
		return fn(ctx)
	case (absent || FromContext(ctx).retired()) && (propagation == Required || propagation == Nested):
		return m.runNew(ctx, &options, fn)
	case err != nil:
		return err
	}
	if err := t.Err(); err != nil {
		return err
	}
	if options.Isolation != sql.LevelDefault && options.Isolation > t.options.Isolation {
		return fmt.Errorf("txm: cannot join a transaction at level %v with level %v; begin the outer one at that level, or use RequiresNew",
			t.options.Isolation, options.Isolation)
	}
	if options.Propagation == Nested {
		return t.runNested(ctx, &options, fn)
	}
	return t.runJoined(ctx, &options, fn)
}

// RunValue is [Manager.RunWith] for a function that returns a value. With an error, the value is zero.
func RunValue[T any](ctx context.Context, m *Manager, options Options, fn func(ctx context.Context) (T, error)) (T, error) {
	var value, zero T
	err := m.RunWith(ctx, options, func(ctx context.Context) (err error) {
		value, err = fn(ctx)
		return err
	})
	if err != nil {
		return zero, err
	}
	return value, nil
}

// retired reports whether there is a transaction and its owner is done with it.
func (t *Transaction) retired() bool {
	if t == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.claimed && t.over
}

func (o *Options) rollsBack(err error) bool {
	if err == nil || slices.ContainsFunc(o.DontRollbackOn, func(kept error) bool { return errors.Is(err, kept) }) {
		return false
	}
	return o.RollbackOn == nil || o.RollbackOn(err)
}

func (m *Manager) runNew(ctx context.Context, options *Options, fn func(context.Context) error) error {
	pause := firstRetryPause
	for retries := options.Retries; ; retries-- {
		t, err := m.begin(ctx, options, true)
		if err != nil {
			return err
		}
		err = t.run(t.bind(ctx), options, fn)
		if retries == 0 || !t.worthRetrying(err) {
			return err
		}
		select {
		case <-time.After(rand.N(pause)):
			pause = min(2*pause, lastRetryPause)
		case <-ctx.Done():
			return fmt.Errorf("%w; not retried: %w", err, cancelled(ctx))
		}
	}
}

func (t *Transaction) worthRetrying(err error) bool {
	status := t.loadStatus()
	// An unknown or heuristic outcome here is that of a transaction which the function ran on the side.
	return (status == StatusRolledBack || status == StatusRollingBack) && errors.Is(err, xa.ErrConflict) &&
		!errors.Is(err, xa.ErrOutcomeUnknown) && !errors.Is(err, xa.ErrHeuristic)
}

func (t *Transaction) run(ctx context.Context, options *Options, fn func(context.Context) error) error {
	claimed := false
	defer func() {
		if !claimed {
			_ = t.rollbackByOwner(ctx) // the panic says more
		}
	}()
	err := fn(ctx)
	rollsBack := options.rollsBack(err)
	claimed = true
	if !rollsBack {
		if commitErr := t.commit(ctx); commitErr != nil {
			return joinErrors(commitErr, err)
		}
		return err
	}
	// The function may have failed only because the transaction had ended under it.
	if ended := t.rollbackByOwner(ctx); ended != nil && !errors.Is(err, t.interrupted) {
		return joinErrors(err, ended)
	}
	return err
}

func (t *Transaction) runJoined(ctx context.Context, options *Options, fn func(context.Context) error) error {
	cause := errPanicked
	defer func() {
		if cause != nil {
			t.markRollback(cause, true)
		}
	}()
	err := fn(ctx)
	if cause = nil; options.rollsBack(err) {
		cause = err
	}
	return err
}

func (t *Transaction) runNested(ctx context.Context, options *Options, fn func(context.Context) error) (err error) {
	savepoint, err := t.savepoint(ctx)
	if err != nil {
		return err
	}
	undo := true
	defer func() {
		// The function's own context may be what failed it, and the outer transaction goes on.
		if closeErr := savepoint.close(context.WithoutCancel(ctx), undo); closeErr != nil {
			err = joinErrors(err, closeErr)
		}
	}()
	err = fn(ctx)
	undo = options.rollsBack(err)
	return err
}

// joinErrors is errors.Join on one line.
func joinErrors(first, second error) error {
	switch {
	case first == nil:
		return second
	case second == nil:
		return first
	}
	return fmt.Errorf("%w; %w", first, second)
}
