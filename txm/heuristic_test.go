package txm_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestHeuristics(t *testing.T) {
	for name, test := range map[string]struct {
		rollBack bool    // a third resource votes no
		a, b     xa.Code // their answers in the second phase
		overall  xa.Code
		outcome  error
	}{
		"commit, as decided":    {false, 0, xa.HeuristicCommit, xa.HeuristicCommit, nil},
		"one rolled back":       {false, 0, xa.HeuristicRollback, xa.HeuristicMixed, xa.ErrHeuristic},
		"all rolled back":       {false, xa.HeuristicRollback, xa.HeuristicRollback, xa.HeuristicRollback, xa.ErrHeuristic},
		"one mixed":             {false, xa.HeuristicMixed, 0, xa.HeuristicMixed, xa.ErrHeuristic},
		"one cannot say":        {false, 0, xa.HeuristicHazard, xa.HeuristicHazard, xa.ErrHeuristic},
		"rollback, as decided":  {true, xa.HeuristicRollback, 0, xa.HeuristicRollback, xa.ErrRolledBack},
		"commit after a no":     {true, xa.HeuristicCommit, 0, xa.HeuristicMixed, xa.ErrHeuristic},
		"cannot say after a no": {true, 0, xa.HeuristicHazard, xa.HeuristicHazard, xa.ErrHeuristic},
	} {
		t.Run(name, func(t *testing.T) {
			w, a, b := startDurable(t, txm.Config{})
			resources, method := []xa.Resource{a, b}, ".commit"
			if test.rollBack {
				resources, method = append(resources, w.volatile("c")), ".rollback"
				w.fail("c.prepare", coded(xa.RolledBackDeadlock))
			}
			branches, forgets := []xa.BranchOutcome{{Resource: "a", Code: test.a}, {Resource: "b", Code: test.b}}, ""
			for _, branch := range branches {
				if branch.Code != 0 {
					w.fail(branch.Resource+method, coded(branch.Code))
					forgets += " " + branch.Resource + ".forget"
				}
			}

			ctx := w.begin(resources...)
			err := w.Commit(ctx)
			assertOutcome(t, test.outcome, err)
			if errors.Is(test.outcome, xa.ErrHeuristic) {
				reported, ok := errors.AsType[*xa.HeuristicError](err)
				require.True(t, ok)
				assert.Equal(t, branches, reported.Branches[:2])
				assert.Equal(t, test.overall, xa.CodeOf(err))
				assert.NotErrorIs(t, err, xa.ErrConflict)
				assert.Equal(t, txm.StatusUnknown, w.Status(ctx))
			}
			assert.NotContains(t, w.take(), "b.forget")
			assert.Contains(t, w.log(), "heuristic outcome")

			w.restart()
			w.expect("")
			stored := w.Recovery().Report().Heuristics
			require.Len(t, stored, 1)
			assert.Equal(t, txm.FromContext(ctx).ID(), stored[0].ID)
			assert.Equal(t, !test.rollBack, stored[0].Committed)
			assert.Equal(t, branches, stored[0].Branches[:2])
			assert.Equal(t, test.overall, stored[0].Code())

			require.NoError(t, w.Recovery().Forget(t.Context(), stored[0].ID))
			w.expect(forgets)
			w.restart()
			w.expect("")
			assert.Empty(t, w.Recovery().Report().Heuristics)
		})
	}
}

func TestPreparedBranchThatVanished(t *testing.T) {
	for answer, meaning := range map[xa.Code]xa.Code{xa.UnknownXid: xa.HeuristicHazard, xa.RolledBackTimeout: xa.HeuristicRollback} {
		w, a, b := start(t)
		w.fail("a.commit", coded(answer))
		err := w.Commit(w.begin(a, b))
		assertOutcome(t, xa.ErrHeuristic, err)
		reported, _ := errors.AsType[*xa.HeuristicError](err)
		assert.Equal(t, []xa.BranchOutcome{{Resource: "a", Code: meaning}, {Resource: "b"}}, reported.Branches)
	}
}

func TestWorkThatEscapedIsNeverCalledRolledBack(t *testing.T) {
	w, a, b := start(t)
	w.fail("a.prepare", coded(xa.HeuristicHazard))
	err := w.Commit(w.begin(a, b))
	assertOutcome(t, xa.ErrHeuristic, err)
	assert.ErrorContains(t, err, "boom")
	w.expect("a.end b.end a.prepare a.rollback b.rollback")

	w.fail("a.rollback", coded(xa.HeuristicCommit))
	assertOutcome(t, xa.ErrHeuristic, w.Rollback(w.begin(a)))
	ctx := w.begin(a)
	require.NoError(t, w.SetRollbackOnly(ctx, nil))
	assertOutcome(t, xa.ErrHeuristic, w.Commit(ctx))
	assert.Len(t, w.Recovery().Report().Heuristics, 3)
}

func TestFailedForgetKeepsTheRecord(t *testing.T) {
	w, a, b := startDurable(t, txm.Config{})
	w.fail("a.commit", coded(xa.HeuristicRollback))
	w.fail("a.forget", errOther)
	ctx := w.begin(a, b)
	assertOutcome(t, xa.ErrHeuristic, w.Commit(ctx))
	assert.ErrorIs(t, w.Recovery().Forget(t.Context(), txm.FromContext(ctx).ID()), errOther)
	w.restart()
	assert.Len(t, w.Recovery().Report().Heuristics, 1)
}
