//go:build unix

package crash

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/xa"
)

// A delay kills a process whose PREPARE or COMMIT is under way in the first database. That takes effect
// when land is called, unless its session has been ended.
type delay func(t *testing.T, b *bank, tr transfer) (land func())

var delays = map[string]delay{"in-the-network": delayInNetwork, "in-a-trigger": delayInTrigger}

func delayInNetwork(t *testing.T, b *bank, tr transfer) (land func()) {
	proxy, bypass := b.proxy(t, 0)
	defer bypass()
	c := b.start(t)
	c.warmUp(t)
	// The outage keeps the process from fencing its own session before it dies.
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: isVote, OnFire: proxy.Refuse})
	c.send(t, order{Transfer: &tr})
	await(t, "the vote is held", trap.HasFired)
	c.kill(t)
	return func() { deliver(t, trap) }
}

func delayInTrigger(t *testing.T, b *bank, tr transfer) (land func()) {
	const inTrigger = `select count(*)` + serviceSessions + ` and state = 'active'
		and (query = 'commit' or query like '%prepare transaction%')`
	db := b.postgres()
	c := b.start(t)
	c.warmUp(t)
	db.exec(t, `create table if not exists barrier ();
		create or replace function pass_barrier() returns trigger language plpgsql as 'begin perform from barrier; return null; end';
		drop trigger if exists slow on leg;
		create constraint trigger slow after insert on leg initially deferred for each row execute function pass_barrier()`)
	barrier, err := db.pool.Begin(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { barrier.Rollback(t.Context()) })
	_, err = barrier.Exec(t.Context(), `lock table barrier`)
	require.NoError(t, err)

	c.send(t, order{Transfer: &tr})
	await(t, "the vote waits in the trigger", func() bool { return db.number(t, inTrigger+` and wait_event_type = 'Lock'`) == 1 })
	c.kill(t)
	return func() {
		require.NoError(t, barrier.Rollback(t.Context()))
		await(t, "the vote is over", func() bool { return db.number(t, inTrigger) == 0 })
	}
}

func forEachDelay(t *testing.T, test func(*testing.T, delay)) {
	for name, d := range delays {
		inTurn(t, name, func(t *testing.T) { test(t, d) })
	}
}

func hasLog(top topology) bool { return !top.noLog }

// Recovery finds no trace of the transfer, and must make sure that there never will be one.
func TestVoteThatWouldLandAfterRecovery(t *testing.T) {
	forEach(t, those(hasLog), func(t *testing.T, top topology) {
		b := newBank(t, top)
		forEachDelay(t, func(t *testing.T, delay delay) {
			tr := b.next()
			land := delay(t, b, tr)
			b.expect(tr, rolledBack)
			l := b.open(t)
			l.audit(t)
			land()
			l.audit(t)
			l.commit(t, b.next())
		})
	})
}

func TestVoteThatLandsBeforeRecovery(t *testing.T) {
	forEach(t, []topology{autoDurable, autoTwoDatabases, twoPhaseDurable}, func(t *testing.T, top topology) {
		b := newBank(t, top)
		forEachDelay(t, func(t *testing.T, delay delay) {
			tr := b.next()
			delay(t, b, tr)()
			if top.keepsRecords() {
				b.expect(tr, committed)
			} else {
				require.Len(t, b.prepared(t), 1)
				b.expect(tr, rolledBack)
			}
			b.restart(t)
		})
	})
}

// The session could be a live replica's, so it is waited for, and meanwhile the old row is not kept.
func TestCommitThatLandsAfterAStartWithNoLog(t *testing.T) {
	t.Parallel()
	b := newBank(t, autoNoLog)
	forEachDelay(t, func(t *testing.T, delay delay) {
		tr := b.next()
		b.CompletionTimeout = patience
		land := delay(t, b, tr)
		b.CompletionTimeout = shortCompletion
		l := b.open(t)
		await(t, "recovery names the session", func() bool {
			report := l.tm.Recovery().Report()
			require.False(t, report.Settled)
			require.ErrorIs(t, report.Err(), xa.ErrInDoubt)
			return strings.Contains(report.Err().Error(), "could still commit")
		})
		l.auditCache(t, b.auditDatabases(t))

		land()
		b.expect(tr, committed)
		l.auditCache(t, b.auditDatabases(t))
		l.audit(t)

		// From now on loads are kept, so a write that bypasses the library goes unseen.
		kept := b.postgres().balances(t)[2]
		b.postgres().exec(t, `update account set balance = -balance where id = 2`)
		balance, _, err := l.balances.Get(t.Context(), 2)
		require.NoError(t, err)
		require.Equal(t, kept, balance)
		b.postgres().exec(t, `update account set balance = -balance where id = 2`)
	})
}
