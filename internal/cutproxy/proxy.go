// Package cutproxy is a loopback TCP proxy that breaks connections at chosen
// moments, for tests and benchmarks.
//
// It knows no protocol. A message is whatever a client sent at once, so a
// pipelined batch is one message. Turn TLS off, and remember that the text of a
// prepared statement crosses the wire only when it is prepared.
package cutproxy

import (
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Options configures Start.
type Options struct {
	// Delay is added in each direction, so a round trip pays it twice.
	Delay time.Duration
}

// Proxy forwards connections to one server. It is safe for concurrent use.
type Proxy struct {
	target     string
	delay      time.Duration
	listener   net.Listener
	cancel     context.CancelFunc // ends every link
	goroutines sync.WaitGroup
	roundTrips atomic.Int64

	mu       sync.Mutex
	links    map[*link]struct{} // those that no trap has caught
	traps    []*Trap            // armed, oldest first
	refusing bool
	stalled  chan struct{} // non-nil during a black hole, and closed when it ends
}

// Start listens on a free port of 127.0.0.1 and forwards to target, a host and port.
func Start(target string, opts Options) (*Proxy, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("cutproxy: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	p := &Proxy{target: target, delay: opts.Delay, listener: listener, cancel: cancel, links: map[*link]struct{}{}}
	p.goroutines.Go(func() { p.serve(ctx) })
	return p, nil
}

// Addr returns the host and port for clients to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Close cuts every connection, drops held messages and waits for the proxy's
// goroutines. It may be called again.
func (p *Proxy) Close() {
	p.cancel()
	p.listener.Close()
	p.goroutines.Wait()
}

// RoundTrips counts, over all connections, the turns that clients have taken.
// A turn is all that a client sends before the server next speaks.
func (p *Proxy) RoundTrips() int64 { return p.roundTrips.Load() }

// CutAll closes both sides of every connection, except those a trap has caught.
func (p *Proxy) CutAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.cut()
	}
}

// Refuse begins an outage: it calls CutAll, and closes each new connection at
// once until Accept. The proxy keeps its port meanwhile.
func (p *Proxy) Refuse() {
	p.mu.Lock()
	p.refusing = true
	p.mu.Unlock()
	p.CutAll()
}

// BlackHole begins a partition: connections stay open and new ones are taken,
// but neither bytes nor closes get through until Accept. As in TCP, what was
// sent meanwhile then arrives; call CutAll or Forget first to lose it.
func (p *Proxy) BlackHole() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stalled == nil {
		p.stalled = make(chan struct{})
	}
}

// Forget silences every present connection for good, as a NAT does when it
// loses its state. Neither side gets bytes or a close from the other again, so
// the server keeps each session and its locks. Only CutAll and Close end them.
func (p *Proxy) Forget() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.forgotten.Store(true)
	}
}

// Accept ends an outage or a partition.
func (p *Proxy) Accept() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusing = false
	if p.stalled != nil {
		close(p.stalled)
		p.stalled = nil
	}
}

func (p *Proxy) serve(ctx context.Context) {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		l := newLink(ctx, p, client)
		if !p.admit(l) {
			l.cut()
			continue
		}
		p.goroutines.Go(func() {
			defer p.remove(l)
			l.run()
		})
	}
}

func (p *Proxy) admit(l *link) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.refusing {
		p.links[l] = struct{}{}
	}
	return !p.refusing
}

func (p *Proxy) remove(l *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

// awaitPassage waits out a black hole, and reports whether l is still live.
func (p *Proxy) awaitPassage(l *link) bool {
	p.mu.Lock()
	stalled := p.stalled
	p.mu.Unlock()
	if stalled != nil {
		select {
		case <-stalled:
		case <-l.ctx.Done():
		}
	}
	if l.forgotten.Load() {
		<-l.ctx.Done()
	}
	return l.ctx.Err() == nil
}
