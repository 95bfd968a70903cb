//go:build unix

package crash

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// restart opens a service, audits it once it has recovered, and stops it.
func (b *bank) restart(t *testing.T) {
	t.Helper()
	l := b.open(t)
	l.audit(t)
	l.stop(t)
}

func (l *local) awaitRecovery(t *testing.T) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, l.tm.Recovery().Wait(ctx))
	require.Empty(t, l.tm.Recovery().Report().Heuristics)
}

// audit waits for recovery, and then checks every promise. No transfer may be running.
func (l *local) audit(t *testing.T) {
	t.Helper()
	l.awaitRecovery(t)
	require.Empty(t, l.bank.prepared(t), "prepared transactions")
	books := l.bank.auditDatabases(t)
	l.auditCache(t, books)
}

// books are what the databases hold.
type books struct {
	balances map[int64]int64
	legs     map[int64]int // how many, by transfer
	touched  map[int64]bool
}

func (b *bank) auditDatabases(t *testing.T) books {
	t.Helper()
	found := books{balances: map[int64]int64{}, legs: map[int64]int{}, touched: map[int64]bool{}}
	moved := map[int64]int64{}
	for i, w := range b.witnesses {
		for account, balance := range w.balances(t) {
			if homeOf(account, len(b.witnesses)) == i {
				found.balances[account] = balance
			}
		}
		for _, l := range w.legs(t) {
			found.legs[l.Transfer]++
			found.touched[l.Account] = true
			moved[l.Account] += l.Amount
		}
	}

	var total int64
	for account, balance := range found.balances {
		require.Equal(t, openingBalance+moved[account], balance, "account %d against its legs", account)
		total += balance
	}
	require.EqualValues(t, accounts*openingBalance, total, "money in the bank")
	for id, legs := range found.legs {
		require.Equal(t, 2, legs, "legs of transfer %d", id)
	}
	for id, r := range b.results {
		requireOutcome(t, r, committed, rolledBack, unknown)
		if r.Outcome != unknown {
			require.Equal(t, r.Outcome == committed, found.legs[id] > 0, "presence of transfer %d, which %s %s", id, r.Outcome, r.Error)
		}
	}
	return found
}

func (l *local) auditCache(t *testing.T, books books) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for account, want := range books.balances {
		balance, found, err := l.balances.Get(ctx, account)
		require.NoError(t, err)
		require.Equal(t, books.touched[account] || !l.bank.Durable, found, "presence of account %d in the cache", account)
		if found {
			require.Equal(t, want, balance, "account %d in the cache", account)
		}
	}
	for id := int64(1); id <= l.bank.lastID; id++ {
		receipt, found, err := l.receipts.Get(ctx, id)
		require.NoError(t, err)
		if found || l.bank.Durable {
			require.Equal(t, books.legs[id] > 0, found, "presence of receipt %d in the cache", id)
			require.Equal(t, found, strings.HasPrefix(receipt, receiptFor(id)), "text of receipt %d", id)
		}
	}
}
