package txm

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/xacache/xacache/xa"
)

// Scoped gives each transaction a value of its own, such as a unit of work or a buffer of events. Declare
// one as a package variable or a field. Its address is its identity, so it must not be copied.
//
// The value lasts through suspension, savepoints and Before callbacks, and is closed after the After
// callbacks. Values close in the reverse of the order in which they were made.
type Scoped[T any] struct {
	// New makes the value on first use, inside the transaction. An error is not remembered. If New is
	// nil, the value starts as the zero T.
	New func(ctx context.Context) (T, error)

	// Close is given the value when the transaction has ended. If Close is nil, a value that is an
	// io.Closer is closed.
	Close func(value T, outcome Status)
}

// scopedValue is one transaction's value for one Scoped. Its fields are under the transaction's mutex.
type scopedValue struct {
	key    any           // a *Scoped[T]
	value  any           // a *T, or nil
	making chan struct{} // set while New is running
	close  func(Status)
}

// Get returns the value of the transaction in ctx, and makes it if need be. Goroutines that share the
// transaction get the same one.
func (s *Scoped[T]) Get(ctx context.Context) (value T, err error) {
	t, slot, err := s.lock(ctx)
	if err != nil {
		return value, err
	}
	if slot.value != nil {
		defer t.mu.Unlock()
		return *slot.value.(*T), nil
	}
	slot.making = make(chan struct{})
	t.mu.Unlock()
	return s.make(ctx, t, slot)
}

// Set replaces the value of the transaction in ctx. An earlier value is the caller's to close.
func (s *Scoped[T]) Set(ctx context.Context, value T) error {
	t, slot, err := s.lock(ctx)
	if err != nil {
		return err
	}
	defer t.mu.Unlock()
	s.storeLocked(t, slot, value)
	return nil
}

// lock returns the value's place once New is not running. Unless it fails, it leaves the mutex held.
func (s *Scoped[T]) lock(ctx context.Context) (*Transaction, *scopedValue, error) {
	t := FromContext(ctx)
	if t == nil {
		return nil, nil, xa.ErrNoTransaction
	}
	for {
		t.checkInterrupted()
		t.mu.Lock()
		x := t.extrasLocked()
		at := slices.IndexFunc(x.scoped, func(slot *scopedValue) bool { return slot.key == s })
		// A resource may still ask for an existing value while it prepares or commits.
		if err := t.errLocked(); err != nil && (t.over || at < 0 || x.scoped[at].value == nil) {
			t.mu.Unlock()
			return nil, nil, err
		}
		if at < 0 {
			at, x.scoped = len(x.scoped), append(x.scoped, &scopedValue{key: s})
		}
		making := x.scoped[at].making
		if making == nil {
			return t, x.scoped[at], nil
		}
		t.mu.Unlock()
		if ctx.Value(s) == making {
			return nil, nil, errors.New("txm: a scoped value's New asks for the value that it is making")
		}
		if err := t.await(ctx, making); err != nil {
			return nil, nil, err
		}
	}
}

func (s *Scoped[T]) make(ctx context.Context, t *Transaction, slot *scopedValue) (value T, err error) {
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		close(slot.making)
		slot.making = nil
	}()
	var zero T
	if s.New != nil {
		if value, err = s.New(context.WithValue(ctx, s, slot.making)); err != nil {
			return zero, err
		}
	}
	t.mu.Lock()
	if err = t.errLocked(); err == nil {
		s.storeLocked(t, slot, value)
	}
	t.mu.Unlock()
	if err != nil {
		t.contain(func() { s.close(t, value, StatusRolledBack) }) // too late to be part of the transaction
		return zero, err
	}
	return value, nil
}

func (s *Scoped[T]) storeLocked(t *Transaction, slot *scopedValue, value T) {
	slot.value = &value
	slot.close = func(outcome Status) { s.close(t, value, outcome) }
	// A value that New asked for was stored first, and must close last.
	t.extras.scoped = append(slices.DeleteFunc(t.extras.scoped, func(other *scopedValue) bool { return other == slot }), slot)
}

func (s *Scoped[T]) close(t *Transaction, value T, outcome Status) {
	if s.Close != nil {
		s.Close(value, outcome)
	} else if closer, ok := any(value).(io.Closer); ok {
		if err := closer.Close(); err != nil {
			t.manager.node.Logger.Warn("xacache: cannot close a scoped value", "transaction", t.ID(), "error", err)
		}
	}
}

func (t *Transaction) closeScoped(outcome Status) {
	t.mu.Lock()
	scoped := t.extras.scoped
	t.extras.scoped, t.extras.synchronizations = nil, [2]synchronizations{} // a context may be kept for long
	t.mu.Unlock()
	for _, slot := range slices.Backward(scoped) {
		if slot.close != nil {
			t.contain(func() { slot.close(outcome) })
		}
	}
}
