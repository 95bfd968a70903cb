// Package step names the points of the commit protocols and of recovery, so that tests and the demo can
// stop, stall or kill the process at each.
package step

import "context"

// Step is a point that has just been reached.
type Step string

// The steps of a commit, in order. Each protocol passes some of them.
const (
	Guarded         Step = "guarded"          // the local resources hold their keys
	BranchPrepared  Step = "branch-prepared"  // one more branch has voted yes
	WriteSetForced  Step = "write-set-forced" // a write set that does not ride in the commit record is on disk
	Prepared        Step = "prepared"         // all that precedes the decision is done
	Decided         Step = "decided"          // the decision to commit is durable
	BranchCommitted Step = "branch-committed" // one more prepared branch has committed
	Applied         Step = "applied"          // the durable write sets are in the log
	Published       Step = "published"        // the local resources show the writes
)

// The steps of recovery, which also passes BranchCommitted and Applied.
const (
	Fenced           Step = "fenced"             // a database has no session of an earlier run left
	RecordsRead      Step = "records-read"       // a database's commit records have been read
	BranchRolledBack Step = "branch-rolled-back" // one more prepared branch has rolled back
	Settled          Step = "settled"            // nothing from an earlier run can affect the local resources
)

// Revoked begins the recovery of a diskless peer, which goes on with Fenced and RecordsRead. The hook is
// given the peer's id at all three.
const Revoked Step = "revoked"

// The steps of deleting finished commit records.
const (
	TrimSynced  Step = "trim-synced"  // the log no longer needs the records
	TrimDeleted Step = "trim-deleted" // the database has deleted them
)

// Hook is called at each step, with the transaction's id if there is one. It may block.
type Hook func(step Step, transaction string)

type contextKey struct{}

// WithHook returns a context that installs hook in the transaction manager that is opened with it.
func WithHook(ctx context.Context, hook Hook) context.Context {
	return context.WithValue(ctx, contextKey{}, hook)
}

// HookFrom returns the hook that ctx carries, or nil.
func HookFrom(ctx context.Context) Hook {
	hook, _ := ctx.Value(contextKey{}).(Hook)
	return hook
}

// Reach calls the hook, if there is one. It is generic so that a hot path does not box the id.
func Reach[ID interface{ String() string }](hook Hook, step Step, id ID) {
	if hook != nil {
		hook(step, id.String())
	}
}

// Pass calls the hook, if there is one, for a step that belongs to no transaction.
func Pass(hook Hook, step Step) {
	if hook != nil {
		hook(step, "")
	}
}
