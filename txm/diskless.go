package txm

import (
	"context"
	"slices"

	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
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
	decision, record := c.Decision(), &c.record
	record.Seq, record.Data = c.Seq, decision.Encode()
	// With nothing prepared a peer has nothing to presume aborted, so the usual commit needs no check.
	record.Checked = c.node.Diskless() && slices.ContainsFunc(c.Branches, func(b *settle.Branch) bool { return b.State == settle.Prepared })
	commit := c.Last.Database.CommitLast
	if c.apart {
		commit = c.node.Cluster.Table.CommitApart
	}
	xid, _ := xa.NewXid(txid.Format, decision.ID, c.Last.Name) // is c.ID.Branch, with the id spelled once
	return commit(ctx, xid, c.Ledger.Owner(), record)
}
