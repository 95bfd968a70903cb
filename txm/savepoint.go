package txm

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/goroutine"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/xa"
)

// maxSavepoints limits how many savepoints may be open at once.
const maxSavepoints = 10_000

var errSavepointClosed = fmt.Errorf("txm: the savepoint has been released or rolled past: %w", xa.ErrTxDone)

type savepoint struct {
	tx    *Transaction
	depth int
	// number is its place among all that the transaction has made.
	number int
	// registered is how many synchronizations of each kind there were.
	registered [2]int

	// The rest is under the transaction's mutex.
	setter actor
	// actors are those who have worked while it was the innermost, or under one that was released into it.
	actors []actor
	// overtaken says that it was closed together with an earlier savepoint of another goroutine.
	overtaken bool
}

// Savepoint marks the present state of every branch, including those that start later. [Nested] is the
// same thing in the form of a function.
//
// A rollback to it undoes the work of every goroutine that shares the transaction. If that includes a write
// which was not made under the savepoint, the rollback fails and dooms the transaction. A write is under it if it:
//   - comes from the goroutine that set the savepoint, or the one that rolls back to it;
//   - carries the context that [Nested] gave its function; or
//   - goes through the sql.Tx or pgx.Tx that stands for the savepoint.
//
// A goroutine that one of those two started, and that sets no savepoint itself, may or may not be working under
// it. Its writes are undone with one warning in the log, unless [Config.RefuseMisuse] is set.
func (t *Transaction) Savepoint(ctx context.Context) (xa.Savepoint, error) {
	s, err := t.savepoint(ctx)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (t *Transaction) savepoint(ctx context.Context) (*savepoint, error) {
	s := &savepoint{tx: t, setter: currentActor(true)}
	return s, t.changeSavepoints(ctx, func(x *extras) error {
		if len(x.savepoints) >= maxSavepoints {
			return fmt.Errorf("txm: %d savepoints are open, which is the limit; release those that are done with", maxSavepoints)
		}
		t.savepointEpoch.CompareAndSwap(0, 1)
		s.setter.scope = t.scopeLocked(ctx)
		x.savepoints = append(x.savepoints, s)
		x.savepointsMade++
		s.depth, s.number = len(x.savepoints), x.savepointsMade
		for kind := range x.synchronizations {
			s.registered[kind] = len(x.synchronizations[kind].list)
		}
		return nil
	}, s, setSavepoint)
}

func (s *savepoint) Rollback(ctx context.Context) error {
	t := s.tx
	caller, _ := goroutine.Current()
	return t.changeSavepoints(ctx, func(x *extras) error {
		if !s.openIn(x) {
			if s.overtaken {
				t.markRollbackLocked(errOverlap, 0) // the caller takes its work to be undone, and it may still be there
			}
			return errSavepointClosed
		}
		x.closeSavepointsAbove(s)
		x.undoing = rollback{s, caller}
		for kind := range x.synchronizations {
			x.synchronizations[kind].undoFrom(s.registered[kind])
		}
		if t.doom != nil && x.doomSince >= s.number {
			t.doom = nil
			t.setStatus(StatusActive)
		}
		return nil
	}, s, rollbackToSavepoint)
}

func (s *savepoint) Release(ctx context.Context) error {
	return s.tx.changeSavepoints(ctx, func(x *extras) error {
		if !s.openIn(x) {
			return errSavepointClosed
		}
		x.closeSavepointsAbove(s)
		x.closeInnermostSavepoint()
		return nil
	}, s, releaseSavepoint)
}

// close releases the savepoint, with undo after rolling back to it.
func (s *savepoint) close(ctx context.Context, undo bool) (err error) {
	if undo {
		err = s.Rollback(ctx)
	}
	if err == nil {
		err = s.Release(ctx)
	}
	if err != nil {
		s.tx.SetRollbackOnly(err) // the caller takes the work to be undone, and it may still be there
	}
	return err
}

func (t *Transaction) savepointsMade() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.extras == nil {
		return 0
	}
	return t.extras.savepointsMade
}

func (s *savepoint) openIn(x *extras) bool {
	return s.depth <= len(x.savepoints) && x.savepoints[s.depth-1] == s
}

