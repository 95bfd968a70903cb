package settle

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/xa"
)

// Standing returns the log's standing. Without a log there is nothing to distrust.
func (n *Node) Standing() logstore.Standing {
	if n.Store == nil {
		return logstore.Standing{}
	}
	return n.Store.Standing()
}

// fallBehind freezes the log, because a database has seen a later state of it.
func (n *Node) fallBehind(database string) error {
	sign := fmt.Errorf("database %q has seen a later state of this log: the log was restored from a backup, or a copy of it is in use", database)
	if n.Store == nil {
		return errors.Join(sign, n.distrust(sign))
	}
	return errors.Join(n.Store.MarkRestored(sign.Error()), n.Frozen(), n.distrust(sign))
}

// Frozen returns an error while the log lacks part of its history, and waits for an operator. Whatever it
// would say of a branch or a commit record may then be wrong, and its numbers may have been used already.
func (n *Node) Frozen() error {
	if n.Store == nil {
		return nil
	}
	return n.Store.Frozen()
}

// catchUp lets a restored log, whose loss is accepted, take the database's records as they are. Those
// that its lost history left are decisions like any other, and their numbers are never used again.
func (l *Ledger) catchUp(ctx context.Context) error {
	if l.node.Standing().Restored == "" {
		return nil
	}
	page, err := l.resource.Database.ReadRecords(ctx, l.Owner(), 0, math.MaxInt64)
	if err != nil || !page.Enrolled {
		return err
	}
	used := page.Watermark
	var kept []uint64
	for _, seq := range seqsOf(page) {
		if used = max(used, seq); seq <= page.Watermark {
			kept = append(kept, seq)
		}
	}
	if err := l.node.Store.RaiseSeq(used); err != nil {
		return err
	}
	l.firstSeq = l.node.lastSeq() + 1
	return l.save(true, func(next *logstore.DatabaseState, _ *logstore.Batch) {
		next.Active, next.Requested = true, max(next.Requested, page.Watermark)
		if page.Watermark > next.Watermark {
			next.Watermark, next.Kept = page.Watermark, kept
		}
	})
}

// Renew does to the cached entries what the standing asks for, and lets a restored log resume. Every
// earlier write set must have been applied, and the log must not be frozen.
func (n *Node) Renew() error {
	standing := n.Standing()
	if !standing.Drop && !standing.Keep {
		return nil
	}
	if err := n.renewCached(standing.Drop); err != nil {
		return err
	}
	return n.Store.ChangeStanding(func(next *logstore.Standing) {
		if next.Drop, next.Keep = false, false; next.Accepted {
			next.Restored, next.Accepted = "", false
		}
	})
}

func (n *Node) renewCached(drop bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	stores := map[*logstore.Store]bool{n.Store: true}
	for _, local := range n.locals {
		if local.Area != nil {
			stores[local.Area.Store()] = true
		}
	}
	for store := range stores {
		if err := store.RenewCached(drop); err != nil {
			return err
		}
	}
	if drop {
		for _, local := range n.locals {
			local.Distrust()
		}
		n.Logger.Warn("xacache: dropped all cached entries, as an operator's action required")
	}
	return nil
}

// WriteOff stops waiting for a database that may hold decisions. The caches lack the write sets in them,
// and so are dropped.
func (n *Node) WriteOff(name string) error {
	err := n.Store.ChangeStanding(func(next *logstore.Standing) { next.Drop, next.WrittenOff[name] = true, n.lastSeq() })
	if err != nil {
		return err
	}
	if r := n.Resources[name]; r != nil && r.Ledger != nil {
		if _, enrolled := r.Ledger.snapshot(); !enrolled {
			return nil
		}
		return r.Ledger.save(true, func(next *logstore.DatabaseState, _ *logstore.Batch) { next.Active = false })
	}
	states, err := n.Store.Databases()
	if err != nil {
		return err
	}
	state := states[name]
	state.Active = false
	return n.write(true, func(batch *logstore.Batch) { batch.PutDatabase(name, state) })
}

// DiscardLate takes the write sets out of a job whose record comes from a database that was written off.
// Later transactions have passed them. A cache lost nothing by that, and a space did.
func (n *Node) DiscardLate(j *Job) {
	if j.Last == nil || j.Seq > n.Standing().WrittenOff[j.Last.Name] {
		return
	}
	for _, set := range j.Sets {
		if !n.Store.Cached(set.Area) {
			j.Branches = append(j.Branches, &Branch{Name: set.Area, State: Done, Heuristic: xa.HeuristicRollback})
		}
	}
	j.Sets = nil
}
