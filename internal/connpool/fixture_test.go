package connpool_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
)

const poolSize = 4

// network is a server and the way to it, on synctest's clock. The suites in integration/crash have real ones.
type network struct {
	monitor *connpool.Monitor
	pool    *connpool.Pool[*conn]

	mu        sync.Mutex
	passage   chan struct{} // closed unless the network is silent
	open      map[*conn]bool
	standby   bool // where new connections lead
	loginTime time.Duration
	logins    int
	resets    int
}

type conn struct {
	network   *network
	standby   bool
	forgotten bool
}

func onNetwork(t *testing.T, source connpool.Source[*conn], test func(*testing.T, *network)) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{passage: make(chan struct{}), open: map[*conn]bool{}}
		close(n.passage)
		source.Connect = n.connect
		n.monitor = connpool.NewMonitor(t.Context(), source)
		n.pool = connpool.New(n.monitor, source, poolSize)
		n.monitor.OnLoss(func() { n.with(func() { n.resets++ }) })
		test(t, n)

		began := time.Now()
		n.pool.Close()
		n.monitor.Close()
		synctest.Wait()
		assert.Zero(t, time.Since(began), "the time that closing takes")
		assert.Zero(t, n.connections(), "connections left open")
	})
}

func (n *network) with(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

func (n *network) connections() (count int) {
	n.with(func() { count = len(n.open) })
	return count
}

func (n *network) goSilent() { n.with(func() { n.passage = make(chan struct{}) }) }

func (n *network) resume() { n.with(func() { close(n.passage) }) }

// forget silences the present connections and logins for good.
func (n *network) forget() {
	n.with(func() {
		for c := range n.open {
			c.forgotten = true
		}
	})
}

func (n *network) connect(ctx context.Context) (*conn, error) {
	c := &conn{network: n}
	var takes time.Duration
	n.with(func() { n.open[c], c.standby, takes, n.logins = true, n.standby, n.loginTime, n.logins+1 })
	select {
	case <-time.After(takes):
	case <-ctx.Done():
	}
	if _, err := c.Check(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *conn) BehindPooler(context.Context, time.Time) (bool, error) { return false, nil }

func (c *conn) Check(ctx context.Context) (primary bool, err error) {
	var passage chan struct{}
	var forgotten bool
	c.network.with(func() { passage = c.network.passage })
	select {
	case <-passage:
	case <-ctx.Done():
	}
	if c.network.with(func() { primary, forgotten = !c.standby, c.forgotten }); forgotten {
		<-ctx.Done()
	}
	return primary, ctx.Err()
}

func (c *conn) Close() { c.network.with(func() { delete(c.network.open, c) }) }

// use takes a connection and gives it back.
func (n *network) use(t *testing.T) *conn {
	t.Helper()
	lease, err := n.pool.Acquire(t.Context())
	require.NoError(t, err)
	lease.Release(true)
	return lease.Conn
}

// begin starts a call that runs until the test ends. The channel gives the time of its interruption.
func (n *network) begin() (*connpool.Call, <-chan time.Time) {
	call, interrupted := new(connpool.Call), make(chan time.Time, 1)
	n.monitor.Begin(call, func() { interrupted <- time.Now() })
	n.monitor.Answered(call)
	return call, interrupted
}
