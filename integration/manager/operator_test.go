package manager_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// byHand commits or rolls back the database's one prepared transaction, as an operator would.
func (s *site) byHand(t *testing.T, verb string) {
	var command string
	require.NoError(t, s.operator.QueryRow(t.Context(),
		`select format('%s prepared %L', $1::text, gid) from pg_prepared_xacts where database = current_database()`, verb).Scan(&command))
	s.exec(t, command)
}

// expectHeuristic checks the one stored outcome and the first account, before and after a restart, and
// then has the outcome forgotten.
func (b *bank) expectHeuristic(committed bool, branches []xa.BranchOutcome, stored, cached int) {
	t := b.t
	t.Helper()
	var id string
	for range 2 {
		outcomes := b.tm.Recovery().Report().Heuristics
		require.Len(t, outcomes, 1)
		id = outcomes[0].ID
		assert.Equal(t, committed, outcomes[0].Committed)
		assert.ElementsMatch(t, branches, outcomes[0].Branches)
		assert.Equal(t, stored, b.sites[0].stored(t, 1))
		assert.Equal(t, cached, b.cached(1))
		b.restart()
	}
	require.NoError(t, b.tm.Recovery().Forget(t.Context(), id))
	b.restart()
	assert.Empty(t, b.tm.Recovery().Report().Heuristics)
}

func TestOperatorDuringACommit(t *testing.T) {
	for name, test := range map[string]struct {
		commit         bool // what the manager goes on to decide
		verb           string
		code           xa.Code
		outcome        error
		stored, cached int
	}{
		"commits as decided":         {true, "commit", xa.HeuristicCommit, nil, 1, 1},
		"rolls back as decided":      {false, "rollback", xa.HeuristicRollback, xa.ErrRolledBack, before, before},
		"rolls back against commit":  {true, "rollback", xa.HeuristicRollback, xa.ErrHeuristic, before, absent},
		"commits against a rollback": {false, "commit", xa.HeuristicCommit, xa.ErrHeuristic, 1, absent},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBank(t, setup{protocol: postgres.TwoPhase})
			ctx, err := b.tm.Begin(t.Context())
			require.NoError(t, err)
			require.NoError(t, b.set(ctx, 1, 1))
			b.at(step.Prepared, func() {
				b.sites[0].byHand(t, test.verb)
				if !test.commit {
					txm.FromContext(ctx).SetRollbackOnly(errBoom)
				}
			})
			assert.ErrorIs(t, b.tm.Commit(ctx), test.outcome)
			b.expectHeuristic(test.commit, []xa.BranchOutcome{{Resource: "db0", Code: test.code}}, test.stored, test.cached)
			assert.Equal(t, before, b.cached(2), "other keys stay")
		})
	}
}

func TestOperatorSplitsTwoDatabases(t *testing.T) {
	b := newBank(t, setup{dsns: []string{pgtest.Database(t), pgtest.Database(t)}})
	b.at(step.Decided, func() { b.sites[1].byHand(t, "rollback") }) // the first has decided, by committing
	err := b.tm.Run(t.Context(), b.setting(1, 1))
	assert.ErrorIs(t, err, xa.ErrHeuristic)
	assert.Equal(t, xa.HeuristicMixed, xa.CodeOf(err))
	assert.Equal(t, before, b.sites[1].stored(t, 1))
	b.expectHeuristic(true, []xa.BranchOutcome{{Resource: "db0"}, {Resource: "db1", Code: xa.HeuristicRollback}}, 1, absent)
}

// stopWithADecision stops the bank after a commit of which its database has not heard.
func (b *bank) stopWithADecision() {
	b.completionTimeout = 500 * time.Millisecond
	b.restart()
	b.at(step.Decided, b.sites[0].proxy.Refuse)
	require.NoError(b.t, b.tm.Run(b.t.Context(), b.setting(1, 1)))
	b.stop()
	b.completionTimeout = 0
	b.sites[0].proxy.Accept()
}

func TestOperatorWhileTheProgramIsDown(t *testing.T) {
	t.Run("rollback", func(t *testing.T) {
		b := newBank(t, setup{protocol: postgres.TwoPhase})
		b.stopWithADecision()
		b.sites[0].byHand(t, "rollback")
		b.start()
		b.expectHeuristic(true, []xa.BranchOutcome{{Resource: "db0", Code: xa.HeuristicRollback}}, before, absent)
	})
	t.Run("commit", func(t *testing.T) {
		b := newBank(t, setup{protocol: postgres.TwoPhase})
		b.stopWithADecision()
		b.sites[0].byHand(t, "commit")
		b.start()
		b.expect(1, before)
		assert.Empty(t, b.tm.Recovery().Report().Heuristics, "it cannot be told from the earlier run's own commit")
	})
}

func TestHazardWhenTheServerCannotSay(t *testing.T) {
	server := pgtest.Start(t, map[string]string{"max_prepared_transactions": "2"})
	b := newBank(t, setup{protocol: postgres.TwoPhase, dsns: []string{server.DSN("postgres")}})
	site := b.sites[0]
	var backup pgserver.Backup
	whileStopped := func(action func() error) {
		b.stop()
		require.NoError(t, action())
		site.operator.Reset()
		b.start()
	}
	whileStopped(func() (err error) { backup, err = server.Backup(t.Context()); return err })
	for range 20 { // so that the restored server does not reach the branch's transaction id again
		site.exec(t, `select pg_current_xact_id()`)
	}
	b.stopWithADecision()
	whileStopped(func() error { return server.Restore(t.Context(), backup) })
	b.expectHeuristic(true, []xa.BranchOutcome{{Resource: "db0", Code: xa.HeuristicHazard}}, before, absent)
}
