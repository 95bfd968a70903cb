package txm_test

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func decisions(t *testing.T, w *world) int {
	found, err := (*logstore.Store)(w.config.Log).Decisions()
	require.NoError(t, err)
	return len(found)
}

func TestProtocolChoice(t *testing.T) {
	for name, test := range map[string]struct {
		votes     []xa.Vote
		calls     string
		decisions int
	}{
		"no resource":      {nil, "", 0},
		"one resource":     {[]xa.Vote{xa.VoteCommit}, "a.end a.commit1", 0},
		"two writers":      {[]xa.Vote{xa.VoteCommit, xa.VoteCommit}, "a.end b.end a.prepare b.prepare a.commit b.commit", 1},
		"reader is first":  {[]xa.Vote{xa.VoteReadOnly, xa.VoteCommit}, "a.end b.end a.prepare b.commit1", 0},
		"reader is second": {[]xa.Vote{xa.VoteCommit, xa.VoteReadOnly}, "a.end b.end a.prepare b.prepare a.commit", 1},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, b := startDurable(t, txm.Config{})
			var resources []xa.Resource
			for i, r := range []*resource{a, b}[:len(test.votes)] {
				r.vote, resources = test.votes[i], append(resources, r)
			}
			logged := -1
			w.at(step.Decided, func() { logged = decisions(t, w) })

			ctx := w.begin(resources...)
			require.NoError(t, w.Commit(ctx))
			w.expect(test.calls)
			assert.Equal(t, test.decisions, logged)
			assert.Zero(t, decisions(t, w), "a finished decision is deleted")
		})
	}
}

func TestDecisionIsLoggedBetweenThePhases(t *testing.T) {
	w, a, b := startDurable(t, txm.Config{})
	var logged []int
	for _, call := range []string{"b.prepare", "a.commit", "b.commit"} {
		w.on(call, func(context.Context) error { logged = append(logged, decisions(t, w)); return nil })
	}
	require.NoError(t, w.Commit(w.begin(a, b)))
	assert.Equal(t, []int{0, 1, 1}, logged)
}

func TestWithoutLog(t *testing.T) {
	w := newWorld(t)
	a, b, v, u := w.durable("a"), w.durable("b"), w.volatile("v"), w.volatile("u")
	w.open(txm.Config{Resources: []xa.Resource{a, b}})

	require.NoError(t, w.Commit(w.begin(a)))
	w.expect("a.end a.commit1")
	require.NoError(t, w.Commit(w.begin(v, u)))
	w.expect("v.end u.end v.prepare u.prepare v.commit u.commit")

	err := w.Commit(w.begin(a, b))
	assertOutcome(t, xa.ErrRolledBack, err)
	assert.ErrorContains(t, err, "set txm.Config.Log")
	w.expect("a.end b.end a.rollback b.rollback")

	assertOutcome(t, xa.ErrRolledBack, w.Commit(w.begin(v, a)))
	w.expect("v.end a.end v.prepare v.rollback a.rollback")
}

func TestClosedLogRollsBack(t *testing.T) {
	w := newWorld(t)
	a, b, log := w.durable("a"), w.durable("b"), openLog(t)
	m, err := txm.Open(t.Context(), txm.Config{Log: log, Resources: []xa.Resource{a, b}})
	require.NoError(t, err)
	w.on("b.prepare", func(context.Context) error { return log.Close() })

	assertOutcome(t, xa.ErrRolledBack, m.Run(t.Context(), using(nil, a, b)))
	w.expect("a.start b.start a.end b.end a.prepare b.prepare a.rollback b.rollback")
	assertOutcome(t, xa.ErrRolledBack, m.Run(t.Context(), using(nil, a, b)))
	w.expect("a.start b.start a.end b.end a.rollback b.rollback")
	assert.Error(t, m.Close())
}

func TestFailedSyncIsAnUnknownOutcome(t *testing.T) {
	var failing atomic.Bool
	fs := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if failing.Load() && op.Kind == errorfs.OpFileSyncData {
			return errBoom
		}
		return nil
	}))
	w := newWorld(t)
	a, b := w.durable("a"), w.durable("b")
	openOnDisk := func() (*txm.Manager, *logstore.Store) {
		logger := slog.New(slog.DiscardHandler)
		store, err := logstore.Open("/log", disk.Options{FS: fs, Logger: logger})
		require.NoError(t, err)
		m, err := txm.Open(t.Context(), txm.Config{Log: (*wal.Log)(store), Resources: []xa.Resource{a, b}, Logger: logger})
		require.NoError(t, err)
		return m, store
	}
	m, store := openOnDisk()
	require.NoError(t, m.Run(t.Context(), using(nil, a, b)))
	w.take()

	failing.Store(true)
	assertOutcome(t, xa.ErrOutcomeUnknown, m.Run(t.Context(), using(nil, a, b)))
	_, _ = m.Close(), store.Close() // both report the failure
	w.expect("a.start b.start a.end b.end a.prepare b.prepare")

	failing.Store(false)
	m, store = openOnDisk()
	assert.Subset(t, w.take(), []string{"a.commit", "b.commit"}, "the decision had reached the file")
	assert.NoError(t, errors.Join(m.Close(), store.Close()))
}

