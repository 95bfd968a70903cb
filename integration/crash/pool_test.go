//go:build unix

package crash

import (
	"testing"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
)

func TestPoolOfOneConnection(t *testing.T) {
	forEach(t, topologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		for i := range b.Databases {
			b.Databases[i].PoolSize = 1
		}
		l := b.open(t)
		l.commitAll(t, load{Workers: 24, Count: 96, Seed: newRandom(t).Uint64()})
		l.audit(t)
	})
}

// The writers that wait for the row hold all of the bouncer's server connections.
func TestThroughPgBouncer(t *testing.T) {
	const serverConnections, writers = 2, 8
	forEach(t, []topology{autoDurable, autoNoLog, twoPhaseDurable}, func(t *testing.T, top topology) {
		b := newBank(t, top)
		config := &b.Databases[0]
		if top.prepares() {
			config.DirectDSN = config.DSN
		}
		config.DSN, config.PoolSize = pgtest.Bouncer(t, config.DSN, serverConnections), writers
		proxy, _ := b.proxy(t, 0)
		l := b.open(t)
		l.commitAll(t, load{Workers: writers, Count: 96, OneRow: true, Seed: newRandom(t).Uint64()})
		l.audit(t)

		for _, cut := range cuts {
			trap := proxy.Arm(cutproxy.Rule{Action: cut.action, Match: isVote})
			r := l.try(t, b.next())
			if cut.action == cutproxy.CutAfter && top.keepsRecords() {
				requireOutcome(t, r, committed)
			} else {
				requireOutcome(t, r, rolledBack)
			}
			if cut.action == cutproxy.Hold {
				deliver(t, trap)
			}
			l.audit(t)
		}
		l.stop(t)

		for _, p := range pointsOf(top.steps) {
			b.start(t).crashAt(t, top, p, b.next())
			b.restart(t)
		}
	})
}
