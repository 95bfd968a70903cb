package participant

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/xa"
)

// Local is what all local resources share: their ties to transaction managers, and the plain XA
// protocol, to which the exported resource delegates.
type Local struct {
	Resource xa.Resource    // the exported value
	Name     string         // its name
	Area     *logstore.Area // nil for a volatile resource
	engine   Engine

	// Replicated is set for good once the resource has replicas. Its branches are then Announcers.
	Replicated atomic.Bool

	unsettled atomic.Int32 // attached managers whose earlier runs may still change a row

	mu       sync.Mutex
	managers map[Manager]struct{}
	holding  map[Manager]struct{} // those counted in unsettled
	inherit  int32                // holds left by managers that closed unsettled
	branches map[xa.Xid]*xaBranch // those driven through the XA methods
}

// Manager is a transaction manager as a local resource sees it.
type Manager interface {
	// Oldest returns the stamp at which its oldest live transaction began, or Now if it has none.
	Oldest() Stamp
}

// NewLocal returns the shared part of the resource with the given name.
func NewLocal(resource xa.Resource, name string, area *logstore.Area, engine Engine) *Local {
	return &Local{
		Resource: resource, Name: name, Area: area, engine: engine,
		managers: map[Manager]struct{}{}, holding: map[Manager]struct{}{}, branches: map[xa.Xid]*xaBranch{},
	}
}

// Branch returns the resource's branch of tx, enlisting it on first use. Once tx has ended it fails.
func (l *Local) Branch(ctx context.Context, tx xa.Transaction) (Branch, error) {
	if ours, ok := tx.(Transaction); ok {
		return ours.Join(l)
	}
	xid, err := tx.Enlist(ctx, l.Resource)
	if err != nil {
		return nil, err
	}
	return l.working(xid)
}

// Begin starts a branch that the caller will drive.
func (l *Local) Begin(tx xa.Transaction, began Stamp) (Branch, error) {
	return l.engine.Begin(tx, began)
}

// CommitAlone commits a branch that is its transaction's only one, with one forced write if it is
// durable. The error matches xa.ErrRolledBack or xa.ErrOutcomeUnknown. The caller runs notify, unless
// it is nil.
func (l *Local) CommitAlone(ctx context.Context, branch Branch) (notify func(context.Context), err error) {
	writes, err := branch.Prepare(ctx)
	if err != nil {
		return branch.Finish(RolledBack), RolledBackBy(err)
	}
	if len(writes.Set) > 0 {
		if err := l.Area.Write(writes.Set, true); err != nil {
			outcome, err := LogFailure(err)
			return branch.Finish(outcome), err
		}
	}
	return branch.Finish(Committed), nil
}

// LogFailure says what became of a transaction whose deciding write to the log failed.
func LogFailure(err error) (Outcome, error) {
	if disk.NotWritten(err) {
		return RolledBack, RolledBackBy(err)
	}
	return Unknown, UnknownBecause(fmt.Errorf("the next start will settle it: %w", err))
}

// Unsettled reports whether a transaction that this resource has forgotten may still change a row.
// While it does, nothing read from a database may be kept. DropFills is called on the way in and out.
func (l *Local) Unsettled() bool { return l.unsettled.Load() > 0 }

// Oldest returns a stamp no later than the start of any live transaction of an attached manager.
// Another manager's transaction may be older.
func (l *Local) Oldest() Stamp {
	oldest := Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	for manager := range l.managers {
		oldest = min(oldest, manager.Oldest())
	}
	return oldest
}

// Attach ties the resource to a manager, and leaves it unsettled until Settle.
func (l *Local) Attach(manager Manager) {
	l.mu.Lock()
	l.managers[manager] = struct{}{}
	l.holding[manager] = struct{}{}
	l.inherit = 0 // the new manager takes over from one that closed unsettled
	l.countLocked()
	l.mu.Unlock()
	l.engine.DropFills()
}

// AttachSettled ties the resource to a manager that had settled before it met the resource.
func (l *Local) AttachSettled(manager Manager) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.managers[manager] = struct{}{}
}

// Settle says that the manager's earlier runs can no longer change anything.
func (l *Local) Settle(manager Manager) {
	l.engine.DropFills() // first, to defeat the loads that began while unsettled
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.holding, manager)
	l.countLocked()
}

// Detach unties the resource from a manager that has closed. If that leaves work in doubt, the resource
// is unsettled until another manager has attached and settled.
func (l *Local) Detach(manager Manager, inDoubt bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.managers, manager)
	delete(l.holding, manager)
	if inDoubt {
		l.inherit = 1
	}
	l.countLocked()
}

// Distrust says that a database has lost commits. The area learns of it from its log.
func (l *Local) Distrust() { l.engine.DropAll() }

func (l *Local) countLocked() { l.unsettled.Store(int32(len(l.holding)) + l.inherit) }