func TestFailureInTheFirstPhaseRollsBack(t *testing.T) {
	for call, calls := range map[string]string{
		"a.end":     "a.end b.end(fail) a.rollback b.rollback",
		"b.end":     "a.end b.end a.rollback b.rollback",
		"a.prepare": "a.end b.end a.prepare a.rollback b.rollback",
		"b.prepare": "a.end b.end a.prepare b.prepare a.rollback b.rollback",
	} {
		t.Run(call, func(t *testing.T) {
			w, a, b := start(t)
			w.fail(call, coded(xa.RolledBackDeadlock))
			err := w.Commit(w.begin(a, b))
			assertOutcome(t, xa.ErrRolledBack, err)
			assert.ErrorIs(t, err, xa.ErrConflict)
			assert.ErrorIs(t, err, errBoom)
			assert.Equal(t, xa.RolledBackDeadlock, xa.CodeOf(err))
			w.expect(calls)

			w.on(call, func(context.Context) error { panic("out of its depth") })
			err = w.Commit(w.begin(a, b))
			assertOutcome(t, xa.ErrRolledBack, err)
			assert.ErrorContains(t, err, "out of its depth")
			w.expect(calls)
		})
	}
}

func TestReadOnlyVoterHearsNoRollback(t *testing.T) {
	w, a, b := start(t)
	a.vote, b.vote = xa.VoteReadOnly, 7
	err := w.Commit(w.begin(a, b, w.volatile("c")))
	assertOutcome(t, xa.ErrRolledBack, err)
	assert.ErrorContains(t, err, "7 is not a vote")
	w.expect("a.end b.end c.end a.prepare b.prepare b.rollback c.rollback")
}

func TestOnePhaseOutcomes(t *testing.T) {
	for name, test := range map[string]struct {
		script  func(context.Context) error
		outcome error
		calls   string
	}{
		"refused":     {using(coded(xa.RolledBackIntegrity)), xa.ErrRolledBack, "after:rolled-back"},
		"lost":        {using(coded(xa.UnknownXid)), xa.ErrRolledBack, "after:rolled-back"},
		"no reply":    {using(errBoom), xa.ErrOutcomeUnknown, "a.rollback after:unknown"},
		"vague":       {using(xa.ErrConflict), xa.ErrOutcomeUnknown, "a.rollback after:unknown"},
		"panic":       {func(context.Context) error { panic("halfway") }, xa.ErrOutcomeUnknown, "a.rollback after:unknown"},
		"only a part": {using(coded(xa.HeuristicMixed)), xa.ErrHeuristic, "after:unknown"},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, _ := start(t)
			w.on("a.commit1", test.script)
			ctx := w.begin(a)
			w.watch(ctx, "after")
			err := w.Commit(ctx)
			assertOutcome(t, test.outcome, err)
			assert.NotErrorIs(t, err, xa.ErrConflict)
			w.expect("a.end a.commit1 " + test.calls)
		})
	}
}

func TestSecondPhaseIsRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, b := start(t)
		w.on("a.commit", func(context.Context) error {
			w.on("a.commit", func(context.Context) error {
				w.fail("a.commit", coded(xa.UnknownXid)) // an earlier call had worked
				return coded(xa.Retry)
			})
			panic("once")
		})
		require.NoError(t, w.Commit(w.begin(a, b)))
		w.expect("a.end b.end a.prepare b.prepare a.commit b.commit a.commit a.commit")
		assert.Empty(t, w.Recovery().Report().Heuristics)
	})
}

func TestSecondPhasePassesToRecovery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, b := start(t)
		w.fail("b.commit", errBoom)
		ctx, began := w.begin(a, b), time.Now()
		w.watch(ctx, "after")

		require.NoError(t, w.Commit(ctx), "a commit never looks failed")
		assert.Equal(t, 10*time.Second, time.Since(began))
		assert.Equal(t, txm.StatusCommitted, w.Status(ctx))
		assert.Len(t, w.Recovery().Report().Pending, 1)
		assert.NotContains(t, w.take(), "after:committed")

		w.on("b.commit", nil)
		require.NoError(t, w.Recovery().Wait(t.Context()))
		synctest.Wait()
		calls := w.take()
		assert.Equal(t, []string{"b.commit", "after:committed"}, calls[len(calls)-2:])
	})
}

func TestFailedRollbackPassesToRecovery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, b := start(t)
		w.on("a.rollback", func(context.Context) error { panic("stuck") })
		ctx := w.begin(a, b)
		w.watch(ctx, "after")

		require.NoError(t, w.Rollback(ctx))
		assert.Subset(t, w.take(), []string{"b.rollback", "after:rolled-back"})
		assert.Len(t, w.Recovery().Report().Pending, 1)

		w.on("a.rollback", nil)
		require.NoError(t, w.Recovery().Wait(t.Context()))
		assert.NotContains(t, w.take(), "after:rolled-back", "callbacks run once")
	})
}

func TestDecisionOutlivesClose(t *testing.T) {
	w, a, b := startDurable(t, txm.Config{CompletionTimeout: 20 * time.Millisecond})
	w.fail("b.commit", errBoom)
	ctx := w.begin(a, b)
	w.watch(ctx, "after")
	require.NoError(t, w.Commit(ctx))
	require.NoError(t, w.Close())
	assert.Contains(t, w.take(), "after:unknown")
	assert.Equal(t, txm.StatusCommitted, txm.FromContext(ctx).Status())

	w.on("b.commit", nil)
	w.open(w.config)
	require.NoError(t, w.Recovery().Wait(t.Context()))
	w.expect("a.commit b.commit")
}

func TestRecoveryLeavesASlowTransactionAlone(t *testing.T) {
	w, a, b := startDurable(t, txm.Config{})
	passes := 0
	for _, s := range []step.Step{step.BranchPrepared, step.Prepared, step.Decided} {
		w.at(s, func() {
			report, err := w.Recovery().Pass(t.Context())
			assert.NoError(t, err)
			assert.NoError(t, report.Err())
			passes++
		})
	}
	require.NoError(t, w.Commit(w.begin(a, b)))
	w.expect("a.end b.end a.prepare b.prepare a.commit b.commit")
	assert.Equal(t, 4, passes)
}
