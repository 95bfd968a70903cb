// Package connpool keeps the library's own database connections, and finds out when a silent network has
// taken connections away.
//
// A connection whose packets are dropped looks just like one whose statement is slow, so no timeout can
// tell the two apart. A [Monitor] does: it pings a connection of its own, and if that stays silent while
// a new connection answers, the old connections count as lost. A server that is slow or paused answers
// the ping before it finishes a login, and so costs nothing.
package connpool

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/sleep"
)

const (
	// defaultInterval is how long a ping or a login may take before a new connection is tried beside it.
	defaultInterval = time.Second
	// idleIntervals is the time between pings while no call is slow. It keeps a NAT from dropping the
	// monitor's connection as unused.
	idleIntervals = 10
	// silentIntervals is how long the server may be silent before Close stops waiting for it.
	silentIntervals = 2

	// ConnectTimeout bounds every attempt to connect.
	ConnectTimeout = time.Minute
	// silenceLimit is how long a call on a pool's connection waits for a server that answers nothing at all.
	silenceLimit = 15 * time.Second
)

var (
	// ErrLost is the cause of a call that the monitor has interrupted.
	ErrLost = errors.New("the connection was lost while the network was silent")
	// ErrSilent is the cause of a context from [Monitor.UntilSilent].
	ErrSilent = errors.New("the server does not answer")
)

type intervalKey struct{}

// WithInterval makes the monitors that are created with the context work at another pace, for tests.
func WithInterval(ctx context.Context, interval time.Duration) context.Context {
	return context.WithValue(ctx, intervalKey{}, interval)
}

// Monitor watches the network to one database, from the first use of one of its pools.
type Monitor struct {
	connect  func(context.Context) (Conn, error)
	lifetime time.Duration
	interval time.Duration

	running  context.Context
	stop     context.CancelFunc
	routines sync.WaitGroup
	started  chan struct{} // closed once the first login has ended or is overdue

	// outages counts the pings and logins that were overdue.
	outages atomic.Uint64
	// silentSince is when the overdue ping or login began, and nil if there is none.
	silentSince atomic.Pointer[time.Time]

	mu                       sync.Mutex
	begun                    bool
	calls                    map[*Call]struct{}
	resets                   map[*func()]struct{}
	lastPrimary, lastStandby time.Time // when a check last found one
	listeners                int       // the contexts from UntilSilent that are in use
}

// NewMonitor returns a monitor that has not connected. Only the values of ctx are used.
func NewMonitor[C Conn](ctx context.Context, source Source[C]) *Monitor {
	m := &Monitor{
		connect:  func(ctx context.Context) (Conn, error) { return source.Connect(ctx) },
		lifetime: source.MaxLifetime, interval: defaultInterval,
		started: make(chan struct{}), calls: map[*Call]struct{}{}, resets: map[*func()]struct{}{},
	}
	if interval, ok := ctx.Value(intervalKey{}).(time.Duration); ok {
		m.interval = interval
	}
	m.running, m.stop = context.WithCancel(context.Background())
	return m
}

// OnLoss has reset called whenever connections are lost, to drop the idle ones of some pool.
func (m *Monitor) OnLoss(reset func()) (stop func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.resets[&reset] = struct{}{}
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.resets, &reset)
	}
}

// UntilSilent returns a context that also ends, with ErrSilent, once the server has not answered for two seconds.
func (m *Monitor) UntilSilent(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	limit := silentIntervals * m.interval
	if m.silence() >= limit {
		cancel(ErrSilent)
	}
	m.addListeners(1)
	go func() {
		defer m.addListeners(-1)
		for sleep.For(ctx, m.interval/10) == nil {
			if m.silence() >= limit {
				cancel(ErrSilent)
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}

func (m *Monitor) addListeners(n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.listeners += n
}

// silence returns how long an overdue ping or login has been waiting, or zero.
func (m *Monitor) silence() time.Duration {
	if since := m.silentSince.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// HoldBack waits while the server is silent and mustConnect says that a pool has no connection to give. A login
// that begins then may hang for minutes after the outage, in a pool that the monitor cannot make try again.
func (m *Monitor) HoldBack(ctx context.Context, mustConnect func() bool) {
	for m.silence() > 0 && mustConnect() && sleep.For(ctx, m.interval/10) == nil {
	}
}

// check is Conn.Check, and notes the answer.
func (m *Monitor) check(ctx context.Context, conn Conn) (primary bool, err error) {
	if primary, err = conn.Check(ctx); err != nil {
		return false, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if primary {
		m.lastPrimary = time.Now()
	} else {
		m.lastStandby = time.Now()
	}
	return primary, nil
}

// OnlyStandbysSince reports whether a connection has led to a standby since that time, and none to a primary.
func (m *Monitor) OnlyStandbysSince(since time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return !m.lastStandby.Before(since) && m.lastPrimary.Before(since)
}

// Close stops the monitor, without waiting for the network.
func (m *Monitor) Close() {
	m.mu.Lock()
	m.stop()
	m.mu.Unlock()
	m.routines.Wait()
}

// start begins the watch unless it has begun. The channel is closed once an outage would be noticed.
func (m *Monitor) start() <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.begun {
		if m.begun = true; m.running.Err() == nil {
			m.routines.Go(m.run)
		} else {
			close(m.started)
		}
	}
	return m.started
}

// lose acts on the finding that the connections from before the outage are gone. Behind a pooler it spares the
// application's sessions: the ping may only be queueing in one pooler, while the new connection has reached another.
func (m *Monitor) lose(onPrimary, behindPooler bool) {
	if m.running.Err() != nil {
		return
	}
	if onPrimary {
		m.mu.Lock()
		m.lastPrimary = time.Now() // however long the outage was, the lost sessions need their fences
		m.mu.Unlock()
	}
	m.reset()
	// A call on a connection that was made after the outage gets the time to show that by a reply.
	outage, suspects := m.outages.Load(), m.present()
	if sleep.For(m.running, m.interval/2) == nil {
		m.interrupt(func(c *Call) bool {
			exposed := c.kind == pooled || c.kind == session && !behindPooler
			return exposed && suspects[c] == c.serial && c.answered.Load() < outage
		})
	}
}

// reset drops the idle connections, and starts every wait for a connection again.
func (m *Monitor) reset() {
	m.mu.Lock()
	var resets []func()
	for reset := range m.resets {
		resets = append(resets, *reset)
	}
	m.mu.Unlock()
	for _, reset := range resets {
		reset()
	}
	m.interrupt(func(c *Call) bool { return c.kind == connecting })
}
