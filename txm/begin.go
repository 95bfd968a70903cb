package txm

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/xa"
)

var (
	// ErrInTransaction reports a call that needs a context with no live transaction, and got one with.
	ErrInTransaction = errors.New("txm: the context has a live transaction")

	// ErrOtherManager reports a context whose transaction some other manager began.
	ErrOtherManager = errors.New("txm: the context's transaction belongs to another manager; use that one, or RequiresNew")
)

// Options configure one transaction. The zero value works.
type Options struct {
	// Propagation says what Run does about a transaction that the context carries already. BeginWith
	// takes Required or RequiresNew.
	Propagation Propagation

	// Timeout bounds the time from the start of a transaction to the decision. The default is the
	// manager's. A function that joins a transaction does not change its timeout.
	Timeout time.Duration

	// Isolation and ReadOnly apply to the transaction's database branches. By default each server
	// chooses. A cache has its own level, which is fixed when it is created. A function that joins a
	// transaction changes neither, and is refused if it asks for a stricter level.
	Isolation sql.IsolationLevel
	ReadOnly  bool

	// Retries is how many more times Run may call its function, each time in a new transaction and after a
	// short random pause, when it has lost a conflict. Only the Run that began the transaction retries.
	Retries int

	// RollbackOn says whether an error from Run's function rolls back. By default every error does. One
	// that does not is returned after the commit, and only if that succeeds.
	RollbackOn func(error) bool

	// DontRollbackOn lists errors that do not roll back, whatever RollbackOn says. They are matched with
	// errors.Is.
	DontRollbackOn []error
}

func (o *Options) validate() error {
	switch {
	case o.Timeout < 0 || o.Retries < 0:
		return fmt.Errorf("txm: Timeout is %v and Retries is %d; neither may be negative", o.Timeout, o.Retries)
	case o.Propagation > Nested:
		return fmt.Errorf("txm: %d is not a Propagation; use one of the constants", o.Propagation)
	}
	return nil
}

// Begin starts a transaction with default options. See [Manager.BeginWith].
func (m *Manager) Begin(ctx context.Context) (context.Context, error) {
	return m.BeginWith(ctx, Options{})
}

// BeginWith starts a transaction, and returns a context that carries it. The caller must end it with
// [Manager.Commit] or [Manager.Rollback]. Cancelling ctx rolls it back, but its timeout and its end never
// cancel the returned context.
//
// If ctx has a live transaction, the error matches [ErrInTransaction] unless the propagation is
// RequiresNew. With an error, ctx is returned as it is.
func (m *Manager) BeginWith(ctx context.Context, options Options) (context.Context, error) {
	if err := options.validate(); err != nil {
		return ctx, err
	}
	if options.Propagation > RequiresNew || options.Retries > 0 || options.RollbackOn != nil || options.DontRollbackOn != nil {
		return ctx, errors.New("txm: that propagation, retries and rollback rules need a function to run; use RunWith")
	}
	if options.Propagation == Required && hasLiveTransaction(ctx) {
		return ctx, fmt.Errorf("%w; use Run to join it, or RequiresNew to start another", ErrInTransaction)
	}
	t, err := m.begin(ctx, &options, false)
	if err != nil {
		return ctx, err
	}
	return t.bind(ctx), nil
}

func hasLiveTransaction(ctx context.Context) bool {
	tx := xa.FromContext(ctx)
	return tx != nil && tx.Err() == nil
}

func (m *Manager) begin(ctx context.Context, options *Options, owned bool) (*Transaction, error) {
	if ctx.Err() != nil {
		return nil, fmt.Errorf("txm: cannot begin: %w", cancelled(ctx))
	}
	t := &Transaction{
		manager: m, parent: ctx, node: m.node.Self(), owned: owned,
		options: sql.TxOptions{Isolation: options.Isolation, ReadOnly: options.ReadOnly},
	}
	t.locals = t.firstLocal[:0]
	t.setStatus(StatusActive)
	t.deadline.Store(int64(m.live.after(cmp.Or(options.Timeout, m.timeout))))
	if !m.live.add(t) {
		return nil, ErrClosed
	}
	if m.node.Telemetry.Listening() {
		t.startTrace(ctx)
	}
	if ctx.Done() != nil {
		t.watchParent()
	}
	return t, nil
}

func (t *Transaction) watchParent() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.over {
		t.unwatch = context.AfterFunc(t.parent, func() { t.interrupt(cancelled(t.parent)) })
	}
}

// Commit commits the transaction in ctx. See [Transaction.Commit].
func (m *Manager) Commit(ctx context.Context) error {
	t, err := m.current(ctx)
	if err != nil {
		return err
	}
	return t.Commit(ctx)
}

// Rollback rolls back the transaction in ctx. See [Transaction.Rollback].
func (m *Manager) Rollback(ctx context.Context) error {
	t, err := m.current(ctx)
	if err != nil {
		return err
	}
	return t.Rollback(ctx)
}

// SetRollbackOnly dooms the transaction in ctx. See [Transaction.SetRollbackOnly].
func (m *Manager) SetRollbackOnly(ctx context.Context, cause error) error {
	t, err := m.current(ctx)
	if err == nil {
		err = t.Err()
	}
	if err == nil {
		t.SetRollbackOnly(cause)
	}
	return err
}

// Status returns the status of this manager's transaction in ctx, or [StatusNoTransaction].
func (m *Manager) Status(ctx context.Context) Status {
	t, _ := m.current(ctx)
	return t.Status()
}

// current returns this manager's transaction in ctx, which may have ended.
func (m *Manager) current(ctx context.Context) (*Transaction, error) {
	switch tx := xa.FromContext(ctx).(type) {
	case nil:
		return nil, xa.ErrNoTransaction
	case *resourceView:
		if tx.manager == m {
			return tx.tx(), nil
		}
	}
	return nil, ErrOtherManager
}

// Suspend returns a context that carries no transaction, and the transaction that ctx carries, or nil.
// Nothing else changes: whoever holds ctx can go on working, and the timeout keeps running.
func (m *Manager) Suspend(ctx context.Context) (outside context.Context, tx *Transaction) {
	return xa.NewContext(ctx, nil), FromContext(ctx)
}

// Resume returns a context that carries tx, on any goroutine. A nil tx leaves ctx as it is.
//
// If ctx has a live transaction, the error matches [ErrInTransaction] and ctx is returned as it is.
// If tx has ended, the error says how, and work on the returned context fails in the same way.
func (m *Manager) Resume(ctx context.Context, tx *Transaction) (context.Context, error) {
	switch {
	case hasLiveTransaction(ctx):
		return ctx, fmt.Errorf("%w; end or suspend it first", ErrInTransaction)
	case tx == nil:
		return ctx, nil
	case tx.manager != m:
		return ctx, ErrOtherManager
	}
	return tx.bind(ctx), tx.Err()
}
