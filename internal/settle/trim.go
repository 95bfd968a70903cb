package settle

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/step"
)

// trimBatch is the most records that one transaction of Trim deletes.
const trimBatch = 2000

var errMismatch = errors.New("the commit records are not those that were written")

// Trim deletes the finished records, in batches, so that a call which runs out of time has still made progress.
// It also checks that the database still has all it committed, and so is worth calling when there are none.
// Examine must have succeeded.
func (l *Ledger) Trim(ctx context.Context) error {
	state, enrolled := l.snapshot()
	if behind := l.node.Frozen(); behind != nil || !enrolled || !state.Active {
		return behind
	}
	err := l.trim(ctx, state)
	if errors.Is(err, errMismatch) {
		_, err = l.reconcile(ctx, true)
	}
	return err
}

func (l *Ledger) trim(ctx context.Context, state logstore.DatabaseState) error {
	through, doomed, keep := l.plan(state)
	if err := l.checkParked(ctx, keep, state.Watermark); err != nil {
		return err
	}
	if len(doomed) > 0 {
		// This sync is what lets the records go: their write sets were applied before it.
		err := l.save(true, func(next *logstore.DatabaseState, _ *logstore.Batch) {
			next.Requested = max(next.Requested, through)
		})
		if err != nil {
			return err
		}
		step.Pass(l.node.Hook, step.TrimSynced)
	}
	left, watermark := doomed, state.Watermark
	defer func() { l.forget(doomed[:len(doomed)-len(left)]) }()
	for {
		next := nextTrimBatch(left, keep, watermark, through)
		switch err := l.deleteBatch(ctx, next, watermark); {
		case err != nil && len(left) > trimBatch:
			return fmt.Errorf("%d finished commit records have yet to be deleted: %w", len(left), err)
		case err != nil, len(left) == 0:
			return err
		}
		step.Pass(l.node.Hook, step.TrimDeleted)
		left, watermark = left[len(next.doomed):], next.through
		err := l.save(false, func(state *logstore.DatabaseState, batch *logstore.Batch) {
			state.Watermark, state.Kept = next.through, next.keep
			if batch != nil {
				batch.DropMarks(l.resource.Name, next.through, next.keep)
			}
		})
		if err != nil || len(left) == 0 {
			return err
		}
	}
}

// trimStep is one transaction of a Trim: the next watermark, and in order the records up to it that go and that stay.
type trimStep struct {
	through      uint64
	doomed, keep []uint64
}

// nextTrimBatch returns the first step of a plan, for a database that has reached the watermark.
func nextTrimBatch(doomed, keep []uint64, watermark, through uint64) trimStep {
	if len(doomed) <= trimBatch {
		return trimStep{through, doomed, keep}
	}
	// Records that were parked may lie below the watermark, which cannot go back. Those past the batch stay for now.
	through = max(watermark, doomed[trimBatch-1])
	keep = slices.Concat(upTo(keep, through), upTo(doomed[trimBatch:], through))
	slices.Sort(keep)
	return trimStep{through, doomed[:trimBatch], keep}
}

func upTo(sorted []uint64, last uint64) []uint64 {
	end, _ := slices.BinarySearch(sorted, last+1)
	return sorted[:end]
}

func (l *Ledger) deleteBatch(ctx context.Context, next trimStep, watermark uint64) error {
	return l.resource.Database.Trim(ctx, l.Owner(), next.through, next.keep, func(before participant.Page) error {
		// A watermark that went back would pass for lost commits, so this must never lower it.
		if !before.Enrolled || before.Watermark < watermark || before.Watermark > next.through || len(missing(next.doomed, before)) > 0 {
			return errMismatch
		}
		return nil
	})
}

// plan returns the next watermark, and in order the records up to it that go and that stay.
func (l *Ledger) plan(state logstore.DatabaseState) (through uint64, doomed, keep []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	through = l.node.lastSeq()
	for seq := range l.open {
		through = min(through, seq-1)
	}
	for _, seq := range l.finished {
		if seq <= through {
			doomed = append(doomed, seq)
		}
	}
	if len(doomed) == 0 {
		through = state.Watermark
	}
	for seq := range l.parked {
		if seq <= through {
			keep = append(keep, seq)
		}
	}
	slices.Sort(doomed)
	slices.Sort(keep)
	return through, doomed, keep
}

// checkParked makes sure of the records that the watermark is about to pass without deleting.
func (l *Ledger) checkParked(ctx context.Context, keep []uint64, watermark uint64) error {
	first, _ := slices.BinarySearch(keep, watermark+1)
	if keep = keep[first:]; len(keep) == 0 {
		return nil
	}
	page, err := l.resource.Database.ReadRecords(ctx, l.Owner(), keep[0], keep[len(keep)-1])
	if dismissed := !page.Enrolled && l.incarnation != nil; err == nil && !dismissed && len(missing(keep, page)) > 0 {
		err = l.node.distrust(l.lossError("a commit record is missing"))
	}
	return err
}

// missing returns those of the committed records that the page's database should have and does not.
func missing(committed []uint64, page participant.Page) (lost []uint64) {
	present := seqsOf(page)
	for _, seq := range committed {
		if seq > page.Watermark && !contains(present, seq) {
			lost = append(lost, seq)
		}
	}
	return lost
}

func seqsOf(page participant.Page) []uint64 {
	seqs := make([]uint64, len(page.Records))
	for i, record := range page.Records {
		seqs[i] = record.Seq
	}
	return seqs
}