// savepointCall is one of the three operations, for each kind of branch.
type savepointCall struct {
	local  func(participant.Branch, int)
	remote func(xa.Savepointer, context.Context, xa.Xid, int) error
	undoes bool // so a resource that has no savepoints cannot just be passed over
}

// loader is a local branch that keeps what it reads from the databases.
type loader interface{ DropLoadsSince(depth int) }

var (
	setSavepoint        = savepointCall{participant.Branch.Savepoint, xa.Savepointer.Savepoint, false}
	rollbackToSavepoint = savepointCall{participant.Branch.RollbackTo, xa.Savepointer.RollbackToSavepoint, true}
	releaseSavepoint    = savepointCall{participant.Branch.Release, xa.Savepointer.ReleaseSavepoint, false}
)

// changeSavepoints changes the stack, and has each branch follow. If one cannot, the branches no longer
// agree on what has been done, and the transaction is doomed.
func (t *Transaction) changeSavepoints(ctx context.Context, change func(*extras) error, s *savepoint, call savepointCall) error {
	unlock, err := t.lockSavepoints(ctx)
	if err != nil {
		return err
	}
	defer unlock()

	t.mu.Lock()
	if err = t.errLocked(); err == nil {
		err = change(t.extras)
	}
	if err != nil {
		t.mu.Unlock()
		return err
	}
	locals := slices.Clone(t.locals)
	remotes := slices.DeleteFunc(slices.Clone(t.remotes), func(b *remote) bool { return !b.started })
	t.extras.changingSavepoints = true
	t.mu.Unlock()

	for _, local := range locals {
		call.local(local.Branch, s.depth)
	}
	for _, b := range remotes {
		if err = call.on(t.bind(ctx), b, s.depth); err != nil {
			t.SetRollbackOnly(err)
			break
		}
	}
	if call.undoes {
		err = cmp.Or(err, t.enforce(t.checkRollback()))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, local := range t.locals {
		// Until now another goroutine could load a row that was about to be undone.
		if l, ok := local.Branch.(loader); ok && call.undoes {
			l.DropLoadsSince(s.depth)
		}
	}
	t.extras.changingSavepoints = false
	return err
}

func (c savepointCall) on(ctx context.Context, b *remote, depth int) error {
	resource, ok := b.Resource.XA.(xa.Savepointer)
	if !ok {
		if c.undoes {
			return fmt.Errorf("txm: resource %q cannot roll back to a savepoint, since it is not an xa.Savepointer", b.Name)
		}
		return nil
	}
	if err := settle.Safely(func() error { return c.remote(resource, ctx, b.Xid, depth) }); err != nil {
		return fmt.Errorf("txm: savepoint in resource %q: %w", b.Name, err)
	}
	return nil
}

func (t *Transaction) lockSavepoints(ctx context.Context) (unlock func(), err error) {
	t.checkInterrupted()
	t.mu.Lock()
	x := t.extrasLocked()
	if x.savepointTurn == nil {
		x.savepointTurn = make(chan struct{}, 1)
		x.savepointTurn <- struct{}{}
	}
	t.mu.Unlock()
	select {
	case <-x.savepointTurn: // also with a context that has ended: a deferred rollback should still work
	default:
		if err := t.await(ctx, x.savepointTurn); err != nil {
			return nil, err
		}
	}
	return func() { x.savepointTurn <- struct{}{} }, nil
}

// admit makes r a working member of the branch on which its Start has just succeeded. A new branch first
// catches up with the open savepoints. It is an orphan if the transaction has ended without it.
func (t *Transaction) admit(ctx context.Context, b *remote, r xa.Resource) (orphan bool, err error) {
	t.mu.Lock()
	if !b.started && t.extras != nil && t.extras.savepointTurn != nil {
		t.mu.Unlock()
		var unlock func()
		if unlock, err = t.lockSavepoints(ctx); err == nil {
			defer unlock()
			for depth := 1; err == nil && depth <= len(t.extras.savepoints); depth++ {
				err = setSavepoint.on(ctx, b, depth)
			}
		}
		if err != nil {
			t.SetRollbackOnly(err)
		}
		t.mu.Lock()
	}
	defer t.mu.Unlock()
	defer b.changedLocked()
	if ended := t.errLocked(); ended != nil {
		return !b.started, ended
	}
	b.started = true
	b.setMemberLocked(r, xa.NoFlags)
	return false, err
}
