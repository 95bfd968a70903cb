//go:build unix

package crash

import (
	"context"
	"log/slog"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/childtest"
)

// order has one field set.
type order struct {
	// FreezeAt makes the goroutine that reaches the point say so, and wait to be killed.
	FreezeAt *point
	Open     *deployment
	Close    bool
	Transfer *transfer
	Load     *load
	// FailWrites makes every write to a file fail, or work again.
	FailWrites *bool
}

// event is a child's answer. With no field set, it says that an order has been carried out.
type event struct {
	FrozenAt *point
	Result   *result
}

// puppet is the child's side.
type puppet struct {
	service *service
	wire    tripwire
	say     func(event)
}

// newPuppet obeys on a goroutine of its own, so that a frozen child still notices its parent's end.
func newPuppet(_ struct{}, say func(event)) (obey func(order), err error) {
	p, queue := &puppet{say: say}, make(chan order, 8)
	go func() {
		for o := range queue {
			if err := p.obey(context.Background(), o); err != nil {
				childtest.Exit(err)
			}
		}
	}()
	return func(o order) { queue <- o }, nil
}

func (p *puppet) obey(ctx context.Context, o order) (err error) {
	report := func(r result) { p.say(event{Result: &r}) }
	switch {
	case o.Transfer != nil:
		report(p.service.transfer(ctx, *o.Transfer))
		return nil
	case o.Load != nil:
		p.service.run(ctx, *o.Load, nil, report)
		return nil
	case o.FreezeAt != nil:
		p.wire.at(*o.FreezeAt, func() {
			p.say(event{FrozenAt: o.FreezeAt})
			select {}
		})
	case o.Open != nil:
		p.service, err = openService(ctx, *o.Open, probes{logger: slog.Default(), hook: p.wire.hook})
	case o.Close:
		slog.Info("closed", "error", p.service.close()) // a failed log repeats its failure
	case o.FailWrites != nil:
		err = failWrites(*o.FailWrites)
	}
	if err == nil {
		p.say(event{})
	}
	return err
}

func failWrites(fail bool) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		return err
	}
	if limit.Cur = limit.Max; fail {
		limit.Cur = 0
	}
	return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit)
}

// child is a service in a process of its own.
type child struct {
	process *childtest.Process[order]
	bank    *bank
	events  chan event
	doomed  chan struct{} // closed when the events may be dropped
}

// spawn starts a process, which has yet to open its service.
func (b *bank) spawn(t *testing.T) *child {
	t.Helper()
	c := &child{bank: b, events: make(chan event, 1024), doomed: make(chan struct{})}
	c.process = childtest.Start[order](t, struct{}{}, func(e event) {
		if e.Result != nil {
			b.note(*e.Result)
		}
		select {
		case c.events <- e:
		case <-c.doomed:
		case <-t.Context().Done():
		}
	})
	return c
}

// start returns a process whose service is open.
func (b *bank) start(t *testing.T) *child {
	t.Helper()
	c := b.spawn(t)
	c.do(t, order{Open: &b.deployment})
	return c
}

func (c *child) send(t *testing.T, o order) {
	t.Helper()
	c.process.Send(o)
}

func (c *child) receive(t *testing.T) event {
	t.Helper()
	select {
	case e := <-c.events:
		return e
	case <-c.process.Ended:
		require.FailNow(t, "the child ended by itself", c.process.Wait())
	case <-time.After(patience):
		c.process.Signal(syscall.SIGQUIT) // for its stacks
		require.FailNow(t, "the child is silent", c.process.Wait())
	}
	return event{}
}

func (c *child) do(t *testing.T, o order) {
	t.Helper()
	c.send(t, o)
	require.Zero(t, c.receive(t))
}

func (c *child) try(t *testing.T, tr transfer) result {
	t.Helper()
	c.send(t, order{Transfer: &tr})
	e := c.receive(t)
	require.NotNil(t, e.Result)
	return *e.Result
}

// warmUp commits a few transfers, whose cache writes the log need not have synced when the process dies.
func (c *child) warmUp(t *testing.T) {
	t.Helper()
	for _, tr := range []transfer{c.bank.next(), c.bank.aside(), c.bank.next()} {
		requireOutcome(t, c.try(t, tr), committed)
	}
}

// killAt gives an order, and kills the process when that brings it to p.
func (c *child) killAt(t *testing.T, p point, o order) {
	t.Helper()
	c.do(t, order{FreezeAt: &p})
	c.send(t, o)
	require.Equal(t, event{FrozenAt: &p}, c.receive(t))
	c.kill(t)
}

func (c *child) kill(t *testing.T) {
	t.Helper()
	close(c.doomed)
	c.process.Kill()
}
