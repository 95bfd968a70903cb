//go:build unix

package crash

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
)

func TestDatabaseRestoredFromABackup(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"service-stopped", "service-running"} {
		t.Run(when, func(t *testing.T) {
			t.Parallel()
			server := startServer(t)
			forEachOn(t, server, []topology{autoDurable, twoPhaseDurable}, func(t *testing.T, _ topology, b *bank) {
				l := b.open(t)
				l.commit(t, b.next())
				l.stop(t)
				backup, err := server.Backup(t.Context())
				require.NoError(t, err)

				l = b.open(t)
				lost := b.next()
				l.commit(t, lost)
				if when == "service-stopped" {
					l.stop(t)
					require.NoError(t, server.Restore(t.Context(), backup))
					l = b.open(t)
				} else {
					require.NoError(t, server.Restore(t.Context(), backup))
					await(t, "the service notices", func() bool { // it empties its caches one after another
						_, _, balanceErr := l.balances.Get(t.Context(), lost.From)
						_, _, receiptErr := l.receipts.Get(t.Context(), lost.ID)
						return balanceErr != nil && receiptErr != nil
					})
				}
				b.expect(lost, rolledBack)
				l.requireRefused(t, lost)
				l.stop(t)

				l = b.open(t) // a restart does not forget
				l.requireRefused(t, lost)
				l.stop(t)

				b.DropLostEntries = true
				l = b.open(t)
				l.requireDropped(t, lost)
				l.stop(t)

				b.DropLostEntries = false // the cache is sound again, and stays so
				l = b.open(t)
				tr := b.next()
				l.commit(t, tr)
				l.stop(t)
				balance, _, err := b.open(t).balances.Get(t.Context(), tr.From)
				require.NoError(t, err)
				require.Equal(t, b.auditDatabases(t).balances[tr.From], balance)
			})
		})
	}
}

func (l *local) requireRefused(t *testing.T, lost transfer) {
	t.Helper()
	_, _, err := l.balances.Get(t.Context(), lost.From)
	require.ErrorIs(t, err, xa.ErrInDoubt)
	require.ErrorContains(t, err, `database "db0" was restored from a backup`)
	require.ErrorContains(t, err, "DropLostEntries")
	_, _, err = l.receipts.Get(t.Context(), lost.ID)
	require.ErrorIs(t, err, xa.ErrInDoubt)
}

func (l *local) requireDropped(t *testing.T, lost transfer) {
	t.Helper()
	_, found, err := l.balances.Get(t.Context(), lost.From)
	require.NoError(t, err)
	require.False(t, found, "the lost balance")
	_, found, err = l.receipts.Get(t.Context(), lost.ID)
	require.NoError(t, err)
	require.False(t, found, "the lost receipt")
}
