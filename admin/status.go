package admin

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/space"
)

// statsTimeout keeps one slow space, or the cluster's database, from holding the page up.
const statsTimeout = time.Second

// dashboard is all that the page shows.
type dashboard struct {
	ops.Status
	CanAct  bool         `json:"can_act"`
	Seconds []second     `json:"seconds"`
	Caches  []cacheStats `json:"caches"`
	Spaces  []spaceStats `json:"spaces"`
	ops.Roster
	RosterError string `json:"roster_error,omitempty"`
}

type second struct {
	Committed  int     `json:"committed"`
	RolledBack int     `json:"rolled_back"`
	Others     int     `json:"others"`
	P50        float64 `json:"p50_ms"`
	P99        float64 `json:"p99_ms"`
}

type cacheStats struct {
	Manager   string `json:"manager"`
	Name      string `json:"name"`
	Entries   int    `json:"entries"`
	Hits      uint64 `json:"hits"`
	Misses    uint64 `json:"misses"`
	Evictions uint64 `json:"evictions"`
	Conflicts uint64 `json:"conflicts"`
}

type spaceStats struct {
	Name     string `json:"name"`
	Entries  int    `json:"entries"`
	Locked   int    `json:"locked"`
	Waiters  int    `json:"waiters"`
	Unusable int    `json:"unusable"`
	Error    string `json:"error,omitempty"`
}

func (h *handler) serveStatus(w http.ResponseWriter, r *http.Request) {
	if status, ok := h.status(w, r); ok {
		writeJSON(w, http.StatusOK, status)
	}
}

func (h *handler) serveReplicas(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), h.node.Timeout)
	defer cancel()
	if roster, err := h.desk.Roster(ctx); err != nil {
		writeError(w, http.StatusServiceUnavailable, err.Error())
	} else {
		writeJSON(w, http.StatusOK, roster)
	}
}

func (h *handler) serveDashboard(w http.ResponseWriter, r *http.Request) {
	status, ok := h.status(w, r)
	if !ok {
		return
	}
	d := dashboard{Status: status, CanAct: h.Authorize != nil, Caches: []cacheStats{}, Spaces: []spaceStats{}}
	for _, s := range h.board.Seconds() {
		d.Seconds = append(d.Seconds, second{s.Committed, s.RolledBack, s.Others, s.P50.Seconds() * 1000, s.P99.Seconds() * 1000})
	}
	for _, resource := range h.node.Sorted() {
		switch resource := resource.XA.(type) {
		case *cache.Manager:
			all := resource.Stats()
			for _, name := range slices.Sorted(maps.Keys(all)) {
				s := all[name]
				d.Caches = append(d.Caches, cacheStats{resource.Name(), name, s.Entries, s.Hits, s.Misses, s.Evictions, s.Conflicts})
			}
		case *space.Space:
			d.Spaces = append(d.Spaces, statsOf(r.Context(), resource))
		}
	}
	ctx, cancel := context.WithTimeout(r.Context(), statsTimeout)
	defer cancel()
	var err error
	if d.Roster, err = h.desk.Roster(ctx); err != nil {
		d.RosterError = ops.Redact(err.Error())
	}
	writeJSON(w, http.StatusOK, d)
}

func statsOf(ctx context.Context, s *space.Space) spaceStats {
	ctx, cancel := context.WithTimeout(ctx, statsTimeout)
	defer cancel()
	stats, err := s.Stats(ctx)
	shown := spaceStats{Name: s.Name(), Locked: stats.Locked, Waiters: stats.Waiters, Unusable: stats.Unusable}
	for _, count := range stats.Entries {
		shown.Entries += count
	}
	if err != nil {
		shown.Error = ops.Redact(err.Error())
	}
	return shown
}

// status adds the board's timelines to what recovery knows. The query's id selects one transaction.
func (h *handler) status(w http.ResponseWriter, r *http.Request) (_ ops.Status, ok bool) {
	status, err := h.desk.Status(r.Context())
	if err != nil {
		writeError(w, http.StatusInternalServerError, err.Error())
		return status, false
	}
	listed := map[string]int{}
	for i, t := range status.Transactions {
		listed[t.ID] = i
	}
	for _, timeline := range append(h.board.Recent(), h.board.Live()...) {
		t := transactionOf(timeline)
		i, found := listed[t.ID]
		if !found {
			listed[t.ID], status.Transactions = len(status.Transactions), append(status.Transactions, t)
			continue
		}
		known := &status.Transactions[i]
		if known.Events, known.Protocol = t.Events, t.Protocol; known.Branches == nil {
			known.Branches = t.Branches
		}
	}
	status.Finish(r.URL.Query().Get("id"))
	return status, true
}

var (
	decisions = map[telemetry.Outcome]ops.Decision{
		"": ops.Undecided, telemetry.Committed: ops.Commit, telemetry.RolledBack: ops.Rollback,
		telemetry.Unknown: ops.Unknown, telemetry.Heuristic: ops.Unknown,
	}
	// branchStates are a branch's during a phase, and after it.
	branchStates = map[telemetry.Phase][2]string{
		telemetry.Enlist:   {"working", "working"},
		telemetry.Prepare:  {"preparing", ops.BranchPrepared},
		telemetry.Commit:   {"committing", ops.BranchCommitted},
		telemetry.Rollback: {"rolling back", ops.BranchRolledBack},
	}
)

func transactionOf(timeline telemetry.Timeline) ops.Transaction {
	t := ops.Transaction{
		ID: timeline.ID, State: ops.Ended, Decision: decisions[timeline.Outcome],
		Since: timeline.Began, Ended: timeline.Ended, Failure: timeline.Failure,
	}
	if timeline.Ended.IsZero() {
		t.State = ops.Active
	}
	if timeline.Protocol != telemetry.NoProtocol {
		t.Protocol = string(timeline.Protocol)
	}
	for _, e := range timeline.Events {
		t.Events = append(t.Events, ops.Event{Resource: e.Resource, Phase: string(e.Phase), Began: e.Began, Ended: e.Ended, Failed: e.Failed})
		if e.Resource == "" {
			continue
		}
		branch := ops.Branch{Resource: e.Resource, State: branchStates[e.Phase][1]}
		if e.Failed {
			branch.State = string(e.Phase) + " failed"
		} else if e.Ended.IsZero() {
			branch.State = branchStates[e.Phase][0]
		}
		if i := slices.IndexFunc(t.Branches, func(b ops.Branch) bool { return b.Resource == e.Resource }); i >= 0 {
			t.Branches[i] = branch
		} else {
			t.Branches = append(t.Branches, branch)
		}
	}
	return t
}
