package cutproxy_test

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
)

func TestCutBeforeFiresOnceAndTheServerSeesNothing(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.CutBefore, Match: cutproxy.Contains("COMMIT")})
	c := dial(t, proxy)
	c.requireEcho(t, "BEGIN")
	require.False(t, trap.HasFired())

	c.requireCut(t, "COMMIT")
	assert.True(t, trap.HasFired())
	assert.Equal(t, []string{"BEGIN", closed}, []string{server.next(t), server.next(t)})
	dial(t, proxy).requireEcho(t, "COMMIT")
}

func TestCutAfterWaitsForAllOfALargeMessage(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: cutproxy.Contains("INSERT")})
	dial(t, proxy).requireCut(t, "INSERT\n"+strings.Repeat("x", 1<<20)+"\nCOMMIT")

	require.Len(t, server.events, 4, "the client was cut before the server was done")
	assert.Equal(t, "INSERT", server.next(t))
	assert.Len(t, server.next(t), 1<<20)
	assert.Equal(t, "COMMIT", server.next(t))
}

func TestHeldMessageOutlastsAnOutage(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, OnFire: proxy.Refuse})
	dial(t, proxy).requireCut(t, "COMMIT")
	dial(t, proxy).requireCut(t, "is anyone there?")
	proxy.BlackHole()
	require.Empty(t, server.events)

	reply, err := trap.Deliver(t.Context())
	require.NoError(t, err)
	assert.Equal(t, "COMMIT\n", string(reply))
}

func TestDeliverReportsWhatItCannotDo(t *testing.T) {
	_, proxy := startEcho(t, cutproxy.Options{})
	held := proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold})
	dial(t, proxy).requireCut(t, "COMMIT")
	proxy.Close()
	_, err := held.Deliver(t.Context())
	assert.ErrorIs(t, err, cutproxy.ErrServerGone)

	_, err = proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter}).Deliver(t.Context())
	assert.ErrorContains(t, err, "not Hold")
}

func TestSkipAndDisarm(t *testing.T) {
	_, proxy := startEcho(t, cutproxy.Options{})
	proxy.Arm(cutproxy.Rule{}).Disarm()
	proxy.Arm(cutproxy.Rule{Match: cutproxy.Contains("COMMIT"), Skip: 1})
	c := dial(t, proxy)
	c.requireEcho(t, "BEGIN")
	c.requireEcho(t, "COMMIT")
	c.requireCut(t, "COMMIT")
}

func TestActionsOnAPostgresCommit(t *testing.T) {
	direct := pgtest.Database(t)
	observer := pgtest.Pool(t, direct, 1)
	_, err := observer.Exec(t.Context(), "create table t (name text)")
	require.NoError(t, err)

	// commit inserts a row through a proxy that applies action to the COMMIT.
	commit := func(t *testing.T, dsn string, action cutproxy.Action) *cutproxy.Trap {
		proxy, viaProxy := pgtest.Proxy(t, dsn)
		trap := proxy.Arm(cutproxy.Rule{Action: action, Match: cutproxy.Contains("commit"), OnFire: proxy.Refuse})
		require.Error(t, pgx.BeginFunc(t.Context(), pgtest.Pool(t, viaProxy, 1), func(tx pgx.Tx) error {
			_, err := tx.Exec(t.Context(), "insert into t values ($1)", t.Name())
			return err
		}))
		require.True(t, trap.HasFired())
		return trap
	}
	committed := func(t *testing.T) (found bool) {
		require.NoError(t, observer.QueryRow(t.Context(), "select exists (select from t where name = $1)", t.Name()).Scan(&found))
		return found
	}

	for route, dsn := range map[string]string{"direct": direct, "bouncer": pgtest.Bouncer(t, direct, 1)} {
		t.Run(route+"/CutBefore", func(t *testing.T) {
			commit(t, dsn, cutproxy.CutBefore)
			assert.False(t, committed(t))
		})
		t.Run(route+"/CutAfter", func(t *testing.T) {
			commit(t, dsn, cutproxy.CutAfter)
			assert.True(t, committed(t))
		})
		t.Run(route+"/Hold", func(t *testing.T) {
			trap := commit(t, dsn, cutproxy.Hold)
			require.False(t, committed(t))
			_, err := trap.Deliver(t.Context())
			require.NoError(t, err)
			assert.True(t, committed(t))
		})
	}
}

func TestTrapsThatBeginABlackHole(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	c := dial(t, proxy)
	requireResumed := func(line string) {
		proxy.Accept()
		reply, err := c.lines.ReadString('\n')
		require.NoError(t, err)
		require.Equal(t, line+"\n", reply)
	}

	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.BlackHoleBefore})
	c.requireSilent(t, "stalled")
	<-trap.Fired()
	require.Empty(t, server.events)
	requireResumed("stalled")
	require.Equal(t, "stalled", server.next(t))

	proxy.Arm(cutproxy.Rule{Action: cutproxy.BlackHoleAfter})
	c.requireSilent(t, "delivered")
	require.Equal(t, "delivered", server.next(t))
	requireResumed("delivered")
}
