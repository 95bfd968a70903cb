package participant

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Announcer is a Branch whose resource may have replicas, which learn of its changes through a database.
type Announcer interface {
	// BeforeCommit enlists that database in the transaction in ctx, if the branch has changed anything, and
	// takes the locks that order it against the replicas' transactions. It is called only if the resource
	// is Replicated, and last before the transaction stops accepting work. An error dooms the transaction.
	BeforeCommit(ctx context.Context) error
}

// News is what a prepared branch has to tell its replicas.
type News interface {
	// Database returns the resource that carries it, which has a branch that counts as having written.
	Database() xa.Resource
	// Send has that branch's prepare or commit include the news. Unless heldBy is empty, the replicas
	// cache nothing under its keys until Holder releases the transaction with that id.
	Send(heldBy string)
}

// Holder is a Database that carries News.
type Holder interface {
	// ReleaseKeys durably tells the replicas that all the transaction's branches have committed.
	// With doubtful some went against the decision instead, and the replicas drop all that they hold.
	ReleaseKeys(ctx context.Context, id txid.ID, doubtful bool) error
}

// Runner is a Manager that can lend a transaction to a resource, for work that was asked for outside any.
type Runner interface {
	// RunAlone runs fn in a new transaction, and commits it unless fn fails. Unless branch is nil, that is
	// the resource's branch from the start, and is finished whatever happens.
	RunAlone(ctx context.Context, local *Local, branch Branch, fn func(context.Context) error) error
}

var errNoRunner = errors.New("in a cluster every change commits through the transaction manager; " +
	"list the cache manager and the database in txm.Config.Resources, and call txm.Open first")

// RunAlone is that of an attached manager.
func (l *Local) RunAlone(ctx context.Context, branch Branch, fn func(context.Context) error) error {
	var runner Runner
	l.mu.Lock()
	for manager := range l.managers {
		if r, ok := manager.(Runner); ok {
			runner = r
		}
	}
	l.mu.Unlock()
	if runner != nil {
		return runner.RunAlone(ctx, l, branch, fn)
	}
	if branch != nil {
		branch.Finish(RolledBack)
	}
	return RolledBackBy(errNoRunner)
}

// Engine returns the part of the resource that is its own.
func (l *Local) Engine() Engine { return l.engine }
