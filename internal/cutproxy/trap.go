package cutproxy

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
)

// Action is what a rule does to the message it matches. The first three end
// with the client's connection closed.
type Action int

const (
	// CutBefore closes both sides. The server never sees the message.
	CutBefore Action = iota
	// CutAfter forwards the message and loses the reply. The client is cut only
	// once the server has answered and closed its side, so the effect is complete.
	CutAfter
	// Hold cuts the client and keeps the server's side open, unaware, until
	// Trap.Deliver sends it the message: an effect that lands late.
	Hold
	// BlackHoleBefore calls Proxy.BlackHole, which stalls the message too.
	BlackHoleBefore
	// BlackHoleAfter calls Proxy.BlackHole and forwards the message, so that its reply is stalled.
	BlackHoleAfter
)

func (a Action) beginsBlackHole() bool { return a == BlackHoleBefore || a == BlackHoleAfter }

// Rule picks one client message, on any connection, and says what happens to it.
type Rule struct {
	Action Action
	// Match selects messages; nil selects all. Calls are serialized, and must not use the proxy.
	Match func(message []byte) bool
	// Skip is the number of selected messages to let through first.
	Skip int
	// OnFire, if set, runs just before the client is cut. With Proxy.Refuse
	// here, the client finds the server unreachable from its first attempt.
	// That also stops the cancel request that pgx sends for a broken connection,
	// which could otherwise interrupt a held message once it is delivered.
	OnFire func()
}

// Contains returns a Match for messages that hold pattern, in exactly that case.
func Contains(pattern string) func(message []byte) bool {
	return func(message []byte) bool { return bytes.Contains(message, []byte(pattern)) }
}

// ErrServerGone is returned by Deliver when the proxy has already seen the server
// close. A session terminated a moment ago may show as its farewell in the reply instead.
var ErrServerGone = errors.New("cutproxy: the server's connection closed before the message was delivered")

// Trap is an armed rule. It fires at most once.
type Trap struct {
	proxy *Proxy
	rule  Rule // rule.Skip counts down under proxy.mu
	fired chan struct{}

	release  func() // closes released, once
	released chan struct{}
	settled  chan struct{} // closed once reply and err are set
	reply    []byte
	err      error
}

// Arm sets a trap. A message that several traps select goes to the oldest.
func (p *Proxy) Arm(rule Rule) *Trap {
	t := &Trap{
		proxy:    p,
		rule:     rule,
		fired:    make(chan struct{}),
		released: make(chan struct{}),
		settled:  make(chan struct{}),
	}
	t.release = sync.OnceFunc(func() { close(t.released) })
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traps = append(p.traps, t)
	return t
}

// Fired is closed after OnFire has run, and before the client is cut.
func (t *Trap) Fired() <-chan struct{} { return t.fired }

// HasFired reports whether Fired is closed.
func (t *Trap) HasFired() bool {
	select {
	case <-t.fired:
		return true
	default:
		return false
	}
}

// Disarm removes the trap, if it has caught nothing yet.
func (t *Trap) Disarm() {
	p := t.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traps = slices.DeleteFunc(p.traps, func(armed *Trap) bool { return armed == t })
}

// Deliver waits for a Hold trap to fire and sends the message on, even during
// an outage or a partition. It returns the server's reply once the server has
// answered and closed its side. Later calls return the same result.
func (t *Trap) Deliver(ctx context.Context) (reply []byte, err error) {
	if t.rule.Action != Hold {
		return nil, errors.New("cutproxy: nothing to deliver: the rule's action is not Hold")
	}
	t.release()
	select {
	case <-t.settled:
		return t.reply, t.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (t *Trap) fire() {
	if t.rule.OnFire != nil {
		t.rule.OnFire()
	}
	close(t.fired)
}

func (t *Trap) settle(reply []byte, err error) {
	t.reply, t.err = reply, err
	close(t.settled)
}

func (p *Proxy) isArmed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.traps) > 0
}

// catch returns the trap that message springs, if any. From then on a trap
// that cuts the client alone decides when l ends.
func (p *Proxy) catch(l *link, message []byte) *Trap {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, t := range p.traps {
		if t.rule.Match != nil && !t.rule.Match(message) {
			continue
		}
		if t.rule.Skip > 0 {
			t.rule.Skip--
			continue
		}
		p.traps = slices.Delete(p.traps, i, i+1)
		if !t.rule.Action.beginsBlackHole() {
			delete(p.links, l)
		}
		return t
	}
	return nil
}
