package fakedb

import (
	"context"
	"sync"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// Plain reaches a server as an xa.Resource and nothing more. It has no fence, so a PREPARE of its can
// land after the Rollback that found nothing.
type Plain struct {
	link
	self xa.Resource // what enlists: the Plain, or the Database around it

	mu       sync.Mutex
	branches map[xa.Xid]branch // those that have a connection
}

// branch is what a client knows of one of its sessions.
type branch struct {
	wrote   bool
	receipt string // once it is prepared
}

// NewPlain returns a resource on the server.
func NewPlain(server *Server, network Network) *Plain {
	p := &Plain{link: link{server, network}, branches: map[xa.Xid]branch{}}
	p.self = p
	return p
}

func (p *Plain) Name() string { return p.server.name }

// Get returns a row's value, or zero, without locking it. Outside a transaction it needs no branch.
func (p *Plain) Get(ctx context.Context, row string) (int, error) {
	if xa.FromContext(ctx) == nil {
		return ask(ctx, p.link, Request{Op: Read}, func() (int, error) { return p.server.valueLocked(row), nil })
	}
	xid, err := xa.Enlist(ctx, p.self)
	if err != nil {
		return 0, err
	}
	return statement(ctx, p, xid, func() (int, error) {
		open := p.server.sessions[xid]
		if open == nil {
			return 0, errNoSession
		}
		if value, ok := open.writes[row]; ok {
			return value, nil
		}
		return p.server.valueLocked(row), nil
	})
}

// Lock takes a row's lock for the transaction in ctx, and returns the row's committed value.
func (p *Plain) Lock(ctx context.Context, row string) (int, error) {
	xid, err := xa.Enlist(ctx, p.self)
	if err != nil {
		return 0, err
	}
	return p.withLock(ctx, xid, row, func(*session) {})
}

// Set locks and writes a row in the transaction in ctx.
func (p *Plain) Set(ctx context.Context, row string, value int) error {
	xid, err := xa.Enlist(ctx, p.self)
	if err != nil {
		return err
	}
	p.noteWrite(xid)
	_, err = p.withLock(ctx, xid, row, func(open *session) { open.writes[row] = value })
	return err
}

// withLock waits for a row's lock, runs work as it gets it, and returns the row's committed value.
func (p *Plain) withLock(ctx context.Context, xid xa.Xid, row string, work func(*session)) (int, error) {
	type answer struct {
		value int
		retry <-chan struct{}
	}
	for tx := xa.FromContext(ctx); ; {
		got, err := statement(ctx, p, xid, func() (a answer, err error) {
			if a.retry, err = p.server.lockLocked(xid, row); a.retry == nil && err == nil {
				a.value = p.server.valueLocked(row)
				work(p.server.sessions[xid])
			}
			return a, err
		})
		if got.retry == nil {
			return got.value, err
		}
		select {
		case <-got.retry:
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-tx.Done():
			return 0, tx.Err()
		}
	}
}

// statement runs on a branch's connection. One that fails takes the connection with it.
func statement[T any](ctx context.Context, p *Plain, xid xa.Xid, effect func() (T, error)) (answer T, err error) {
	if _, connected := p.find(xid); !connected {
		return answer, errNoSession
	}
	if answer, err = ask(ctx, p.link, Request{Op: Statement}, effect); err != nil {
		p.take(xid)
	}
	return answer, err
}

func (p *Plain) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	if flags != xa.NoFlags {
		return nil
	}
	err := p.tell(ctx, Request{Op: Statement}, func() error { p.server.beginLocked(xid); return nil })
	if err == nil {
		p.put(xid, branch{})
	}
	return err
}

func (p *Plain) End(context.Context, xa.Xid, xa.Flags) error { return nil }

func (p *Plain) Prepare(ctx context.Context, xid xa.Xid) (xa.Vote, error) {
	b, connected := p.take(xid)
	if !connected {
		return xa.VoteCommit, errNoSession
	}
	if !b.wrote {
		return xa.VoteReadOnly, p.end(ctx, xid, Commit, participant.Committed)
	}
	number, err := ask(ctx, p.link, Request{Op: Prepare}, func() (int, error) { return p.server.prepareLocked(xid) })
	if err == nil {
		p.put(xid, branch{wrote: true, receipt: receiptOf(number)})
	}
	return xa.VoteCommit, err
}

func (p *Plain) Commit(ctx context.Context, xid xa.Xid, onePhase bool) error {
	_, connected := p.take(xid)
	switch {
	case !onePhase:
		return p.finish(ctx, xid, CommitPrepared, participant.Committed)
	case !connected:
		return errNoSession
	}
	return p.end(ctx, xid, Commit, participant.Committed)
}

func (p *Plain) Rollback(ctx context.Context, xid xa.Xid) error {
	if b, connected := p.take(xid); connected && b.receipt == "" {
		_ = p.end(ctx, xid, Rollback, participant.RolledBack) // it was never told to commit, so it cannot
		return nil
	}
	return p.finish(ctx, xid, RollbackPrepared, participant.RolledBack)
}

func (p *Plain) Recover(ctx context.Context) ([]xa.Xid, error) {
	return ask(ctx, p.link, Request{Op: Read}, func() ([]xa.Xid, error) { return p.server.preparedLocked(), nil })
}

func (p *Plain) Forget(_ context.Context, xid xa.Xid) error { return xastate.Unknown(xid) }

// Connections returns how many branches hold a connection.
func (p *Plain) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.branches)
}

func (p *Plain) end(ctx context.Context, xid xa.Xid, op Op, outcome participant.Outcome) error {
	return p.tell(ctx, Request{Op: op}, func() error { return p.server.endLocked(xid, outcome) })
}

func (p *Plain) finish(ctx context.Context, xid xa.Xid, op Op, outcome participant.Outcome) error {
	return p.tell(ctx, Request{Op: op}, func() error { return p.server.finishLocked(xid, outcome) })
}

func (p *Plain) find(xid xa.Xid) (b branch, connected bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b, connected = p.branches[xid]
	return b, connected
}

func (p *Plain) take(xid xa.Xid) (b branch, connected bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b, connected = p.branches[xid]
	delete(p.branches, xid)
	return b, connected
}

func (p *Plain) put(xid xa.Xid, b branch) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.branches[xid] = b
}

func (p *Plain) noteWrite(xid xa.Xid) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, connected := p.branches[xid]; connected {
		p.branches[xid] = branch{wrote: true}
	}
}
