//go:build unix

package crash

import (
	"context"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/recovery"
	"github.com/xacache/xacache/xa"
)

// forEachOn runs a test on each topology in turn, since it stops the server that they share.
func forEachOn(t *testing.T, server *pgserver.Server, tops []topology, test func(*testing.T, topology, *bank)) {
	for _, top := range tops {
		t.Run(top.name, func(t *testing.T) {
			require.NoError(t, server.Start(t.Context()))
			test(t, top, newBankOn(t, server, top))
		})
	}
}

func TestServerStopsBetweenPrepareAndCommit(t *testing.T) {
	t.Parallel()
	server := startServer(t)
	forEachOn(t, server, those(topology.prepares), func(t *testing.T, top topology, b *bank) {
		b.CompletionTimeout = shortCompletion
		l := b.open(t)
		l.awaitRecovery(t)
		l.commit(t, b.next())
		last := first(step.Prepared)
		if top.keepsRecords() {
			last = first(step.Decided) // the decision needs the server
		}

		tr := b.next()
		r := l.tryWith(t, tr, last, func() { require.NoError(t, server.Stop(pgserver.Immediate)) })
		requireOutcome(t, r, committed)
		l.requireWithheld(t, tr)
		pending := l.tm.Recovery().Report().Pending
		require.Len(t, pending, 1)
		require.Equal(t, recovery.Commit, pending[0].Decision)

		require.NoError(t, server.Start(t.Context()))
		l.audit(t)
	})
}

func TestOpenWhileTheServerIsDown(t *testing.T) {
	t.Parallel()
	server := startServer(t)
	tops := []topology{autoDurable, autoVolatile, twoPhaseDurable, twoPhaseVolatile}
	forEachOn(t, server, tops, func(t *testing.T, top topology, b *bank) {
		c := b.start(t)
		c.warmUp(t)
		tr := b.next()
		c.crashAt(t, top, first(step.Decided), tr)
		require.NoError(t, server.Stop(pgserver.Fast))

		l := b.open(t)
		report := l.tm.Recovery().Report()
		require.False(t, report.Settled)
		require.ErrorIs(t, report.Err(), xa.ErrInDoubt)
		require.ErrorContains(t, report.Err(), `resource "db0"`)
		if top.durable {
			l.requireWithheld(t, tr)
		}

		require.NoError(t, server.Start(t.Context()))
		l.audit(t)
		l.commit(t, b.next())
	})
}

func TestServerStopsUnderLoad(t *testing.T) {
	t.Parallel()
	server := startServer(t)
	forEachOn(t, server, topologies, func(t *testing.T, _ topology, b *bank) {
		random := newRandom(t)
		b.CompletionTimeout = shortCompletion
		l := b.open(t)
		stop := l.runInBackground(t, load{Workers: 6, FirstID: 1, Seed: random.Uint64()})
		awaitCommits := func() {
			target := b.count(committed) + 10 + random.IntN(40)
			await(t, "transfers commit", func() bool { return b.count(committed) >= target })
		}
		awaitCommits()
		require.NoError(t, server.Restart(t.Context(), pgserver.Immediate))
		awaitCommits()
		stop()
		require.Less(t, b.count(committed), len(b.results), "the stop fails some transfer")
		l.audit(t)
	})
}

func (l *local) runInBackground(t *testing.T, work load) (stop func()) {
	stopping := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() { l.run(t.Context(), work, stopping, l.bank.note) })
	stop = sync.OnceFunc(func() {
		close(stopping)
		running.Wait()
	})
	t.Cleanup(stop)
	return stop
}

// An asynchronous commit waits in the server's memory for the WAL writer, which here is slow to come.
func TestAsynchronousCommitCannotLeaveTheCacheAhead(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{
		"synchronous_commit": "off", "wal_writer_delay": "10s", "max_prepared_transactions": "10", "fsync": "off",
	})
	forEachOn(t, server, []topology{autoDurable, autoNoLog, twoPhaseDurable}, func(t *testing.T, _ topology, b *bank) {
		l := b.open(t)
		for _, lastStatement := range []string{`select 1`, `set local synchronous_commit = off`} {
			l.reconnect()
			for range 3 {
				tr := b.next()
				require.NoError(t, l.tm.Run(t.Context(), func(ctx context.Context) error {
					if err := l.work(ctx, tr); err != nil {
						return err
					}
					_, err := l.postgres().db.Exec(ctx, lastStatement)
					return err
				}))
				b.expect(tr, committed)
			}
			require.NoError(t, server.Restart(t.Context(), pgserver.Immediate))
			l.reconnect()
			l.audit(t)
		}
	})
}
