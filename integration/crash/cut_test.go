//go:build unix

package crash

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/recovery"
)

var cuts = []struct {
	name   string
	action cutproxy.Action
}{{"before", cutproxy.CutBefore}, {"after", cutproxy.CutAfter}, {"late", cutproxy.Hold}}

// The server stays reachable, so each caller must learn the true outcome.
func TestCutAtEachMessage(t *testing.T) {
	forEach(t, topologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		proxies := make([]*cutproxy.Proxy, len(b.Databases))
		for i := range proxies {
			proxies[i], _ = b.proxy(t, i)
		}
		l := b.open(t)
		for i, proxy := range proxies {
			housekeeping := engines[b.Databases[i].Engine].housekeeping
			for _, cut := range cuts {
				inTurn(t, fmt.Sprintf("db%d-%s", i, cut.name), func(t *testing.T) {
					rule := cutproxy.Rule{Action: cut.action, Match: func(message []byte) bool { return !housekeeping(message) }}
					outcomes := l.cutEachMessage(t, proxy, rule)
					require.Contains(t, outcomes, rolledBack)
					if cut.action == cutproxy.CutAfter {
						require.Equal(t, committed, outcomes[len(outcomes)-1], "a transfer that lost only its last reply")
					}
				})
			}
		}
	})
}

// cutEachMessage applies the rule to a transfer's first message, then to another's second, and so on
// until one has too few. Each starts on a new connection, so the preparing of statements counts.
func (l *local) cutEachMessage(t *testing.T, proxy *cutproxy.Proxy, rule cutproxy.Rule) (outcomes []outcome) {
	for ; ; rule.Skip++ {
		l.reconnect()
		trap := proxy.Arm(rule)
		r := l.try(t, l.bank.next())
		trap.Disarm()
		if !trap.HasFired() {
			requireOutcome(t, r, committed)
			return outcomes
		}
		t.Logf("message %d: %s %s", rule.Skip, r.Outcome, r.Error)
		requireOutcome(t, r, committed, rolledBack)
		if rule.Action == cutproxy.Hold {
			deliver(t, trap)
		}
		l.audit(t)
		outcomes = append(outcomes, r.Outcome)
	}
}

// deliver sends a held message to its session, unless a fence has ended that.
func deliver(t *testing.T, trap *cutproxy.Trap) {
	t.Helper()
	if _, err := trap.Deliver(t.Context()); err != nil {
		require.ErrorIs(t, err, cutproxy.ErrServerGone)
	}
}

func TestTerminateSessionsAtEachStep(t *testing.T) {
	forEach(t, topologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		l := b.open(t)
		for _, p := range pointsOf(top.steps) {
			inTurn(t, p.String(), func(t *testing.T) {
				l.reconnect()
				l.commit(t, b.next())
				r := l.tryWith(t, b.next(), p, func() {
					for _, w := range b.witnesses {
						w.endSessions(t)
					}
				})
				switch {
				case top.decidedBy(p), p.Step == step.Prepared && !top.keepsRecords():
					requireOutcome(t, r, committed)
				case p.Step == step.BranchPrepared && !top.keepsRecords():
					requireOutcome(t, r, committed, rolledBack) // the databases prepare at once
				default:
					requireOutcome(t, r, rolledBack)
				}
				l.audit(t)
			})
		}
	})
}

func TestKeysAreWithheldUntilEveryDatabaseHasCommitted(t *testing.T) {
	forEach(t, topologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		l := b.open(t)
		l.commit(t, b.next())
		for _, p := range pointsOf(top.steps) {
			inTurn(t, p.String(), func(t *testing.T) {
				tr := b.next()
				r := l.tryWith(t, tr, p, func() {
					if p.Step == step.Published {
						l.audit(t)
					} else {
						l.requireWithheld(t, tr)
					}
				})
				requireOutcome(t, r, committed)
			})
		}
	})
}

func TestLostCommitWithTheServerUnreachable(t *testing.T) {
	forEach(t, those(topology.keepsRecords), func(t *testing.T, top topology) {
		b := newBank(t, top)
		b.CompletionTimeout = shortCompletion
		proxy, _ := b.proxy(t, 0) // the first database commits last
		l := b.open(t)
		l.audit(t)
		for _, cut := range cuts {
			inTurn(t, cut.name, func(t *testing.T) {
				l.reconnect()
				l.commit(t, b.aside())
				trap := proxy.Arm(cutproxy.Rule{Action: cut.action, Match: isCommit, OnFire: proxy.Refuse})
				tr := b.next()
				requireOutcome(t, l.try(t, tr), unknown)
				require.True(t, trap.HasFired())

				l.requireWithheld(t, tr)
				l.requirePending(t, recovery.InDoubt)
				_, found, err := l.balances.Get(t.Context(), 1)
				require.NoError(t, err, "another key")
				require.True(t, found, "another key")

				if cut.action == cutproxy.Hold {
					deliver(t, trap)
				}
				if b.expect(tr, committed); cut.action == cutproxy.CutBefore {
					b.expect(tr, rolledBack)
				}
				proxy.Accept()
				l.audit(t)
			})
		}
	})
}

func (l *local) requirePending(t *testing.T, decision recovery.Decision) {
	t.Helper()
	pending := l.tm.Recovery().Report().Pending
	require.Len(t, pending, 1)
	require.Equal(t, decision, pending[0].Decision)
	require.Contains(t, pending[0].WaitingFor, "db0")
}

// With no decision made, the rollback is certain even though the branch cannot be told yet.
func TestLostPrepareWithTheServerUnreachable(t *testing.T) {
	forEach(t, []topology{twoPhaseDurable, twoPhaseVolatile}, func(t *testing.T, top topology) {
		b := newBank(t, top)
		b.CompletionTimeout = shortCompletion
		proxy, _ := b.proxy(t, 0)
		l := b.open(t)
		l.awaitRecovery(t)
		l.commit(t, b.next())
		l.audit(t) // fills the cache, which cannot load during the outage

		proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: isPrepare, OnFire: proxy.Refuse})
		requireOutcome(t, l.try(t, b.next()), rolledBack)
		require.Len(t, b.prepared(t), 1)
		l.requirePending(t, recovery.Rollback)
		l.auditCache(t, b.auditDatabases(t))

		proxy.Accept()
		l.audit(t)
	})
}
