package settle

import (
	"context"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/internal/telemetry"
)

// conclude gives the job's outcome to the log, and then to the local resources.
func (n *Node) conclude(j *Job) error {
	// The heuristic record goes first, since the decision that could reveal it again is about to go.
	err := n.recordHeuristic(j)
	if j.Concluded {
		return nil
	}
	commit, doubtful := j.Outcome == participant.Committed, j.doubtful()
	if err == nil && (len(j.Sets) > 0 || j.Logged || commit && j.Last != nil) {
		err = n.writeConclusion(j, commit, doubtful)
	}
	if err != nil && j.ID.Run != n.Run.Number {
		return err
	}
	// A log that failed just now does not change the outcome. It serves nothing more, and the record that
	// the next run needs stays where it is, so a live transaction can publish all the same.
	if commit {
		step.Reach(n.Hook, step.Applied, j.ID)
	}
	if j.Last != nil && err == nil {
		j.Ledger.finish(j.Seq, commit)
	}
	outcome := j.Result()
	if doubtful {
		outcome = participant.Unknown
	}
	j.Release(outcome)
	if commit && len(j.Locals) > 0 {
		step.Reach(n.Hook, step.Published, j.ID)
	}
	return nil
}

func (n *Node) writeConclusion(j *Job, commit, doubtful bool) error {
	if j.ID.Run != n.Run.Number {
		n.mu.Lock() // keeps Attach from disowning an area between the question and the write
		defer n.mu.Unlock()
		for i, set := range j.Sets {
			if disowned, err := n.Store.Disowned(set.Area, j.Seq); err != nil {
				return err
			} else if disowned {
				j.Sets[i].Set = nil
			}
		}
	}
	return n.write(false, func(batch *logstore.Batch) { n.fillConclusion(batch, j, commit, doubtful) })
}

func (n *Node) fillConclusion(batch *logstore.Batch, j *Job, commit, doubtful bool) {
	for _, set := range j.Sets {
		if commit || doubtful && n.Store.Cached(set.Area) {
			batch.Apply(set.Area, set.Set, doubtful)
		}
		if j.Forced {
			batch.DropPrepared(set.Area, j.ID.Branch(set.Area))
		}
	}
	if j.Logged {
		batch.DropDecision(j.ID.String())
	}
	if !commit {
		return
	}
	if j.Last != nil {
		batch.Mark(j.Last.Name, j.Seq)
	}
	for _, b := range j.Branches {
		if len(j.Sets) > 0 && b.Receipt != "" && !doubtful {
			batch.PutReceipt(b.Name, logstore.Receipt{ID: j.ID.String(), Text: b.Receipt})
		}
	}
}

// Surrender leaves an unconcluded job to the next run. The node has closed, so its own log is waiting for
// that run. Any other log is not, and must guard the keys that the resource now lets go.
func (j *Job) Surrender() {
	for _, b := range j.Branches {
		if b.Area != nil && b.State != Done {
			b.Area.Guard(b.Xid, j.setOf(b.Area))
		}
	}
	j.Release(participant.Unknown)
}

// Release finishes the job's local branches.
func (j *Job) Release(outcome participant.Outcome) {
	for _, local := range j.Locals {
		if notify := local.Finish(j.Trace, outcome); notify != nil {
			j.Notices = append(j.Notices, notify)
		}
	}
	j.Concluded = true
}

// Finish publishes or discards the branch's work.
func (b LocalBranch) Finish(trace *telemetry.Trace, outcome participant.Outcome) (notify func(context.Context)) {
	_, phase := trace.Start(context.Background(), phaseOf(outcome), b.Resource.Name)
	defer phase.End(nil)
	return b.Branch.Finish(outcome)
}
