package space_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// behindProxy returns two replicas, of which the first reaches the server through the proxy.
func behindProxy(t *testing.T) (proxy *cutproxy.Proxy, here, there replica) {
	t.Parallel()
	direct := pgtest.Database(t)
	proxy, dsn := pgtest.Proxy(t, direct)
	pool := pgtest.Pool(t, dsn, 4)
	t.Cleanup(func() { proxy.Accept(); proxy.CutAll() })
	db, err := postgres.New(connpool.WithInterval(t.Context(), 250*time.Millisecond), pool, postgres.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	for range 4 { // each of the pool's connections is there to be lost
		conn, err := pool.Acquire(t.Context())
		require.NoError(t, err)
		defer conn.Release()
	}
	return proxy, replicaOn(t, db, space.Config{}), replicaOn(t, openDB(t, pgtest.Pool(t, direct, 2), postgres.Config{}), space.Config{})
}

// Each of the takers takes one job in the background.
var takers = map[string]func(r replica) *pending{
	"alone": func(r replica) *pending { return r.start(r.ctx, take, anyJob) },
	"in a transaction": func(r replica) *pending {
		return r.block(func() (id int, err error) {
			err = r.tm.Run(r.ctx, func(ctx context.Context) error {
				taken, err := take(ctx, r.s, anyJob)
				id = taken.ID
				return err
			})
			return id, err
		})
	},
}

func TestWaitersAndListenersResumeThoughNoOldConnectionAnswers(t *testing.T) {
	moments := map[string]cutproxy.Rule{
		"before a poll":   {Action: cutproxy.BlackHoleBefore, Match: cutproxy.Contains("'takable'")},
		"after a fetch":   {Action: cutproxy.BlackHoleAfter, Match: cutproxy.Contains("left join lateral")},
		"before the take": {Action: cutproxy.BlackHoleBefore, Match: cutproxy.Contains("'take'")},
		"after the take":  {Action: cutproxy.BlackHoleAfter, Match: cutproxy.Contains("'take'")},
	}
	for moment, rule := range moments {
		for kind, start := range takers {
			t.Run(moment+", "+kind, func(t *testing.T) {
				proxy, here, there := behindProxy(t)
				in := here.notify(here.ctx, anyJob, onWrite)
				waiting := start(here)
				trap := proxy.Arm(rule)
				if !strings.HasSuffix(moment, "the take") {
					<-trap.Fired()
				}
				there.write(there.ctx, job{ID: 1})
				<-trap.Fired()
				proxy.Forget()
				proxy.Accept()
				assert.Equal(t, 1, waiting.result())
				there.write(there.ctx, job{ID: 2})
				in.expect(1, 2)
				assert.Equal(t, []int{2}, there.jobs())
			})
		}
	}
}

func TestALoneTakeWhoseCommitIsSilencedEndsAndFreesItsEntry(t *testing.T) {
	proxy, here, there := behindProxy(t)
	there.write(there.ctx, job{ID: 1})
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.BlackHoleBefore, Match: cutproxy.Contains("\x0bcommit\x00")})
	ended := make(chan error, 1)
	go func() { _, err := take(here.ctx, here.s, anyJob); ended <- err }()
	<-trap.Fired()
	proxy.Forget()
	proxy.Accept()
	require.ErrorIs(t, <-ended, xa.ErrOutcomeUnknown)
	assert.Equal(t, 1, there.do(there.ctx, take, anyJob))
}

func TestCloseEndsEveryCallInABlackHole(t *testing.T) {
	proxy, here, _ := behindProxy(t)
	here.notify(here.ctx, anyJob, onWrite)
	here.notify(here.ctx, anyJob, space.NotifyOptions{Name: "audit"})
	trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.BlackHoleBefore, Match: cutproxy.Contains("'take'")})
	ended := make(chan error, 2)
	for range 2 {
		go func() { _, err := take(context.WithoutCancel(here.ctx), here.s, anyJob); ended <- err }()
	}
	<-trap.Fired()
	require.NoError(t, here.s.Close())
	for range 2 {
		select {
		case err := <-ended:
			assert.ErrorIs(t, err, space.ErrClosed)
		case <-here.ctx.Done():
			t.Fatal("a take has outlasted Close")
		}
	}
}
