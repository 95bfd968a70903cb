package txm

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/sleep"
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
// joining it fails. So does joining, from a goroutine that has outlived it, a Run that did not commit.
// Nothing meant as a part of such a transaction can commit alone.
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
	if options.Isolation > cmp.Or(t.options.Isolation, sql.LevelReadCommitted) {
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

// retired reports whether there is a transaction, and its context is free for another. The caller of Begin
// goes on with the context. Only a stray goroutine has that of a Run, and its work must not survive the rest.
func (t *Transaction) retired() bool {
	if t == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.claimed && t.over && (!t.owned || t.loadStatus() == StatusCommitted)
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
		if sleep.For(ctx, rand.N(pause)) != nil {
			return fmt.Errorf("%w; not retried: %w", err, cancelled(ctx))
		}
		pause = min(2*pause, lastRetryPause)
	}
}

func (t *Transaction) worthRetrying(err error) bool {
	status := t.loadStatus()
	return (status == StatusRolledBack || status == StatusRollingBack) && errors.Is(err, xa.ErrConflict) && !mayHaveCommitted(err)
}

// mayHaveCommitted also sees the outcome of a transaction that a function ran on the side.
func mayHaveCommitted(err error) bool {
	return errors.Is(err, xa.ErrOutcomeUnknown) || errors.Is(err, xa.ErrHeuristic)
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
		commitErr := t.commit(ctx)
		if commitErr != nil && err != nil {
			// Only as text: to match this error is to learn that the work was kept.
			return fmt.Errorf("%w; the function had returned: %s", commitErr, err.Error())
		}
		return cmp.Or(commitErr, err)
	}
	t.trace().Failed(err)
	// The function may have failed only because the transaction had ended under it.
	if ended := t.rollbackByOwner(ctx); ended != nil && !errors.Is(err, t.interrupted) {
		return joinErrors(err, ended)
	}
	return err
}

func (t *Transaction) runJoined(ctx context.Context, options *Options, fn func(context.Context) error) error {
	cause, since := errPanicked, t.savepointsMade()
	defer func() {
		if cause != nil {
			t.markRollback(cause, since)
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
		closeErr := savepoint.close(context.WithoutCancel(ctx), undo)
		if closeErr != nil && !errors.Is(err, xa.ErrTxDone) {
			err = joinErrors(err, closeErr)
		}
	}()
	err = fn(context.WithValue(ctx, nestedKey{}, savepoint))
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
