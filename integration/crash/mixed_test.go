//go:build unix

package crash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/racecheck"
	"github.com/xacache/xacache/internal/step"
)

// mixed is a bank over PostgreSQL, MariaDB and a durable cache. Its first database commits last.
type mixed struct {
	*bank
	top   topology
	maria int // which database that is
}

// The cases share a bank, because each bank needs a MariaDB of its own.
func TestPostgresMariaDBAndADurableCache(t *testing.T) {
	maria := databaseConfig{Engine: mariaEngine}
	tops := []topology{
		{name: "mariadb-prepares", databases: []databaseConfig{auto, maria}, durable: true, steps: stepsWith(1)},
		{name: "mariadb-commits-last", databases: []databaseConfig{maria, {Engine: sqlPostgresEngine}}, durable: true, steps: stepsWith(1)},
	}
	forEach(t, tops, func(t *testing.T, top topology) {
		m := mixed{newBank(t, top), top, slices.Index(top.databases, maria)}
		inTurn(t, "kill-at-each-step", m.killAtEachStep)
		inTurn(t, "cut-at-each-message", m.cutAtEachMessage)
		inTurn(t, "late-vote", m.voteAfterRecovery)
		inTurn(t, "kill-mariadb", m.killMariaDB)
		inTurn(t, "never-stale", m.raceReaders)
	})
}

func (m mixed) killAtEachStep(t *testing.T) {
	for _, p := range pointsOf(m.top.steps) {
		inTurn(t, p.String(), func(t *testing.T) {
			c := m.start(t)
			c.warmUp(t)
			c.crashAt(t, m.top, p, m.next())
			if p.Step == step.Prepared || p.Step == step.Decided {
				require.Len(t, m.witnesses[1].prepared(t), 1, "the crash leaves work for recovery")
			}
			m.restart(t)
		})
	}
}

func (m mixed) cutAtEachMessage(t *testing.T) {
	for i, database := range m.Databases {
		if database.Engine == postgresEngine {
			continue // TestCutAtEachMessage has those
		}
		proxy, bypass := m.proxy(t, i)
		l := m.open(t)
		for _, cut := range cuts {
			inTurn(t, fmt.Sprintf("db%d-%s", i, cut.name), func(t *testing.T) {
				housekeeping := engines[database.Engine].housekeeping
				outcomes := l.cutEachMessage(t, proxy, cutproxy.Rule{Action: cut.action, Match: func(message []byte) bool { return !housekeeping(message) }})
				require.Contains(t, outcomes, rolledBack)
				if cut.action == cutproxy.CutAfter {
					require.Equal(t, committed, outcomes[len(outcomes)-1], "a transfer that lost only its last reply")
				}
			})
		}
		l.stop(t)
		bypass()
	}
}

// A dead client's XA PREPARE or XA COMMIT is still in the network when the next run recovers.
func (m mixed) voteAfterRecovery(t *testing.T) {
	proxy, bypass := m.proxy(t, m.maria)
	c := m.start(t)
	bypass()
	c.warmUp(t)
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, OnFire: proxy.Refuse, Match: func(message []byte) bool {
		return bytes.Contains(message, []byte("xa end"))
	}})
	tr := m.next()
	c.send(t, order{Transfer: &tr})
	await(t, "the vote is held", trap.HasFired)
	c.kill(t)
	m.expect(tr, rolledBack)

	l := m.open(t)
	l.audit(t)
	deliver(t, trap)
	l.audit(t)
	l.commit(t, m.next())
}

func (m mixed) killMariaDB(t *testing.T) {
	maria := m.witnesses[m.maria].(mariaWitness)
	restart := func(p step.Step) {
		maria.server.Kill()
		require.NoError(t, maria.server.Start(t.Context()))
		if m.maria == 1 && p != step.Published {
			require.Len(t, maria.prepared(t), 1, "the branch is still prepared")
		}
	}
	l := m.open(t)
	for _, p := range []step.Step{step.Prepared, step.Decided, step.Published} {
		want := committed
		if m.maria == 0 && p == step.Prepared {
			want = rolledBack // it has lost the branch that was to decide
		}
		requireOutcome(t, l.tryWith(t, m.next(), first(p), func() { restart(p) }), want)
		l.audit(t)
	}
	l.stop(t)

	// Both die.
	m.start(t).crashAt(t, m.top, first(step.Decided), m.next())
	restart(step.Decided)
	m.restart(t)
}

// raceReaders takes each account's balance for its version, and raises it in both databases. That puts the
// books out, so it comes last.
func (m mixed) raceReaders(t *testing.T) {
	m.GuardWait = patience // these readers wait for healthy commits, which may be slow
	l := m.open(t)
	offsets := [2]map[int64]int64{m.witnesses[0].balances(t), m.witnesses[1].balances(t)}
	// Even rows come from one database, and odd rows from the other. The two do not commit in one instant,
	// so a load can be compared only with the database that it read.
	load := func(ctx context.Context, id int64) (int64, error) {
		balance, err := l.tellers[id%2].balance(ctx, id)
		return balance - offsets[id%2][id], err
	}
	versions, err := cache.Create(l.caches, "raced", cache.Config[int64, int64]{
		MaxEntries: racecheck.Capacity, Durable: true, AutoCommit: true, Loader: load,
	})
	require.NoError(t, err)
	counts, err := racecheck.Run(t.Context(), racecheck.Subject{
		Select: func(ctx context.Context) (rows []int64, err error) {
			for id := range int64(racecheck.Rows) {
				version, failure := load(ctx, id)
				rows, err = append(rows, version), errors.Join(err, failure)
			}
			return rows, err
		},
		Read: func(ctx context.Context, id int64) (int64, error) {
			version, _, err := versions.Get(ctx, id)
			return version, err
		},
		Write: func(ctx context.Context, id int64, remove bool) error {
			return l.tm.Run(ctx, func(ctx context.Context) (err error) {
				var balance int64
				for _, teller := range l.tellers {
					if balance, err = teller.post(ctx, leg{Account: id, Amount: 1}); err != nil {
						return err
					}
				}
				if remove {
					_, err = versions.Remove(ctx, id)
					return err
				}
				return versions.Put(ctx, id, balance-offsets[1][id])
			})
		},
	}, func(counts racecheck.Counts) bool { return counts.Writes >= 300 && counts.Reads >= 2000 })
	require.NoError(t, err)
	require.Zero(t, counts.Stale, "stale reads of %d", counts.Reads)
	require.Zero(t, counts.Ahead, "reads ahead of a database, of %d", counts.Reads)
}
