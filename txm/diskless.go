package txm

import (
	"context"
	"slices"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/settle"
)

// prepareForCluster makes everything ready to follow a commit record in the cluster's database, which is
// the one place where a diskless replica's peers look for its decisions.
func (c *commit) prepareForCluster(ctx context.Context, writers []*remote) error {
	home := c.node.Cluster.Home
	others := slices.DeleteFunc(slices.Clone(writers), func(b *remote) bool { return b.Resource == home })
	c.apart = len(others) == len(writers)
	return c.prepareForLastResource(ctx, home, others)
}

// commitRecord has the last resource commit the record that is the decision.
func (c *commit) commitRecord(ctx context.Context) error {
	record := &participant.Record{Seq: c.Seq, Data: c.Decision().Encode()}
	// With nothing prepared a peer has nothing to presume aborted, so the usual commit needs no check.
	record.Checked = c.node.Diskless() && slices.ContainsFunc(c.Branches, func(b *settle.Branch) bool { return b.State == settle.Prepared })
	commit := c.Last.Database.CommitLast
	if c.apart {
		commit = c.node.Cluster.Table.CommitApart
	}
	return commit(ctx, c.ID.Branch(c.Last.Name), c.Ledger.Owner(), record)
}
