//go:build unix

package crash

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
)

// largePadding makes a write set too large for a commit record.
const largePadding = 80 << 10

func TestProcessesCreateTheTablesAtOnce(t *testing.T) {
	t.Parallel()
	server := startServer(t)
	b := newBankOn(t, server, autoVolatile)
	children := make([]*child, accounts/2)
	for i := range children {
		children[i] = b.spawn(t)
	}
	// While the catalog is locked no table can be made, so all of them find the tables missing.
	db := b.postgres()
	barrier, err := db.pool.Begin(t.Context())
	require.NoError(t, err)
	defer barrier.Rollback(t.Context())
	_, err = barrier.Exec(t.Context(), `lock table pg_class in share mode`)
	require.NoError(t, err)
	for _, c := range children {
		b.LogDir = t.TempDir()
		c.send(t, order{Open: &b.deployment})
	}
	await(t, "all are creating the tables", func() bool {
		return db.number(t, `select count(*)`+serviceSessions+` and wait_event_type = 'Lock'`) == int64(len(children))
	})
	require.NoError(t, barrier.Rollback(t.Context()))

	for i, c := range children {
		require.Zero(t, c.receive(t))
		requireOutcome(t, c.try(t, b.between(int64(2*i), int64(2*i+1))), committed)
	}
	require.NotContains(t, server.Log(), "ERROR")
	require.EqualValues(t, len(children), db.number(t, `select count(*) from xacache_watermarks`))
	b.auditDatabases(t)
}

func TestTheTableDoesNotBloat(t *testing.T) {
	t.Parallel()
	const rounds, perRound, padding = 8, 80, 56 << 10
	// Its own server, because any other test's open transaction would hold vacuum back.
	b := newBankOn(t, startServer(t), autoDurable)
	l := b.open(t)
	var largest int64
	for range rounds {
		l.commitAll(t, load{Workers: 4, Count: perRound, Padding: padding})
		largest = max(largest, b.postgres().number(t, `select pg_total_relation_size('xacache_commits')`))
		await(t, "the records are deleted", func() bool { return b.records(t) == 0 })
	}
	t.Logf("at most %d KiB, after %d KiB of records", largest>>10, rounds*perRound*padding>>10)
	require.Greater(t, largest, int64(padding), "the write sets ride in the records")
	require.Less(t, largest, int64(rounds/2*perRound*padding))
}

func TestWhereTheWriteSetGoes(t *testing.T) {
	t.Parallel()
	cases := []struct {
		name     string
		top      topology
		padding  int
		inRecord bool
	}{
		{"small", autoDurable, 0, true},
		{"large", autoDurable, largePadding, false},
		{"values-out", autoValuesOut, 0, false},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			b := newBank(t, c.top)
			padded := func() transfer {
				tr := b.next()
				tr.Padding = c.padding
				return tr
			}
			b.start(t).crashAt(t, c.top, first(step.Prepared), padded())
			tr := padded()
			b.start(t).crashAt(t, c.top, first(step.Decided), tr)
			require.EqualValues(t, 1, b.records(t))
			holding := b.postgres().number(t, fmt.Sprintf(`select count(*) from xacache_commits where position('%s' in data) > 0`, receiptFor(tr.ID)))
			require.Equal(t, c.inRecord, holding == 1, "the record holds the receipt")

			l := b.open(t)
			l.audit(t)
			receipt, _, err := l.receipts.Get(t.Context(), tr.ID)
			require.NoError(t, err)
			require.Equal(t, c.padding, strings.Count(receipt, "x"))
		})
	}
}

func TestReadOnlyBranchWritesNoRecord(t *testing.T) {
	forEach(t, []topology{autoDurable, twoPhaseDurable}, func(t *testing.T, top topology) {
		b := newBank(t, top)
		syncs := b.countLogSyncs()
		l := b.open(t)
		if top.keepsRecords() {
			b.postgres().exec(t, `alter table xacache_commits add constraint no_record check (false)`)
		}
		for _, readOnly := range []bool{false, true} {
			l.wire.take()
			syncs.Store(0)
			require.NoError(t, l.tm.RunWith(t.Context(), txm.Options{ReadOnly: readOnly}, func(ctx context.Context) error {
				balance, err := l.tellerOf(0).balance(ctx, 0)
				if err != nil {
					return err
				}
				return l.balances.Put(ctx, 0, balance)
			}))
			steps, _ := l.wire.take()
			require.NotContains(t, steps, step.BranchPrepared)
			require.EqualValues(t, 1, syncs.Load(), "the cache's own write is the only forced one")
		}
		l.stop(t)
		balance, _, err := b.open(t).balances.Get(t.Context(), 0)
		require.NoError(t, err)
		require.EqualValues(t, openingBalance, balance)
	})
}

// What such a manager does run is shown by autoNoLog in every suite.
func TestNoLogRefusesToPrepare(t *testing.T) {
	tops := []topology{
		{name: "two-phase", databases: []databaseConfig{twoPhase}, noLog: true},
		{name: "two-databases", databases: []databaseConfig{auto, auto}, noLog: true},
	}
	forEach(t, tops, func(t *testing.T, top topology) {
		b := newBank(t, top)
		l := b.open(t)
		r := l.try(t, b.next())
		requireOutcome(t, r, rolledBack)
		require.Contains(t, r.Error, "set txm.Config.Log")
		l.audit(t)

		// A sole writer commits in one phase, and needs no log.
		require.NoError(t, l.tm.Run(t.Context(), func(ctx context.Context) error {
			_, err := l.postgres().db.Exec(ctx, `create table written ()`)
			return err
		}))
		b.postgres().exec(t, `select from written`)
		if len(top.databases) > 1 {
			l.commit(t, b.between(0, 1))
			l.commit(t, b.between(accounts-2, accounts-1))
			l.audit(t)
		}
	})
}
