package txm

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
)

// A cache that has replicas tells them of its changes through a database, in that database's own branch.
// If the transaction wrote to other databases too, that one commits first, so that no replica sees a new
// row before it can hear of it. The replicas then cache nothing under those keys until all have committed.

// announceLocked lets each local branch that has replicas enlist its database. It unlocks meanwhile.
func (t *Transaction) announceLocked(ctx context.Context) {
	if !slices.ContainsFunc(t.locals, func(local settle.LocalBranch) bool { return local.Resource.Replicated.Load() }) {
		return
	}
	for _, local := range slices.Clone(t.locals) {
		if t.loadStatus() != StatusActive || !local.Resource.Replicated.Load() {
			continue
		}
		t.mu.Unlock()
		err := settle.Safely(func() error { return local.Branch.(participant.Announcer).BeforeCommit(ctx) })
		t.mu.Lock()
		if err != nil {
			t.markRollbackLocked(err, 0)
		}
	}
}

// sendNews gives the news to its database, and returns the writers that may commit last.
func (c *commit) sendNews(writers []*remote) (candidates []*remote, err error) {
	if len(c.news) == 0 {
		return writers, nil
	}
	carrier := c.news[0].Database()
	at := slices.IndexFunc(writers, func(b *remote) bool { return b.Resource.XA == carrier })
	switch {
	case at < 0:
		return nil, fmt.Errorf("txm: resource %q was to tell the replicas of this transaction, and has not written", carrier.Name())
	case slices.ContainsFunc(c.news, func(news participant.News) bool { return news.Database() != carrier }):
		return nil, errors.New("txm: the transaction changes caches that have joined clusters on different databases; " +
			"join them on one, or change them in separate transactions")
	}
	var heldBy string
	if len(writers) > 1 || slices.ContainsFunc(c.Branches, func(b *settle.Branch) bool { return b.State == settle.Prepared && !b.Resource.Volatile }) {
		c.Holder, heldBy = carrier.Name(), c.ID.String()
	}
	for _, news := range c.news {
		news.Send(heldBy)
	}
	return writers[at : at+1], nil
}

// RunAlone implements participant.Runner.
func (r *registry) RunAlone(ctx context.Context, local *participant.Local, branch participant.Branch, fn func(context.Context) error) error {
	var options Options
	t, err := r.manager.begin(ctx, &options, true)
	adopted := false
	if err == nil && branch != nil {
		t.mu.Lock()
		if adopted = t.loadStatus().acceptsWork(); adopted {
			t.addLocalLocked(local, branch)
		}
		t.mu.Unlock()
	}
	if branch != nil && !adopted {
		branch.Finish(participant.RolledBack)
	}
	if err != nil {
		return participant.RolledBackBy(err)
	}
	return t.run(t.bind(ctx), &options, fn)
}
