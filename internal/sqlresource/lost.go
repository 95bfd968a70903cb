package sqlresource

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlbranch"
)

// Sever interrupts a connection without waiting for the network.
func Sever(conn sqlbranch.Interrupter) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	conn.Interrupt(ctx)
}

// UntilSilent returns a context that also ends once the server has not answered for two seconds.
func (r *Resource) UntilSilent(ctx context.Context) (context.Context, context.CancelFunc) {
	return r.Config.Monitor.UntilSilent(ctx)
}

// AcquireWork takes a connection from the application's pool, for work outside a branch. A wait that began
// on a silent network starts again when the network is back.
func (r *Resource) AcquireWork(ctx context.Context) (Conn, error) {
	return connpool.Connect(ctx, r.Config.Monitor, new(connpool.Call), r.Config.Work.Acquire)
}

// Guard interrupts a connection from AcquireWork if it is found lost before stop is called.
func (r *Resource) Guard(conn Conn) (stop func()) {
	call := new(connpool.Call)
	r.Config.Monitor.Begin(call, func() { Sever(conn) })
	return func() { r.Config.Monitor.End(call) }
}

// GuardLoad precedes a statement outside any transaction. If that belongs to a cache's shared load, the load is
// cancelled should connections be found lost before it ends.
func (r *Resource) GuardLoad(ctx context.Context) {
	load := participant.SharedLoadOf(ctx)
	if load == nil {
		return
	}
	if _, guarded := r.loads.LoadOrStore(load, struct{}{}); guarded {
		return
	}
	call := new(connpool.Call)
	r.Config.Monitor.Begin(call, func() { load.Cancel(connpool.ErrLost) })
	context.AfterFunc(load.Context, func() {
		r.Config.Monitor.End(call)
		r.loads.Delete(load)
	})
}

// acquire takes the branch's connection.
func (b *Branch) acquire(ctx context.Context) (Conn, error) {
	r := b.resource
	if err := r.fences.admit(); err != nil {
		return nil, fmt.Errorf("%s: %w", r.Config.Name, err)
	}
	if b.connected {
		// The fence of its earlier session would end the new one too.
		if err := r.fences.await(ctx, b.Xid); err != nil {
			return nil, err
		}
		b.severed.Store(false)
	}
	return connpool.Connect(ctx, r.Config.Monitor, &b.call, r.Config.Work.Acquire)
}

// lose frees the locks of a branch whose connection the monitor has found lost, without waiting for the
// application's next statement or the transaction's timeout. It runs beside the holder of the turn.
func (b *Branch) lose(conn Conn) {
	b.severed.Store(true)
	b.resource.fences.add(b.Xid)
	Sever(conn)
}

// explainLoss adds the reason to the error of a statement whose connection lose has closed.
func (b *Branch) explainLoss(err error) error {
	if err == nil || !b.severed.Load() {
		return err
	}
	return fmt.Errorf("%w: %w", connpool.ErrLost, err)
}
