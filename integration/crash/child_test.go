//go:build unix

package crash

import (
	"context"
	"encoding/json"
	"log/slog"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// childVariable turns the test binary into a service that takes orders on its standard input.
const childVariable = "XACACHE_CRASH_CHILD"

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

// obeyParent returns when an order fails or the parent has gone.
func obeyParent() error {
	var p puppet
	orders, failed := json.NewDecoder(os.Stdin), make(chan error, 1)
	queue := make(chan order, 8)
	go func() {
		for {
			var o order
			if err := orders.Decode(&o); err != nil {
				failed <- err
				return
			}
			queue <- o
		}
	}()
	go func() {
		for o := range queue {
			if err := p.obey(context.Background(), o); err != nil {
				failed <- err
				return
			}
		}
	}()
	return <-failed
}

// puppet is the child's side.
type puppet struct {
	service *service
	wire    tripwire
	output  sync.Mutex
}

func (p *puppet) say(e event) {
	p.output.Lock()
	defer p.output.Unlock()
	_ = json.NewEncoder(os.Stdout).Encode(e) // fails only once the parent has gone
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
	bank   *bank
	cmd    *exec.Cmd
	orders *json.Encoder
	events chan event // closed when the process has ended
}

// spawn starts a process, which has yet to open its service.
func (b *bank) spawn(t *testing.T) *child {
	t.Helper()
	program, err := os.Executable()
	require.NoError(t, err)
	cmd := exec.Command(program)
	cmd.Env = append(os.Environ(), childVariable+"=1", "GORACE=halt_on_error=1")
	cmd.Stderr = t.Output()
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())

	c := &child{bank: b, cmd: cmd, orders: json.NewEncoder(stdin), events: make(chan event, 1024)}
	go func() {
		defer close(c.events)
		for events := json.NewDecoder(stdout); ; {
			var e event
			if events.Decode(&e) != nil {
				return
			}
			if e.Result != nil {
				b.note(*e.Result)
			}
			c.events <- e
		}
	}()
	t.Cleanup(c.reap)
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
	require.NoError(t, c.orders.Encode(o))
}

func (c *child) receive(t *testing.T) event {
	t.Helper()
	select {
	case e, alive := <-c.events:
		require.True(t, alive, "the child ended by itself")
		return e
	case <-time.After(patience):
		_ = c.cmd.Process.Signal(syscall.SIGQUIT) // for its stacks
		_ = c.wait()
		require.FailNow(t, "the child is silent")
		return event{}
	}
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

// kill sends SIGKILL, and checks that the process died of it.
func (c *child) kill(t *testing.T) {
	t.Helper()
	require.NoError(t, c.cmd.Process.Kill())
	require.EqualError(t, c.wait(), "signal: killed")
}

func (c *child) wait() error {
	for range c.events {
	}
	return c.cmd.Wait()
}

func (c *child) reap() {
	if c.cmd.ProcessState == nil {
		_ = c.cmd.Process.Kill()
		_ = c.wait()
	}
}
