package connpool

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"
)

// checkIntervals is how long an idle connection may take to answer before a new one is made instead.
const checkIntervals = 2

var errClosed = errors.New("the database is closed")

// Conn is a driver's connection.
type Conn interface {
	// Check makes one round trip, and reports whether the server is a primary that accepts writes.
	Check(ctx context.Context) (primary bool, err error)
	// BehindPooler reports whether the connection, which was begun at dialed, is seen to pass through a pooler.
	BehindPooler(ctx context.Context, dialed time.Time) (bool, error)
	// Close does not wait for the network.
	Close()
}

// Source says how connections are made, and how long they are kept. A zero duration is no limit.
type Source[C Conn] struct {
	Connect                  func(context.Context) (C, error)
	MaxLifetime, MaxIdleTime time.Duration
	// Unchecked saves the round trip before each use of an idle connection, for a caller that retries.
	Unchecked bool
}

// Pool gives out connections that have just answered. Unlike the drivers' pools, it lets no close keep a
// place, and begins its logins again after an outage, so an outage cannot leave it full.
//
// A connection to a standby serves one use, since the next may find the primary behind the same name.
type Pool[C Conn] struct {
	source     Source[C]
	monitor    *Monitor
	stopResets func()
	places     chan struct{} // holds a value for each lease, and for each Acquire that is making one
	closing    context.Context
	markClosed context.CancelFunc

	mu   sync.Mutex
	idle []*Lease[C] // the latest last
}

// Lease is a connection that has been taken from its pool. Release must follow.
type Lease[C Conn] struct {
	Conn C

	pool    *Pool[C]
	opened  time.Time
	primary bool
	// answered is the monitor's count of outages when the connection last passed a check.
	answered uint64
	expiry   *time.Timer // runs while it is idle
	call     Call
}

// New returns a pool of up to size connections, which has made none.
func New[C Conn](monitor *Monitor, source Source[C], size int) *Pool[C] {
	p := &Pool[C]{source: source, monitor: monitor, places: make(chan struct{}, size)}
	p.closing, p.markClosed = context.WithCancel(context.Background())
	p.stopResets = monitor.OnLoss(p.DropIdle)
	return p
}

// Acquire returns a connection, within ctx.
func (p *Pool[C]) Acquire(ctx context.Context) (lease *Lease[C], err error) {
	if p.closing.Err() != nil {
		return nil, errClosed
	}
	watching := p.monitor.start()
	select {
	case p.places <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-p.closing.Done():
		return nil, errClosed
	}
	if lease = p.reuse(ctx); lease == nil {
		if lease, err = p.open(ctx); err != nil {
			return nil, err
		}
	}
	select {
	case <-watching:
	case <-ctx.Done():
	}
	return lease, nil
}

// reuse returns an idle connection to a primary, or nil.
func (p *Pool[C]) reuse(ctx context.Context) *Lease[C] {
	if ctx.Err() != nil {
		return nil
	}
	lease := p.popIdle()
	if lease == nil || p.source.Unchecked {
		return lease
	}
	ctx, cancel := context.WithTimeout(ctx, checkIntervals*p.monitor.interval)
	defer cancel()
	p.monitor.begin(&lease.call, connecting, cancel)
	defer p.monitor.End(&lease.call)
	if lease.check(ctx) == nil && lease.primary {
		return lease
	}
	// What has happened to this one has probably happened to the others.
	lease.Conn.Close()
	p.DropIdle()
	return nil
}

func (l *Lease[C]) check(ctx context.Context) (err error) {
	l.primary, err = l.pool.monitor.check(ctx, l.Conn)
	l.answered = l.pool.monitor.outages.Load()
	return err
}

// open makes a connection for the caller's place, which it frees on failure. The login goes on if ctx ends,
// because it may take longer than any caller waits, as when the first of several hosts is down.
func (p *Pool[C]) open(ctx context.Context) (*Lease[C], error) {
	if err := ctx.Err(); err != nil {
		<-p.places
		return nil, err
	}
	opened, failed := make(chan *Lease[C]), make(chan error, 1)
	go func() {
		detached, cancel := context.WithTimeout(context.WithoutCancel(ctx), ConnectTimeout)
		defer cancel()
		defer context.AfterFunc(p.closing, cancel)()
		lease, err := Connect(detached, p.monitor, new(Call), p.login)
		if err != nil {
			<-p.places
			failed <- err
			return
		}
		select {
		case opened <- lease:
		case <-ctx.Done():
			lease.Release(true)
		}
	}()
	select {
	case lease := <-opened:
		return lease, nil
	case err := <-failed:
		return nil, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (p *Pool[C]) login(ctx context.Context) (*Lease[C], error) {
	conn, err := p.source.Connect(ctx)
	if err != nil {
		return nil, err
	}
	lease := &Lease[C]{Conn: conn, pool: p, opened: time.Now()}
	if err := lease.check(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return lease, nil
}

// OnLoss has interrupt called if the connection is lost before Release, or if the server answers nothing for
// a quarter of a minute. It may still be called just after Release, and must not block.
func (l *Lease[C]) OnLoss(interrupt func()) {
	l.pool.monitor.begin(&l.call, pooled, interrupt)
	l.call.answered.Store(l.answered)
}

// Release gives the connection up. It is kept only if it is reusable, and within its lifetime.
func (l *Lease[C]) Release(reusable bool) {
	p := l.pool
	p.monitor.End(&l.call)
	if !reusable || !l.primary || !p.keep(l) {
		l.Conn.Close()
	}
	<-p.places
}

func (p *Pool[C]) keep(l *Lease[C]) (kept bool) {
	left := time.Duration(math.MaxInt64)
	if p.source.MaxLifetime > 0 {
		left = p.source.MaxLifetime - time.Since(l.opened)
	}
	if p.source.MaxIdleTime > 0 {
		left = min(left, p.source.MaxIdleTime)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if left <= 0 || p.closing.Err() != nil {
		return false
	}
	next := &Lease[C]{Conn: l.Conn, pool: p, opened: l.opened, primary: true, answered: l.answered}
	next.expiry = time.AfterFunc(left, func() { p.expire(next) })
	p.idle = append(p.idle, next)
	return true
}

func (p *Pool[C]) expire(l *Lease[C]) {
	p.mu.Lock()
	i := slices.Index(p.idle, l)
	if i >= 0 {
		p.idle = slices.Delete(p.idle, i, i+1)
	}
	p.mu.Unlock()
	if i >= 0 {
		l.Conn.Close()
	}
}

func (p *Pool[C]) popIdle() *Lease[C] {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.idle) - 1
	if last < 0 {
		return nil
	}
	lease := p.idle[last]
	p.idle = slices.Delete(p.idle, last, last+1)
	lease.expiry.Stop()
	return lease
}

// DropIdle closes the connections that are not in use.
func (p *Pool[C]) DropIdle() {
	p.mu.Lock()
	idle := p.idle
	p.idle = nil
	p.mu.Unlock()
	for _, lease := range idle {
		lease.expiry.Stop()
		lease.Conn.Close()
	}
}

// Close closes the idle connections, and ends the waits for one. Those in use are closed at their Release.
func (p *Pool[C]) Close() {
	p.stopResets()
	p.markClosed()
	p.DropIdle()
}
