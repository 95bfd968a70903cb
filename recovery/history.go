package recovery

import (
	"cmp"
	"maps"
	"slices"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// history is what recovery has learnt of the earlier runs, from one pass to the next.
type history struct {
	// decided are the earlier runs' transactions that commit and are not finished.
	decided map[txid.ID]*settle.Job
	// abandoned are the transactions that were found prepared with no decision, and are rolling back.
	abandoned map[txid.ID]*settle.Job
	// unheard are the databases that may hold a decision or a late commit, and have not been examined.
	// While there is one, no branch is presumed aborted.
	unheard  map[string]bool
	examined map[string]bool
	// slowReads counts, for each database, the examinations that ran out of time in reading its records.
	slowReads map[string]int
	// prepared are the write sets in the prepare records that the earlier runs left in the log.
	prepared map[xa.Xid]logstore.WriteSet

	// verdicts are the operators', and refused the branches that had ended in their own way before one.
	verdicts map[txid.ID]logstore.Verdict
	refused  map[xa.Xid]bool

	// nothingInDoubt says that the last pass heard from every resource and found no undecided branch.
	nothingInDoubt bool
	// failures count each job's failed tries, so that the hopeless ones cannot keep the others waiting.
	failures map[txid.ID]int
	// logged are the warnings that were given and still apply.
	logged map[string]bool

	committed, rolledBack int
}

func loadHistory(node *settle.Node) (*history, error) {
	h := &history{
		decided: map[txid.ID]*settle.Job{}, abandoned: map[txid.ID]*settle.Job{},
		unheard: map[string]bool{}, examined: map[string]bool{}, slowReads: map[string]int{},
		prepared: map[xa.Xid]logstore.WriteSet{}, failures: map[txid.ID]int{},
	}
	if node.Store == nil {
		for name, r := range node.Resources {
			if r.Database != nil {
				h.unheard[name] = true
			}
		}
		return h, nil
	}

	databases, err := node.Store.Databases()
	if err != nil {
		return nil, err
	}
	for name, state := range databases {
		if state.Active {
			h.unheard[name] = true
		}
	}
	if err := h.loadRulings(node, databases); err != nil {
		return nil, err
	}
	records, err := node.Store.AllPrepared()
	if err != nil {
		return nil, err
	}
	for _, record := range records {
		if id, ok := txid.Of(record.Xid); ok && id.Node == node.Run.Node {
			h.prepared[record.Xid] = record.Set
		}
	}
	decisions, err := node.Store.Decisions()
	if err != nil {
		return nil, err
	}
	for _, decision := range decisions {
		job, err := node.Restore(decision, h.prepared)
		if err != nil {
			return nil, err
		}
		job.Logged = true
		h.decided[job.ID] = job
	}
	return h, nil
}

func (h *history) examinedDatabases(node *settle.Node) []*settle.Resource {
	return slices.DeleteFunc(node.Sorted(), func(r *settle.Resource) bool { return !h.examined[r.Name] })
}

// inTurn returns the jobs that have failed least first.
func (h *history) inTurn(jobs map[txid.ID]*settle.Job) []*settle.Job {
	return slices.SortedFunc(maps.Values(jobs), func(a, b *settle.Job) int {
		return cmp.Or(cmp.Compare(h.failures[a.ID], h.failures[b.ID]), compareIDs(a.ID, b.ID))
	})
}

func compareIDs(a, b txid.ID) int {
	return cmp.Or(cmp.Compare(a.Run, b.Run), cmp.Compare(a.Serial, b.Serial))
}
