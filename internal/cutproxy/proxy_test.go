package cutproxy_test

import (
	"bufio"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Wrap(m)) }

// closed is the event of an echo server's connection that has ended.
const closed = "(closed)"

// echoServer answers each line with itself, except "quit", at which it hangs up.
type echoServer struct {
	events chan string // each line, and closed
}

func startEcho(t *testing.T, opts cutproxy.Options) (*echoServer, *cutproxy.Proxy) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	server := &echoServer{events: make(chan string, 100)}
	var goroutines sync.WaitGroup
	goroutines.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			goroutines.Go(func() { server.serve(conn) })
		}
	})
	proxy, err := cutproxy.Start(listener.Addr().String(), opts)
	require.NoError(t, err)
	t.Cleanup(func() {
		proxy.Close()
		listener.Close()
		goroutines.Wait()
	})
	return server, proxy
}

func (s *echoServer) serve(conn net.Conn) {
	defer func() {
		s.events <- closed
		conn.Close()
	}()
	lines := bufio.NewReader(conn)
	for {
		line, err := lines.ReadString('\n')
		if err != nil || line == "quit\n" {
			return
		}
		s.events <- strings.TrimSuffix(line, "\n")
		_, _ = io.WriteString(conn, line)
	}
}

func (s *echoServer) next(t *testing.T) string {
	t.Helper()
	select {
	case event := <-s.events:
		return event
	case <-time.After(time.Minute):
		require.FailNow(t, "the server saw nothing more")
		return ""
	}
}

type client struct {
	net.Conn
	lines *bufio.Reader
}

func dial(t *testing.T, proxy *cutproxy.Proxy) *client {
	t.Helper()
	conn, err := net.Dial("tcp", proxy.Addr())
	require.NoError(t, err)
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	t.Cleanup(func() { conn.Close() })
	return &client{Conn: conn, lines: bufio.NewReader(conn)}
}

func (c *client) call(line string) (string, error) {
	if _, err := io.WriteString(c, line+"\n"); err != nil {
		return "", err
	}
	return c.lines.ReadString('\n')
}

func (c *client) requireEcho(t *testing.T, line string) {
	t.Helper()
	reply, err := c.call(line)
	require.NoError(t, err)
	require.Equal(t, line+"\n", reply)
}

func (c *client) requireCut(t *testing.T, line string) {
	t.Helper()
	reply, err := c.call(line)
	require.Error(t, err)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	require.Empty(t, reply)
}

func TestClosesPassBothWays(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	require.NoError(t, dial(t, proxy).Close())
	assert.Equal(t, closed, server.next(t))
	dial(t, proxy).requireCut(t, "quit")
}

func TestRoundTripsCountsTurnsNotWrites(t *testing.T) {
	_, proxy := startEcho(t, cutproxy.Options{})
	first, second := dial(t, proxy), dial(t, proxy)
	first.requireEcho(t, "one")
	first.requireEcho(t, strings.Repeat("many reads", 100_000))
	second.requireEcho(t, "three")
	assert.EqualValues(t, 3, proxy.RoundTrips())
}

func TestDelayAppliesEachWay(t *testing.T) {
	const delay = 50 * time.Millisecond
	_, proxy := startEcho(t, cutproxy.Options{Delay: delay})
	c := dial(t, proxy)
	start := time.Now()
	c.requireEcho(t, "slow")
	assert.GreaterOrEqual(t, time.Since(start), 2*delay)
}

func TestRefuseCutsOldAndNewConnectionsUntilAccept(t *testing.T) {
	_, proxy := startEcho(t, cutproxy.Options{})
	old := dial(t, proxy)
	old.requireEcho(t, "before")

	proxy.Refuse()
	old.requireCut(t, "during")
	dial(t, proxy).requireCut(t, "during")

	proxy.Accept()
	dial(t, proxy).requireEcho(t, "after")
}

func TestBlackHoleStallsBytesAndClosesUntilAccept(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	proxy.BlackHole()
	require.NoError(t, dial(t, proxy).Close())
	c := dial(t, proxy)
	require.NoError(t, c.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
	_, err := c.call("stalled")
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	require.Empty(t, server.events)

	proxy.Accept()
	assert.ElementsMatch(t, []string{closed, "stalled"}, []string{server.next(t), server.next(t)})
}

func TestCutAllLosesWhatABlackHoleStalled(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	c := dial(t, proxy)
	c.requireEcho(t, "before")
	proxy.BlackHole()
	_, err := io.WriteString(c, "lost\n")
	require.NoError(t, err)
	proxy.CutAll()
	proxy.Accept()
	assert.Equal(t, []string{"before", closed}, []string{server.next(t), server.next(t)})
}

// requireSilent sends a line, and checks that neither a reply nor a close comes back.
func (c *client) requireSilent(t *testing.T, line string) {
	t.Helper()
	require.NoError(t, c.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
	_, err := c.call(line)
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	require.NoError(t, c.SetReadDeadline(time.Now().Add(time.Minute)))
}

func TestForgottenConnectionsStaySilentAndOpen(t *testing.T) {
	server, proxy := startEcho(t, cutproxy.Options{})
	old := dial(t, proxy)
	old.requireEcho(t, "before")
	proxy.BlackHole()
	old.requireSilent(t, "during")
	proxy.Forget()
	proxy.Accept()
	old.requireSilent(t, "after")
	require.NoError(t, old.Close())

	dial(t, proxy).requireEcho(t, "new")
	assert.Equal(t, []string{"before", "new"}, []string{server.next(t), server.next(t)})
	assert.Empty(t, server.events)
}
