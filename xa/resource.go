package xa

import "context"

// Resource is a resource manager: something whose work can be prepared, and then committed or rolled
// back. Its methods must be safe for concurrent use, and must return once their context is done.
//
// Failures are best reported as an [*Error]. Any other error is read as [Unavailable].
type Resource interface {
	// Name is stable across restarts and has 1 to 64 bytes. Equal names are the same resource manager.
	Name() string

	// Start begins the branch, or with [Join] or [Resume] continues it. The context carries the
	// [Transaction], and ends with the call.
	Start(ctx context.Context, xid Xid, flags Flags) error

	// End stops work on the branch, with [Success], [Fail] or [Suspend].
	End(ctx context.Context, xid Xid, flags Flags) error

	// Prepare votes on the outcome. An error is a no, and is followed by Rollback.
	Prepare(ctx context.Context, xid Xid) (Vote, error)

	// Commit commits a prepared branch, or with onePhase one that was never prepared. For a prepared
	// branch it is repeated until it returns nil, [UnknownXid] or a heuristic code.
	Commit(ctx context.Context, xid Xid, onePhase bool) error

	// Rollback discards the branch, prepared or not. After a timeout it may run while the application
	// is still working on the branch. It is repeated like Commit.
	Rollback(ctx context.Context, xid Xid) error

	// Recover lists the branches that are prepared or were completed heuristically, whoever owns them.
	Recover(ctx context.Context) ([]Xid, error)

	// Forget discards the memory of a heuristically completed branch.
	Forget(ctx context.Context, xid Xid) error
}

// Flags qualify Start and End. The values are XA's.
type Flags uint32

// The flags of Start and End.
const (
	NoFlags Flags = 0          // Start: begin a new branch
	Join    Flags = 0x00200000 // Start: continue a branch that this resource manager already has
	Resume  Flags = 0x08000000 // Start: continue a suspended branch
	Suspend Flags = 0x02000000 // End: pause, to be resumed or ended later
	Success Flags = 0x04000000 // End: the work is complete
	Fail    Flags = 0x20000000 // End: the work failed, and the branch will be rolled back
)

// Vote is a resource's yes to Prepare. The values are XA's.
type Vote int

// The votes.
const (
	VoteCommit   Vote = 0 // prepared; waits for Commit or Rollback
	VoteReadOnly Vote = 3 // changed nothing and is finished; no further call follows
)

// Volatile is implemented by a Resource that may have nothing to recover. A resource that reports
// true can be enlisted without being listed in the manager's configuration, and needs no log.
type Volatile interface {
	// Volatile reports whether all of the resource's branches end with this process.
	Volatile() bool
}

// Joiner is implemented by a Resource of which several values stand for one resource manager. Without
// it, a second value under the same name is refused as a mistake.
type Joiner interface {
	// SameManager reports whether other, which has the same name, may share this value's branches.
	// The manager then starts it with [Join], and prepares and completes the branch once.
	SameManager(other Resource) bool
}

// Savepointer is implemented by a Resource that can undo part of a branch. Savepoints form a stack, and
// are named by their depth, from 1. A branch that starts late is given the open ones first.
type Savepointer interface {
	// Savepoint marks the branch's present state.
	Savepoint(ctx context.Context, xid Xid, depth int) error
	// RollbackToSavepoint undoes the work since that savepoint, which stays. Deeper ones go.
	RollbackToSavepoint(ctx context.Context, xid Xid, depth int) error
	// ReleaseSavepoint drops that savepoint and deeper ones, and keeps the work.
	ReleaseSavepoint(ctx context.Context, xid Xid, depth int) error
}
