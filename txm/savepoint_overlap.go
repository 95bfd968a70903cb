package txm

import (
	"context"
	"errors"
	"slices"

	"github.com/xacache/xacache/internal/goroutine"
	"github.com/xacache/xacache/internal/participant"
)

// Savepoints form one stack, in the transaction as in each database, so a rollback undoes whatever any goroutine
// did since. This file notices when that includes work which its author did not put under the savepoint. Making
// the other goroutines wait instead would deadlock a function that waits for them.

var (
	errOverlap = errors.New("txm: one goroutine's savepoint overlapped another's work, so a rollback to it cannot undo its own " +
		"work alone; let no other goroutine write while a savepoint is open (db.Begin, BeginTx and an ORM's transactions are " +
		"savepoints), or if they work for its function, run that with txm.Nested and pass them its context")
	errUnscopedChild = errors.New("txm: a rollback to a savepoint undid the write of another goroutine, which may not have been " +
		"meant for it; if it was, run the savepoint's function with txm.Nested and pass that goroutine its context")
)

// actor is the author of some work.
type actor struct {
	goroutine, creator goroutine.ID
	// scope is the savepoint that the call named, by its context or its handle, or nil.
	scope *savepoint
	// writes is false for a statement that looks like a read.
	writes bool
	// nested says that the work was under a savepoint of the actor's own, which has closed.
	nested bool
	// presumed says that the work is really that of a goroutine which this one started.
	presumed bool
}

func currentActor(writes bool) actor {
	self, creator := goroutine.Current()
	return actor{goroutine: self, creator: creator, writes: writes}
}

// rollback is a rollback to a savepoint.
type rollback struct {
	to     *savepoint
	caller goroutine.ID
}

// nestedKey holds the savepoint of a function that runs with Nested.
type nestedKey struct{}

var _ participant.SavepointChecker = (*resourceView)(nil)

func (v *resourceView) SavepointEpoch() uint32 { return v.savepointEpoch.Load() }

func (v *resourceView) NoteWork(ctx context.Context, epoch uint32, writes bool) {
	if v.savepointEpoch.Load() == 0 {
		return
	}
	_ = v.tx().enforce(v.tx().noteWork(ctx, epoch, writes)) // the commit reports it
}

// noteWork returns what is wrong if a rollback ended during the work, and may have undone it.
func (t *Transaction) noteWork(ctx context.Context, epoch uint32, writes bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	x := t.extras
	spansRollback := t.savepointEpoch.Load() != max(epoch, 1)
	if len(x.savepoints) == 0 && !spansRollback {
		return nil
	}
	// Work that names the innermost savepoint is spared the cost of identifying its goroutine.
	a := actor{scope: t.scopeLocked(ctx), writes: writes}
	if spansRollback || a.scope == nil || a.scope.depth < len(x.savepoints) {
		a.goroutine, a.creator = goroutine.Current()
	}
	if len(x.savepoints) > 0 {
		x.savepoints[len(x.savepoints)-1].add(a)
	}
	if spansRollback {
		return x.checkUndone(a)
	}
	return nil
}

// scopeLocked returns the innermost open savepoint that ctx names, or nil.
func (t *Transaction) scopeLocked(ctx context.Context) (scope *savepoint) {
	nested, _ := ctx.Value(nestedKey{}).(*savepoint)
	handle, _ := participant.HandleOf(ctx).(*savepoint)
	for _, s := range [...]*savepoint{nested, handle} {
		if s != nil && s.tx == t && s.openIn(t.extras) && (scope == nil || s.depth > scope.depth) {
			scope = s
		}
	}
	return scope
}

// recentActors is how far back add looks for the same actor. A repeat costs only memory.
const recentActors = 64

func (s *savepoint) add(a actor) {
	if !slices.Contains(s.actors[max(0, len(s.actors)-recentActors):], a) {
		s.actors = append(s.actors, a)
	}
}

func (s *savepoint) covers(a actor) bool { return a.scope == s || a.goroutine == s.setter.goroutine }

func (x *extras) underOwnSavepoint(a actor) bool {
	return a.nested || slices.ContainsFunc(x.savepoints, func(s *savepoint) bool { return s.setter.goroutine == a.goroutine })
}

// closeSavepointsAbove leaves s the innermost.
func (x *extras) closeSavepointsAbove(s *savepoint) {
	for len(x.savepoints) > s.depth {
		inner := x.savepoints[len(x.savepoints)-1]
		inner.overtaken = !s.covers(inner.setter)
		x.closeInnermostSavepoint()
	}
}

// closeInnermostSavepoint passes its work on to the next. What was done under it becomes the work of its setter.
func (x *extras) closeInnermostSavepoint() {
	last := len(x.savepoints) - 1
	s := x.savepoints[last]
	actors := s.actors
	x.savepoints, s.actors = x.savepoints[:last], nil
	if last == 0 {
		return
	}
	outer := x.savepoints[last-1]
	for _, a := range actors {
		covered := s.covers(a)
		if covered || a.writes && a.creator == s.setter.goroutine && a.scope == nil && !x.underOwnSavepoint(a) {
			presumed := a.presumed || !covered
			a = s.setter
			a.nested, a.presumed = true, presumed
		}
		outer.add(a)
	}
}

// checkRollback runs once every branch has rolled back, so that it sees all the work which they undid.
func (t *Transaction) checkRollback() (worst error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	x := t.extras
	x.undone = x.undoing
	t.savepointEpoch.Add(1)
	for _, a := range x.undone.to.actors {
		if err := x.checkUndone(a); err != nil && !errors.Is(worst, errOverlap) {
			worst = err
		}
	}
	x.undone.to.actors = nil
	return worst
}

// checkUndone returns nil if the latest rollback was entitled to undo the actor's work.
func (x *extras) checkUndone(a actor) error {
	r := x.undone
	own := r.to.covers(a) || a.goroutine == r.caller
	switch {
	case own && a.presumed:
		return errUnscopedChild
	case own:
		return nil
	case !a.writes && a.goroutine == r.to.setter.creator && x.underOwnSavepoint(a):
		return errUnscopedChild // a query of the parent, whose savepoint encloses its worker's
	case x.underOwnSavepoint(a):
		return errOverlap // under a savepoint of its own, even a query is taken to write
	case !a.writes:
		return nil
	case a.creator == r.caller:
		return errUnscopedChild
	case a.goroutine == r.to.setter.creator, a.creator == r.to.setter.creator:
		return errOverlap
	}
	return errUnscopedChild // only one generation is known, so it may descend from the setter
}

// enforce dooms the transaction for the result of a check, unless that only merits a warning.
func (t *Transaction) enforce(err error) error {
	if errors.Is(err, errUnscopedChild) {
		err = t.manager.misuse.Check(err)
	}
	if err != nil {
		t.SetRollbackOnly(err)
	}
	return err
}
