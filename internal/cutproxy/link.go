package cutproxy

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	readSize = 64 << 10
	// queueLength is how many reads can be in flight in each direction.
	queueLength = 64

	// TCP may split a message of largeRead bytes or more. While a trap is armed,
	// such a read goes on until the client has been silent for messageGap.
	largeRead  = 4 << 10
	messageGap = 100 * time.Millisecond
	maxMessage = 256 << 20
)

// packet is one read on its way. One with no data stands for the sender's close.
type packet struct {
	data []byte
	due  time.Time
}

// link is one client's connection and its counterpart to the server. Each side
// is read into a queue of its own, so that the delay does not limit throughput.
type link struct {
	proxy  *Proxy
	ctx    context.Context
	cancel context.CancelFunc
	client net.Conn
	server *net.TCPConn

	clientSpokeLast atomic.Bool
	forgotten       atomic.Bool // see Proxy.Forget

	// Once trapped is set, replies are kept here and never reach the client.
	trapped      atomic.Bool
	replies      bytes.Buffer  // readable once serverClosed is closed
	replied      chan struct{} // signalled by each kept reply
	serverClosed chan struct{}
}

func newLink(ctx context.Context, p *Proxy, client net.Conn) *link {
	ctx, cancel := context.WithCancel(ctx)
	return &link{
		proxy:        p,
		ctx:          ctx,
		cancel:       cancel,
		client:       client,
		replied:      make(chan struct{}, 1),
		serverClosed: make(chan struct{}),
	}
}

// cut closes the client's side at once, and makes run close the server's.
func (l *link) cut() {
	l.cancel()
	l.client.Close()
}

func (l *link) run() {
	defer l.cut()
	if !l.proxy.awaitPassage(l) {
		return
	}
	server, err := new(net.Dialer).DialContext(l.ctx, "tcp", l.proxy.target)
	if err != nil {
		return
	}
	l.server = server.(*net.TCPConn)

	requests, replies := make(chan packet, queueLength), make(chan packet, queueLength)
	var goroutines sync.WaitGroup
	goroutines.Go(func() { l.enqueue(requests, l.readMessage) })
	goroutines.Go(func() { l.enqueue(replies, func(buf []byte) []byte { return read(l.server, buf) }) })
	goroutines.Go(func() { l.forwardRequests(requests) })
	goroutines.Go(func() { l.forwardReplies(replies) })

	<-l.ctx.Done()
	l.client.Close()
	l.server.Close()
	goroutines.Wait()
}

// read returns a copy of the next bytes on conn, or none after an error.
func read(conn net.Conn, buf []byte) []byte {
	n, _ := conn.Read(buf)
	return bytes.Clone(buf[:n])
}

func (l *link) readMessage(buf []byte) []byte {
	message := read(l.client, buf)
	if len(message) < largeRead || !l.proxy.isArmed() {
		return message
	}
	// Setting a deadline fails only on a closed connection, which the read reports.
	defer func() { _ = l.client.SetReadDeadline(time.Time{}) }()
	for len(message) < maxMessage {
		_ = l.client.SetReadDeadline(time.Now().Add(messageGap))
		more := read(l.client, buf)
		if len(more) == 0 {
			break
		}
		message = append(message, more...)
	}
	return message
}

func (l *link) enqueue(queue chan<- packet, next func(buf []byte) []byte) {
	buf := make([]byte, readSize)
	for {
		data := next(buf)
		select {
		case queue <- packet{data: data, due: time.Now().Add(l.proxy.delay)}:
		case <-l.ctx.Done():
			return
		}
		if len(data) == 0 {
			return
		}
	}
}

// dequeue returns the next packet's data once it is due, or none when the
// sender has closed or the link is cut.
func (l *link) dequeue(queue <-chan packet) []byte {
	var next packet
	select {
	case next = <-queue:
	case <-l.ctx.Done():
		return nil
	}
	if wait := time.Until(next.due); wait > 0 {
		select {
		case <-time.After(wait):
		case <-l.ctx.Done():
			return nil
		}
	}
	if !l.trapped.Load() && !l.proxy.awaitPassage(l) {
		return nil
	}
	return next.data
}

func (l *link) forwardRequests(requests <-chan packet) {
	for {
		message := l.dequeue(requests)
		if len(message) == 0 {
			break
		}
		if trap := l.proxy.catch(l, message); trap != nil {
			if !trap.rule.Action.beginsBlackHole() {
				l.spring(trap, message)
				return
			}
			l.proxy.BlackHole()
			trap.fire()
			if trap.rule.Action == BlackHoleBefore && !l.proxy.awaitPassage(l) {
				break
			}
		}
		if !l.send(message) {
			break
		}
	}
	// The server may have more to say. The link ends when it closes.
	_ = l.server.CloseWrite()
}

func (l *link) send(message []byte) (ok bool) {
	if !l.clientSpokeLast.Swap(true) {
		l.proxy.roundTrips.Add(1)
	}
	_, err := l.server.Write(message)
	return err == nil
}

func (l *link) forwardReplies(replies <-chan packet) {
	defer close(l.serverClosed)
	for {
		reply := l.dequeue(replies)
		if l.trapped.Load() {
			if len(reply) == 0 {
				return
			}
			l.keep(reply)
			continue
		}
		l.clientSpokeLast.Store(false)
		if _, err := l.client.Write(reply); err != nil || len(reply) == 0 {
			l.cut()
			return
		}
	}
}

func (l *link) keep(reply []byte) {
	l.replies.Write(reply)
	select {
	case l.replied <- struct{}{}:
	default:
	}
}

// spring carries out the trap's action on message, and ends the link.
func (l *link) spring(trap *Trap, message []byte) {
	defer l.cut()
	l.trapped.Store(true)
	switch trap.rule.Action {
	case BlackHoleBefore, BlackHoleAfter: // these leave the link open, so forwardRequests carries them out
	case CutBefore:
		trap.fire()
	case CutAfter:
		_, _ = l.sendLast(message) // a server that is gone has lost the reply too
		trap.fire()
	case Hold:
		trap.fire()
		l.client.Close()
		select {
		case <-trap.released:
		case <-l.serverClosed:
		}
		trap.settle(l.sendLast(message))
	}
}

// sendLast sends a trapped link's last message and waits until the server is
// done with it. A first reply does not prove that, but the server's close in
// answer to ours does. Ours waits for that reply, since a pooler drops the work
// of a client that has gone.
func (l *link) sendLast(message []byte) (reply []byte, err error) {
	select {
	case <-l.serverClosed:
		return nil, ErrServerGone
	default:
	}
	if !l.send(message) {
		return nil, ErrServerGone
	}
	select {
	case <-l.replied:
		_ = l.server.CloseWrite()
	case <-l.serverClosed:
	}
	<-l.serverClosed
	return l.replies.Bytes(), nil
}
