package connpool

import (
	"context"
	"sync/atomic"
)

// Call is something that depends on one connection, and that a monitor interrupts if the connection is
// lost. The zero value is ready, and may be used again after End.
type Call struct {
	// answered is the monitor's count of outages when the connection was last heard from.
	answered atomic.Uint64

	// The rest is guarded by the monitor's mutex.
	kind      callKind
	interrupt func()
	serial    uint64 // tells one use of the Call from the next, and is never zero in use
	seen      bool   // the monitor found it running when it last looked
}

type callKind uint8

const (
	session    callKind = iota // on a connection of the application's, whose own timeouts apply
	pooled                     // on a connection of a Pool
	connecting                 // waiting for a connection
)

// Begin has interrupt called, on another goroutine, if the call's connection is lost before End. It may
// still be called just after End, and must not block.
func (m *Monitor) Begin(c *Call, interrupt func()) { m.begin(c, session, interrupt) }

func (m *Monitor) begin(c *Call, kind callKind, interrupt func()) {
	c.answered.Store(0)
	m.mu.Lock()
	defer m.mu.Unlock()
	c.kind, c.interrupt, c.seen = kind, interrupt, false
	c.serial++
	m.calls[c] = struct{}{}
}

// Redirect changes what is called if the connection is lost. If the call is not being watched, it is Begin.
func (m *Monitor) Redirect(c *Call, interrupt func()) {
	m.mu.Lock()
	_, watched := m.calls[c]
	c.interrupt = interrupt
	m.mu.Unlock()
	if !watched {
		m.Begin(c, interrupt)
	}
}

// Answered says that the call's connection has just been heard from, so that no earlier outage has taken it.
func (m *Monitor) Answered(c *Call) { c.answered.Store(m.outages.Load()) }

// End stops watching the call, and reports whether it was still being watched: it had begun, and had not
// been interrupted.
func (m *Monitor) End(c *Call) (watched bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, watched = m.calls[c]
	delete(m.calls, c)
	return watched
}

// Connect returns the result of connect, which waits for a connection. A wait that began in an outage may
// never hear of its end, so it is then cancelled and begun again.
func Connect[C any](ctx context.Context, m *Monitor, c *Call, connect func(context.Context) (C, error)) (C, error) {
	for {
		attempt, cancel := context.WithCancel(ctx)
		m.begin(c, connecting, cancel)
		conn, err := connect(attempt)
		undisturbed := m.End(c)
		cancel()
		if err == nil || undisturbed || ctx.Err() != nil {
			return conn, err
		}
	}
}

// anySlow reports whether some call has been running since it was last asked, or somebody listens for silence.
func (m *Monitor) anySlow() (slow bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for c := range m.calls {
		slow, c.seen = slow || c.seen, true
	}
	return slow || m.listeners > 0
}

// present returns the calls that are running, with their serial numbers.
func (m *Monitor) present() map[*Call]uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	serials := make(map[*Call]uint64, len(m.calls))
	for c := range m.calls {
		serials[c] = c.serial
	}
	return serials
}

// interrupt ends the calls that chosenLocked selects.
func (m *Monitor) interrupt(chosenLocked func(*Call) bool) {
	var interrupts []func()
	m.mu.Lock()
	for c := range m.calls {
		if chosenLocked(c) {
			interrupts = append(interrupts, c.interrupt)
			delete(m.calls, c)
		}
	}
	m.mu.Unlock()
	for _, interrupt := range interrupts {
		interrupt()
	}
}
