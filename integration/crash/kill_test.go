//go:build unix

package crash

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
)

// crashAt kills a process at p of a transfer, and tells the audit which way that must end.
func (c *child) crashAt(t *testing.T, top topology, p point, tr transfer) {
	t.Helper()
	c.killAt(t, p, order{Transfer: &tr})
	if top.decidedBy(p) {
		c.bank.expect(tr, committed)
	} else {
		c.bank.expect(tr, rolledBack)
	}
}

func TestKillAtEachStepOfACommit(t *testing.T) {
	forEach(t, topologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		l := b.open(t)
		l.wire.take()
		l.commit(t, b.next())
		steps, _ := l.wire.take()
		require.Equal(t, top.steps, steps, "the steps of an undisturbed commit")
		l.stop(t)

		for _, p := range pointsOf(steps) {
			inTurn(t, p.String(), func(t *testing.T) {
				c := b.start(t)
				c.warmUp(t)
				c.crashAt(t, top, p, b.next())
				if top.prepares() && (p.Step == step.Prepared || p.Step == step.Decided) {
					require.NotEmpty(t, b.prepared(t), "the crash leaves work for recovery")
				}
				b.restart(t)
			})
		}
	})
}

func TestKillAtEachStepOfRecovery(t *testing.T) {
	forEach(t, topologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		crashes := []point{first(step.Decided)}
		if top.prepares() || slices.Contains(top.steps, step.WriteSetForced) {
			crashes = append(crashes, first(step.Prepared)) // otherwise there would be nothing to undo
		}
		for _, crash := range crashes {
			// A rehearsal finds the steps. The real runs have earlier commits to redo as well.
			b.start(t).crashAt(t, top, crash, b.next())
			l := b.open(t)
			l.audit(t)
			l.stop(t)
			steps, _ := l.wire.take()
			require.Subset(t, steps, top.recoverySteps(crash))

			for _, p := range pointsOf(steps) {
				inTurn(t, crash.String()+"-then-"+p.String(), func(t *testing.T) {
					c := b.start(t)
					c.warmUp(t)
					c.crashAt(t, top, crash, b.next())
					b.spawn(t).killAt(t, p, order{Open: &b.deployment})
					b.restart(t)
				})
			}
		}
	})
}

// recoverySteps returns steps that recovery cannot do without, after a crash at p.
func (top topology) recoverySteps(p point) []step.Step {
	steps := []step.Step{step.Fenced, step.Settled}
	if top.keepsRecords() && !top.noLog {
		steps = append(steps, step.RecordsRead)
	}
	if top.durable && top.decidedBy(p) {
		steps = append(steps, step.Applied)
	}
	if top.prepares() && top.decidedBy(p) {
		steps = append(steps, step.BranchCommitted)
	} else if top.prepares() {
		steps = append(steps, step.BranchRolledBack)
	}
	return steps
}

func TestKillAtEachStepOfCleanUp(t *testing.T) {
	forEach(t, those(topology.keepsRecords), func(t *testing.T, top topology) {
		b := newBank(t, top)
		for _, p := range pointsOf([]step.Step{step.TrimSynced, step.TrimDeleted}) {
			inTurn(t, p.String(), func(t *testing.T) {
				c := b.start(t)
				c.do(t, order{FreezeAt: &p})
				// Commits go on while the clean-up is frozen, so the kill finds records on both sides of it.
				c.send(t, order{Load: &load{Workers: 1, FirstID: b.lastID + 1}})
				e := c.receive(t)
				for e.FrozenAt == nil {
					e = c.receive(t)
				}
				require.Equal(t, p, *e.FrozenAt)
				c.awaitCommits(t, 3)
				c.kill(t)
				b.reserve(1) // for the transfer in flight

				l := b.open(t)
				l.audit(t)
				if !top.noLog { // otherwise the records are another run's
					await(t, "the records are deleted", func() bool { return b.records(t) == 0 })
				}
				l.stop(t)
			})
		}
	})
}

func (b *bank) records(t *testing.T) (n int64) {
	for _, w := range b.witnesses {
		n += w.records(t)
	}
	return n
}

func (c *child) awaitCommits(t *testing.T, n int) {
	t.Helper()
	for range n {
		requireOutcome(t, *c.receive(t).Result, committed)
	}
}

func TestKillAtRandomMoments(t *testing.T) {
	const rounds, workers = 4, 6
	forEach(t, topologies, func(t *testing.T, top topology) {
		random := newRandom(t)
		b := newBank(t, top)
		for range rounds {
			c := b.start(t)
			c.send(t, order{Load: &load{Workers: workers, FirstID: b.lastID + 1, Seed: random.Uint64()}})
			c.awaitCommits(t, 1+random.IntN(40))
			time.Sleep(time.Duration(random.Int64N(int64(10 * time.Millisecond))))
			c.kill(t)
			b.reserve(workers) // for the transfers in flight
			b.restart(t)
		}
	})
}
