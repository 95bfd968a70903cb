// Package xatest checks that an [xa.Resource] keeps the contract.
//
// The suite plays the transaction manager. It covers the commit protocols, the state machine, repeated
// calls, unknown branches, recovery after a reopen, concurrency and, for an [xa.Savepointer], savepoints.
// Run it with the race detector.
//
// It cannot cut the power, so it does not notice a missing sync.
package xatest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/xacache/xacache/xa"
)

// checkTimeout ends the context of one check.
const checkTimeout = time.Minute

// Config tells the suite how to use a resource. Only Close may be nil.
//
// The suite has up to four branches open at once. It makes up its own keys and branch ids, so the storage
// need not be empty.
type Config[R xa.Resource] struct {
	// Open opens the resource, on the same storage each time. Only one is open at a time.
	Open func(ctx context.Context) (R, error)

	// Close lets go of the resource as the end of a process would, with branches still open or prepared.
	Close func(r R) error

	// Write does a piece of work that the key identifies, in the transaction that ctx carries. A key is
	// written once, and has up to 40 letters, digits and hyphens.
	Write func(ctx context.Context, r R, key string) error

	// Written reports whether that work has taken effect. The context carries no transaction, and the
	// key's branch has finished.
	Written func(ctx context.Context, r R, key string) (bool, error)
}

// Run runs each of the suite's checks as a subtest.
func Run[R xa.Resource](t *testing.T, config Config[R]) {
	t.Helper()
	for _, check := range checks {
		t.Run(check.name, func(t *testing.T) {
			if err := config.run(t.Context(), check.run); errors.Is(err, errNotApplicable) {
				t.Log(err)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}

// Check is [Run] for use outside a test. Its error has a line for each check that failed.
func Check[R xa.Resource](ctx context.Context, config Config[R]) error {
	var failures []error
	for _, check := range checks {
		if err := config.run(ctx, check.run); err != nil && !errors.Is(err, errNotApplicable) {
			failures = append(failures, fmt.Errorf("%s: %w", check.name, err))
		}
	}
	return errors.Join(failures...)
}

func (c Config[R]) run(ctx context.Context, check func(*session)) error {
	if c.Open == nil || c.Write == nil || c.Written == nil {
		return errors.New("xatest: Config needs Open, Write and Written")
	}
	ctx, cancel := context.WithTimeout(xa.NewContext(ctx, nil), checkTimeout)
	defer cancel()
	s := &session{ctx: ctx, id: rand.Text()}
	s.open = func() {
		r, err := c.Open(ctx)
		must("Open", err)
		s.resource = r
		s.write = func(ctx context.Context, key string) error { return c.Write(ctx, r, key) }
		s.written = func(key string) (bool, error) { return c.Written(ctx, r, key) }
		s.close = func() {
			if s.resource = nil; c.Close != nil {
				must("Close", c.Close(r))
			}
		}
	}
	err := attempt(func() {
		s.open()
		check(s)
	})
	if closeErr := attempt(s.cleanUp); closeErr != nil && (err == nil || errors.Is(err, errNotApplicable)) {
		return closeErr
	}
	return err
}
