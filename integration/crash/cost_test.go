//go:build unix

package crash

import (
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
)

// countLogSyncs counts the forced writes of later services' logs. Those of the log's seal follow a timer, and not the commits.
func (b *bank) countLogSyncs() *atomic.Int64 {
	syncs := new(atomic.Int64)
	b.logFS = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) && filepath.Base(op.Path) != "LOGSEAL" {
			syncs.Add(1)
		}
		return nil
	}))
	return syncs
}

func TestForcedWritesToTheLog(t *testing.T) {
	t.Parallel()
	cases := []struct {
		name      string
		top       topology
		padding   int
		perCommit int
	}{
		{"auto", autoDurable, 0, 0},
		{"auto-two-databases", autoTwoDatabases, 0, 0},
		{"auto-large-write-set", autoDurable, largePadding, 1},
		{"auto-values-out", autoValuesOut, 0, 1},
		{"two-phase", twoPhaseDurable, 0, 1},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			const commits = 16
			b := newBank(t, c.top)
			syncs := b.countLogSyncs()
			l := b.open(t)
			syncs.Store(0)
			l.commitAll(t, load{Workers: 1, Count: commits, Padding: c.padding})
			counted := int(syncs.Load())
			_, trims := l.wire.take()
			require.GreaterOrEqual(t, counted, commits*c.perCommit)
			// A clean-up syncs once, and one may be under way in each database. So may a flush of large sets.
			require.LessOrEqual(t, counted, commits*c.perCommit+trims+len(b.Databases)+commits*c.padding/(256<<10))
		})
	}
}

func TestAutoOnAStockServer(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, nil)

	t.Run("one-forced-write", func(t *testing.T) {
		const commits = 100
		b := newBankOn(t, server, autoDurable)
		db := b.postgres()
		require.Zero(t, db.number(t, `select current_setting('max_prepared_transactions')::int8`))
		b.restart(t)
		before := db.walSyncs(t)
		l := b.open(t)
		l.commitAll(t, load{Workers: 1, Count: commits})
		l.audit(t)
		l.stop(t)
		syncs := db.walSyncs(t) - before
		t.Logf("%d WAL syncs for %d commits", syncs, commits)
		// The margin is for the clean-up and the WAL writer, which run on timers.
		require.InDelta(t, commits, syncs, commits/2)
	})

	t.Run("round-trips", func(t *testing.T) {
		b := newBankOn(t, server, autoDurable)
		proxy, _ := b.proxy(t, 0)
		l := b.open(t)
		ours := medianRoundTrips(proxy, func() { l.commit(t, b.next()) })
		plain := medianRoundTrips(proxy, func() {
			require.NoError(t, pgx.BeginFunc(t.Context(), l.postgres().pool, func(tx pgx.Tx) (err error) {
				for _, leg := range b.next().legs() {
					var balance int64
					if err == nil {
						err = tx.QueryRow(t.Context(), postSQL, leg.Transfer, leg.Account, leg.Amount).Scan(&balance)
					}
				}
				return err
			}))
		})
		t.Logf("%d round trips, against %d", ours, plain)
		require.Positive(t, ours)
		require.LessOrEqual(t, ours, plain)
	})

	t.Run("two-phase-names-the-setting", func(t *testing.T) {
		b := newBankOn(t, server, twoPhaseDurable)
		l := b.open(t)
		r := l.try(t, b.next())
		requireOutcome(t, r, rolledBack)
		require.Contains(t, r.Error, "max_prepared_transactions")
		l.audit(t)
	})
}

// walSyncs returns the server's count, to which a session adds its own at the latest when it ends.
func (w postgresWitness) walSyncs(t *testing.T) int64 {
	await(t, "the service's sessions are gone", func() bool { return w.number(t, `select count(*)`+serviceSessions) == 0 })
	switch version := w.number(t, `select current_setting('server_version_num')::int8`); {
	case version < 14_00_00:
		t.Skip("PostgreSQL counts its WAL syncs only from 14")
	case version >= 18_00_00:
		return w.number(t, `select sum(fsyncs)::int8 from pg_stat_io where object = 'wal'`)
	}
	return w.number(t, `select wal_sync from pg_stat_wal`)
}

// medianRoundTrips leaves out what only some transactions meet: a new connection, or a clean-up.
func medianRoundTrips(proxy *cutproxy.Proxy, transact func()) int64 {
	counts := make([]int64, 21)
	for i := range counts {
		before := proxy.RoundTrips()
		transact()
		counts[i] = proxy.RoundTrips() - before
	}
	slices.Sort(counts)
	return counts[len(counts)/2]
}
