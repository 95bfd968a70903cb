package postgres_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func (f *fixture) proxied() (*fixture, *cutproxy.Proxy) {
	proxy, dsn := pgtest.Proxy(f.T, f.dsn)
	return f.via(f.T, dsn, postgres.Config{}), proxy
}

func TestLateCommitOrPrepareIsFenced(t *testing.T) {
	base := newFixture(t)
	fences := map[string]func(*manual) error{
		"none":  func(*manual) error { return nil },
		"Fence": func(m *manual) error { return base.extra.Fence(m.ctx, m.xid) },
		"FenceEarlierRuns": func(m *manual) error {
			return base.extra.FenceEarlierRuns(m.ctx, txid.Run{Node: thisRun.Node, Number: thisRun.Number + 1})
		},
		"Rollback": func(m *manual) error {
			if err := base.db.Rollback(m.ctx, m.xid); xa.CodeOf(err) != xa.UnknownXid {
				return err
			}
			return nil
		},
	}
	for voteName, vote := range votes {
		for fenceName, fence := range fences {
			f, proxy := base.proxied()
			require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
			m := f.credited()
			last := "commit\x00"
			if voteName == "Prepare" {
				last = "prepare transaction"
			}
			trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: cutproxy.Contains(last), OnFire: proxy.Refuse})
			require.Equal(t, xa.Unavailable, xa.CodeOf(vote(m)))
			require.NoError(t, fence(m))
			_, _ = trap.Deliver(t.Context()) // it fails if the session is gone; the data decides

			landed := f.balance(1) + f.prepared()
			assert.Equal(t, fenceName == "none", landed == 1, "%s, then %s", voteName, fenceName)
			if f.prepared() > 0 {
				require.NoError(t, base.db.Rollback(m.ctx, m.xid))
			}
			f.admin("update account set balance = 0")
		}
	}
}

func TestLostReplies(t *testing.T) {
	f, proxy := newFixture(t).proxied()
	m := f.credited()
	proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: cutproxy.Contains("prepare transaction")})
	require.Equal(t, xa.Unavailable, xa.CodeOf(votes["Prepare"](m)))
	require.Equal(t, 1, f.prepared())
	require.NoError(t, m.rollback())
	require.Zero(t, f.prepared())

	m = f.credited().prepare()
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: cutproxy.Contains("commit prepared")})
	require.NoError(t, f.db.Commit(m.ctx, m.xid, false))
	assert.True(t, trap.HasFired())
	assert.Equal(t, 1, f.balance(1))
}

func TestRollbackFreesTheLocksOfASessionThatItCannotReach(t *testing.T) {
	f, proxy := newFixture(t).proxied()
	m := f.credited()
	proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: cutproxy.Contains("rollback")})
	require.NoError(t, m.rollback())
	f.requireUnlocked(1)
}

func TestFenceSparesEveryoneElse(t *testing.T) {
	f, elsewhere := newFixture(t), newFixture(t)
	earlier := txid.Run{Node: thisRun.Node, Number: thisRun.Number - 1}
	var spared []*manual
	for in, runs := range map[*fixture][]txid.Run{f: {thisRun, {Node: 1, Number: earlier.Number}}, elsewhere: {earlier}} {
		for _, run := range runs {
			m := in.startIn(run, sql.TxOptions{})
			in.exec(m.ctx, "select 1")
			spared = append(spared, m)
		}
	}
	prepared := f.startIn(earlier, sql.TxOptions{})
	f.exec(prepared.ctx, credit, 1, 1)
	prepared.end().prepare()

	require.NoError(t, f.extra.FenceEarlierRuns(t.Context(), thisRun))
	require.NoError(t, f.extra.Fence(t.Context(), newXid(thisRun)))
	require.NoError(t, f.extra.Fence(t.Context(), prepared.xid))
	for _, m := range spared {
		assert.NoError(t, m.end().commit())
	}
	assert.Equal(t, 1, f.prepared())
}

func TestAnonymousRunWaitsForThoseItFindsAtFirst(t *testing.T) {
	base := newFixture(t)
	f, proxy := base.proxied()
	replica := txid.Run{Node: thisRun.Node, Number: 1, Anonymous: true}
	starting := txid.Run{Node: thisRun.Node, Number: 2, Anonymous: true}
	found := base.startIn(replica, sql.TxOptions{})
	base.exec(found.ctx, credit, 1, 1)
	require.ErrorIs(t, f.extra.FenceEarlierRuns(brief(t, t.Context()), starting), context.DeadlineExceeded)

	polling := make(chan struct{}, 1)
	proxy.Arm(cutproxy.Rule{Match: func(message []byte) bool {
		if len(polling) == 0 && cutproxy.Contains("virtualtransaction in")(message) {
			polling <- struct{}{}
		}
		return false
	}})
	fencing := inBackground(func() error { return f.extra.FenceEarlierRuns(t.Context(), starting) })
	<-polling
	later := base.startIn(replica, sql.TxOptions{})
	base.exec(later.ctx, credit, 2, 1)
	require.NoError(t, found.end().commit())
	require.NoError(t, f.await(fencing))
	require.NoError(t, later.end().commit())
}

func TestFenceLockIsHeldAtTheCommitWhateverCameFirst(t *testing.T) {
	base := newFixture(t)
	for name, work := range map[string]func(f *fixture, m *manual){
		"only a preamble": func(f *fixture, m *manual) { f.exec(m.ctx, "notify news") },
		"a savepoint first": func(f *fixture, m *manual) {
			require.NoError(t, f.db.Savepoint(m.ctx, m.xid, 1))
			f.exec(m.ctx, credit, 1, 1)
			require.NoError(t, f.db.RollbackToSavepoint(m.ctx, m.xid, 1))
		},
		"a preamble in a savepoint": func(f *fixture, m *manual) {
			require.NoError(t, f.db.Savepoint(m.ctx, m.xid, 1))
			f.exec(m.ctx, "lock account in access share mode")
			f.exec(m.ctx, credit, 1, 1)
			require.NoError(t, f.db.RollbackToSavepoint(m.ctx, m.xid, 1))
		},
	} {
		f, proxy := base.proxied()
		m := f.start()
		work(f, m)
		proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: cutproxy.Contains("commit\x00"), OnFire: proxy.Refuse})
		require.Error(t, m.end().commit())
		assert.Equal(t, 1, f.fenceLocks(), name)
		require.NoError(t, base.extra.Fence(t.Context(), m.xid))
	}
}
