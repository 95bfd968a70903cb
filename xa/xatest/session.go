package xatest

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/xa"
)

var errNotApplicable = errors.New("this check does not apply to the resource")

// failure is the panic that stops a check.
type failure struct{ err error }

func failf(format string, args ...any) { panic(failure{fmt.Errorf(format, args...)}) }

func must(call string, err error) {
	if err != nil {
		failf("%s: %w", call, err)
	}
}

// succeeds stands for nil among the codes that a call may return.
const succeeds xa.Code = 0

// expect fails unless err has one of the codes.
func expect(call string, err error, codes ...xa.Code) {
	if !slices.Contains(codes, xa.CodeOf(err)) {
		failf("%s returned %s; want an *xa.Error with the code %v", call, fmt.Sprint(err), codes[0])
	}
}

// attempt returns the failure that stops work. A panic in the resource is one too.
func attempt(work func()) (err error) {
	defer func() {
		switch value := recover().(type) {
		case nil:
		case failure:
			err = value.err
		default:
			err = fmt.Errorf("panic: %v\n%s", value, debug.Stack())
		}
	}()
	work()
	return nil
}

// together runs each piece of work on a goroutine of its own, and fails if any does.
func together(work ...func()) {
	errs := make([]error, len(work))
	var running sync.WaitGroup
	for i := range work {
		running.Go(func() { errs[i] = attempt(work[i]) })
	}
	running.Wait()
	for _, err := range errs {
		if err != nil {
			panic(failure{err})
		}
	}
}

// session is one check's use of the resource.
type session struct {
	ctx    context.Context
	id     string
	serial atomic.Int64

	resource    xa.Resource // nil while closed
	open, close func()
	write       func(ctx context.Context, key string) error
	written     func(key string) (bool, error)

	mu       sync.Mutex
	branches []*branch
}

func (s *session) unique() string { return fmt.Sprintf("%s-%d", s.id, s.serial.Add(1)) }

func (s *session) reopen() {
	s.close()
	s.open()
}

func (s *session) volatile() bool {
	r, ok := s.resource.(xa.Volatile)
	return ok && r.Volatile()
}

// cleanUp leaves nothing prepared, so that one failed check does not fail the next.
func (s *session) cleanUp() {
	if s.resource == nil {
		return
	}
	defer s.close()
	for _, b := range s.branches {
		if !b.finished {
			b.end()
			_ = s.resource.End(b.ctx, b.xid, xa.Fail) // either may be out of turn
			_ = s.resource.Rollback(b.ctx, b.xid)
		}
	}
}

// effect fails unless all the keys have taken effect, or none has.
func (s *session) effect(wanted bool, after string, keys ...string) {
	for _, key := range keys {
		found, err := s.written(key)
		must("Written", err)
		if found && !wanted {
			failf("work has taken effect after %s", after)
		} else if !found && wanted {
			failf("work is missing after %s", after)
		}
	}
}

// listed fails unless Recover lists the branch exactly if it should.
func (s *session) listed(wanted bool, b *branch, which string) {
	xids, err := s.resource.Recover(s.ctx)
	must("Recover", err)
	if found := slices.Contains(xids, b.xid); found && !wanted {
		failf("Recover lists a branch that %s", which)
	} else if !found && wanted {
		failf("Recover does not list a branch that %s", which)
	}
}
