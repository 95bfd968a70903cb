package settle

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/txid"
)

// ErrNotEnrolled says that a database which has decided transactions has no trace of this node.
var ErrNotEnrolled = errors.New("it has no trace of this node's commit records, so it cannot say what committed; " +
	"check that the connection reaches the same database and schema as before")

// ErrSlowRead says that the time ran out while a database's commit records were being read.
var ErrSlowRead = errors.New("its commit records were not read in time")

// Examine fences the earlier runs out of the database, checks it for lost commits, and returns their
// decisions that are not finished. The caller parks them before the first Trim.
//
// If the database may have decided transactions and has no trace of the node, it fails with
// ErrNotEnrolled, unless the caller knows that no branch is in doubt and passes startOver.
func (l *Ledger) Examine(ctx context.Context, startOver bool) ([]logstore.Decision, error) {
	if err := l.node.Frozen(); err != nil {
		return nil, err
	}
	if err := l.resource.Database.FenceEarlierRuns(ctx, l.node.Run); err != nil {
		return nil, err
	}
	step.Pass(l.node.Hook, step.Fenced)
	if l.node.Store == nil {
		return nil, nil
	}
	if err := l.catchUp(ctx); err != nil {
		return nil, err
	}
	if err := l.CheckReceipt(ctx); err != nil {
		return nil, err
	}
	state, enrolled := l.snapshot()
	if !enrolled {
		return nil, nil
	}
	unfinished, err := l.reconcile(ctx, startOver || !state.Active)
	if err != nil {
		return nil, err
	}
	decisions := make([]logstore.Decision, len(unfinished))
	for i, record := range unfinished {
		if decisions[i], err = logstore.DecodeDecision(record.Data); err != nil {
			return nil, fmt.Errorf("commit record %d: %w", record.Seq, err)
		}
	}
	step.Pass(l.node.Hook, step.RecordsRead)
	return decisions, nil
}

// CheckReceipt looks for lost commits where there are no commit records to count. It sees only the last
// commit, and is misled once a restored server has used the same receipt for another.
func (l *Ledger) CheckReceipt(ctx context.Context) error {
	if l.node.Store == nil {
		return nil
	}
	receipt, found, err := l.node.Store.Receipt(l.resource.Name)
	if err != nil || !found {
		return err
	}
	fate, err := l.resource.Database.Fate(ctx, receipt.Text)
	lost := fate == participant.RolledBack || errors.Is(err, participant.ErrNeverBegan) || err != nil && l.isPrepared(ctx, receipt.ID)
	if !lost {
		return err
	}
	sign := "it does not show the commit of transaction " + receipt.ID +
		"; if it was only moved, with a complete dump, run txctl accept-loss --keep-entries"
	if err := l.node.distrust(l.lossError(sign)); err != nil {
		return err
	}
	return l.node.write(false, func(batch *logstore.Batch) { batch.DropReceipt(l.resource.Name) })
}

// isPrepared reports whether the database is known to hold a transaction's branch, and so cannot tell its fate.
func (l *Ledger) isPrepared(ctx context.Context, id string) bool {
	parsed, _ := txid.Parse(id)
	xids, err := l.resource.XA.Recover(ctx)
	return err == nil && slices.Contains(xids, parsed.Branch(l.resource.Name))
}

// reconcile compares all the database's records with what the node knows, distrusts the caches if commits
// are missing, and takes the database as it is from then on. It returns the earlier runs' records that
// are not finished.
func (l *Ledger) reconcile(ctx context.Context, startOver bool) (unfinished []participant.Record, err error) {
	state, _ := l.snapshot()
	marks, err := l.marks() // before the read, so that each one's record has committed by then
	if err != nil {
		return nil, err
	}
	page, err := l.resource.Database.ReadRecords(ctx, l.Owner(), 0, math.MaxInt64)
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return nil, fmt.Errorf("%w: %w", ErrSlowRead, err)
	} else if err != nil {
		return nil, err
	}
	if !page.Enrolled && l.incarnation != nil {
		return nil, nil // dismissed, and never to be enrolled again; the next heartbeat brings a new ledger
	}
	if err := l.judge(state, marks, page, startOver); err != nil {
		return nil, err
	}
	if !page.Enrolled {
		if err := l.resource.Database.Enroll(ctx, l.node.Run); err != nil {
			return nil, err
		}
	}

	var finished, kept []uint64
	for _, record := range page.Records {
		// A restored database has records again that were trimmed. They must not be redone.
		trimmed := record.Seq <= state.Watermark && !contains(state.Kept, record.Seq)
		if trimmed || contains(marks, record.Seq) {
			finished = append(finished, record.Seq)
		} else if record.Seq < l.firstSeq {
			unfinished = append(unfinished, record)
		}
		if record.Seq <= page.Watermark {
			kept = append(kept, record.Seq)
		}
	}
	err = l.save(false, func(next *logstore.DatabaseState, batch *logstore.Batch) {
		next.Watermark, next.Kept = page.Watermark, kept
		next.Active = next.Active || len(page.Records) > 0
		if batch != nil {
			batch.ReplaceMarks(l.resource.Name, marks, finished)
		}
	})
	if err != nil {
		return nil, err
	}
	l.replaceFinished(marks, finished)
	return unfinished, nil
}

// judge acts on any sign that the database or the log has gone back in time.
func (l *Ledger) judge(state logstore.DatabaseState, marks []uint64, page participant.Page, startOver bool) error {
	switch lost := missing(marks, page); {
	case page.Watermark > state.Requested, len(page.Records) > 0 && page.Records[len(page.Records)-1].Seq > l.node.lastSeq():
		return l.node.fallBehind(l.resource.Name)
	case !page.Enrolled && !startOver:
		return ErrNotEnrolled
	case !page.Enrolled:
		return l.node.distrust(l.lossError("it has no trace of this node"))
	case page.Watermark < state.Watermark:
		return l.node.distrust(l.lossError("its clean-up watermark has gone back"))
	case len(lost) > 0:
		return l.node.distrust(l.lossError(fmt.Sprintf("%d commit records are missing", len(lost))))
	}
	return nil
}

func (l *Ledger) lossError(sign string) error {
	return fmt.Errorf("database %q was restored from a backup or failed over to a lagging standby (%s)", l.resource.Name, sign)
}

// marks returns the finished records that have not been trimmed, in order.
func (l *Ledger) marks() ([]uint64, error) {
	if l.node.Store != nil {
		return l.node.Store.Marks(l.resource.Name)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Sorted(slices.Values(l.finished)), nil
}

func (l *Ledger) replaceFinished(old, current []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.finished = slices.DeleteFunc(l.finished, func(seq uint64) bool { return contains(old, seq) || contains(current, seq) })
	l.finished = append(l.finished, current...)
}
