package connpool

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/sleep"
)

// probe is the monitor's connection.
type probe struct {
	Conn
	opened  time.Time
	checked time.Time // when its latest check began
	primary bool
	pooler  bool // it passes through one
}

func (m *Monitor) run() {
	started := sync.OnceFunc(func() { close(m.started) })
	overdue := time.AfterFunc(m.interval, started)
	current := m.open()
	overdue.Stop()
	started()
	var leftStandby time.Time // when the probe that led to one was last checked
	for sleep.For(m.running, m.interval/2) == nil {
		switch slow := m.anySlow(); {
		case current != nil && !current.primary && !slow:
			// No connection stays on a standby. One is made again for a slow call, or once a pool finds a primary.
			current.Close()
			current, leftStandby = nil, current.checked
		case current == nil && !slow && !leftStandby.IsZero() && m.OnlyStandbysSince(leftStandby):
		case current == nil:
			current, leftStandby = m.open(), time.Time{}
			if current == nil {
				_ = sleep.For(m.running, m.interval) // the loop's condition sees the end
			}
		case slow, time.Since(current.checked) >= idleIntervals*m.interval, m.isExpired(current):
			current = m.ping(current)
		}
	}
	if current != nil {
		current.Close()
	}
}

func (m *Monitor) isExpired(p *probe) bool {
	return m.lifetime > 0 && time.Since(p.opened) >= m.lifetime
}

// open returns a new probe, or nil if the server refuses one.
func (m *Monitor) open() *probe {
	ctx, cancel := context.WithCancel(m.running)
	defer cancel()
	defer m.silentSince.Store(nil)
	began, first := time.Now(), m.dial(ctx)
	select {
	case p := <-first:
		return p
	case <-ctx.Done():
		return nil
	case <-time.After(m.interval):
	}
	m.outages.Add(1)
	m.silentSince.Store(&began)
	select {
	case <-ctx.Done():
		return nil
	case p := <-first:
		return p
	case p := <-m.redial(ctx):
		// Other logins may hang as the first did. With no old connection to judge by, none counts as lost.
		m.reset()
		return p
	}
}

// ping returns the probe to go on with, which is nil if the server has closed this one.
func (m *Monitor) ping(old *probe) *probe {
	ctx, cancel := context.WithCancel(m.running)
	defer cancel()
	began, wasPrimary, reply := time.Now(), old.primary, make(chan error, 1)
	var pinging sync.WaitGroup
	pinging.Go(func() {
		var err error
		old.primary, err = m.check(ctx, old.Conn)
		reply <- err
	})
	fresh, err := m.awaitReply(ctx, began, reply)
	m.silentSince.Store(nil)
	switch {
	case errors.Is(err, ErrLost):
		cancel()
		go func() {
			pinging.Wait()
			old.Close()
		}()
		if fresh != nil {
			m.lose(wasPrimary, old.pooler)
		}
		return fresh
	case fresh != nil:
		old.Close()
		return fresh
	case err != nil:
		old.Close()
		return nil
	case m.isExpired(old):
		old.Close()
		return m.open()
	}
	old.checked = began
	return old
}

// awaitReply returns the result of a ping, or ErrLost without it, along with any connection that it has
// made meanwhile.
func (m *Monitor) awaitReply(ctx context.Context, began time.Time, reply <-chan error) (fresh *probe, err error) {
	overdue := time.After(m.interval)
	var dialed <-chan *probe
	var giveUp, verdict <-chan time.Time
	for {
		select {
		case err := <-reply:
			return fresh, err
		case <-overdue:
			m.outages.Add(1)
			m.silentSince.Store(&began)
			dialed, giveUp = m.redial(ctx), time.After(silenceLimit)
		case <-giveUp:
			m.interrupt(func(c *Call) bool { return c.kind == pooled })
			giveUp = time.After(silenceLimit)
		case fresh = <-dialed:
			m.silentSince.Store(nil)
			verdict = time.After(m.interval)
		case <-verdict:
			return fresh, ErrLost
		case <-ctx.Done():
			return fresh, ErrLost
		}
	}
}

// dial makes one attempt at a probe. The channel gives nil if it fails, and nothing once ctx has ended.
func (m *Monitor) dial(ctx context.Context) <-chan *probe {
	result := make(chan *probe)
	go func() { deliver(ctx, result, m.login(ctx, ConnectTimeout)) }()
	return result
}

func (m *Monitor) login(ctx context.Context, timeout time.Duration) *probe {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	dialed := time.Now()
	conn, err := m.connect(ctx)
	if err != nil {
		return nil
	}
	opened := time.Now()
	p := &probe{Conn: conn, opened: opened, checked: opened}
	p.primary, err = m.check(ctx, conn)
	if err == nil {
		p.pooler, err = conn.BehindPooler(ctx, dialed)
	}
	if err != nil {
		conn.Close()
		return nil
	}
	return p
}

// redial gives the first probe that it can make before ctx ends. An attempt that began in an outage may
// never hear of its end, so a new one begins at each interval. Most are given two intervals, and one at
// a time is given long enough for a slow login.
func (m *Monitor) redial(ctx context.Context) <-chan *probe {
	result := make(chan *probe)
	attempts, cancel := context.WithCancel(ctx)
	var won, hasLong atomic.Bool
	try := func() {
		timeout := 2 * m.interval
		if hasLong.CompareAndSwap(false, true) {
			defer hasLong.Store(false)
			timeout = ConnectTimeout
		}
		switch p := m.login(attempts, timeout); {
		case p == nil:
		case won.CompareAndSwap(false, true):
			cancel()
			deliver(ctx, result, p)
		default:
			p.Close()
		}
	}
	go func() {
		defer cancel()
		for ok := true; ok; ok = sleep.For(attempts, m.interval) == nil {
			go try()
		}
	}()
	return result
}

// deliver hands over a probe, which may be nil, or closes it if ctx ends first.
func deliver(ctx context.Context, to chan<- *probe, p *probe) {
	select {
	case to <- p:
	case <-ctx.Done():
		if p != nil {
			p.Close()
		}
	}
}
