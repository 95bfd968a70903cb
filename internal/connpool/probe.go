package connpool

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/sleep"
)

// probe is the monitor's connection.
type probe struct {
	Conn
	opened, answered time.Time
	primary          bool
}

func (m *Monitor) run() {
	started := sync.OnceFunc(func() { close(m.started) })
	overdue := time.AfterFunc(m.interval, started)
	current := m.open()
	overdue.Stop()
	started()
	onStandby := false
	for sleep.For(m.running, m.interval/2) == nil {
		switch slow := m.anySlow(); {
		case current != nil && !current.primary && !slow:
			// No connection stays on a standby. One is made again for a slow call, or once a pool finds a primary.
			current.Close()
			current, onStandby = nil, true
			m.foundPrimary.Store(false)
		case current == nil && onStandby && !slow && !m.foundPrimary.Load():
		case current == nil:
			if current, onStandby = m.open(), false; current == nil {
				_ = sleep.For(m.running, m.interval) // the loop's condition sees the end
			}
		case slow, time.Since(current.answered) >= idleIntervals*m.interval, m.isExpired(current):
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
	defer m.setSilentSince(time.Time{})
	began, first := time.Now(), m.dial(ctx, ConnectTimeout)
	select {
	case p := <-first:
		return p
	case <-time.After(m.interval):
	}
	m.outages.Add(1)
	m.setSilentSince(began)
	later := m.redial(ctx)
	for {
		select {
		case <-ctx.Done():
			return nil
		case p := <-first:
			if p != nil {
				return p
			}
			first = m.dial(ctx, ConnectTimeout)
			_ = sleep.For(ctx, m.interval/2) // the next round sees the end
		case p := <-later:
			// Other logins may hang as the first did. With no old connection to judge by, none counts as lost.
			m.reset()
			return p
		}
	}
}

// ping returns the probe to go on with, which is nil if the server has closed this one.
func (m *Monitor) ping(old *probe) *probe {
	ctx, cancel := context.WithCancel(m.running)
	defer cancel()
	began, reply := time.Now(), make(chan error, 1)
	go func() {
		var err error
		old.primary, err = old.Check(ctx)
		reply <- err
	}()
	fresh, err := m.awaitReply(ctx, began, reply)
	m.setSilentSince(time.Time{})
	switch {
	case errors.Is(err, ErrLost):
		cancel()
		go func() {
			<-reply
			old.Close()
		}()
		if fresh != nil {
			m.lose()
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
	old.answered = time.Now()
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
			m.setSilentSince(began)
			dialed, giveUp = m.redial(ctx), time.After(silenceLimit)
		case <-giveUp:
			m.interrupt(func(c *Call) bool { return c.kind == pooled })
			giveUp = time.After(silenceLimit)
		case fresh = <-dialed:
			m.setSilentSince(time.Time{})
			verdict = time.After(m.interval)
		case <-verdict:
			return fresh, ErrLost
		case <-ctx.Done():
			return fresh, ErrLost
		}
	}
}

// dial makes one attempt at a probe. The channel gives nil if it fails, and nothing once ctx has ended.
func (m *Monitor) dial(ctx context.Context, timeout time.Duration) <-chan *probe {
	result := make(chan *probe)
	go func() {
		p := m.login(ctx, timeout)
		select {
		case result <- p:
		case <-ctx.Done():
			if p != nil {
				p.Close()
			}
		}
	}()
	return result
}

func (m *Monitor) login(ctx context.Context, timeout time.Duration) *probe {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := m.connect(ctx)
	if err != nil {
		return nil
	}
	primary, err := conn.Check(ctx)
	if err != nil {
		conn.Close()
		return nil
	}
	return &probe{conn, time.Now(), time.Now(), primary}
}

// redial gives the first probe that it can make before ctx ends. An attempt that began in an outage may
// never hear of its end, so a new one begins at each interval. Most are given two intervals, and one at
// a time is given long enough for a slow login.
func (m *Monitor) redial(ctx context.Context) <-chan *probe {
	result := make(chan *probe)
	go func() {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var older, newer, long <-chan *probe
		tick := time.NewTicker(m.interval)
		defer tick.Stop()
		drop := [2]context.CancelFunc{func() {}, func() {}}
		begin := func() {
			if long == nil {
				long = m.dial(ctx, ConnectTimeout)
				return
			}
			drop[0]()
			attempt, stop := context.WithCancel(ctx)
			older, newer, drop = newer, m.dial(attempt, ConnectTimeout), [2]context.CancelFunc{drop[1], stop}
		}
		var p *probe
		for begin(); p == nil; {
			select {
			case <-ctx.Done():
				return
			case <-tick.C:
				begin()
			case p = <-older:
			case p = <-newer:
			case p = <-long:
				long = nil
			}
		}
		select {
		case result <- p:
		case <-ctx.Done():
			p.Close()
		}
	}()
	return result
}
