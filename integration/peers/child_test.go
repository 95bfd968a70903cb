//go:build unix

package peers

import (
	"context"
	"log/slog"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/childtest"
	"github.com/xacache/xacache/internal/step"
)

type launch struct {
	deployment
	TrapAt step.Step
}

// order goes to a child's standard input. With no Write, it releases the trap.
type order struct{ Write *write }

// event comes from its standard output.
type event struct {
	Open, Caught bool
	Outcome      *outcome
	// Troubles are those in recovery's report, after that outcome.
	Troubles int
}

// serve is the child's side.
func serve(l launch, say func(event)) (obey func(order), err error) {
	ctx, trap := context.Background(), newTrap(l.TrapAt)
	r, err := openReplica(ctx, l.deployment, slog.With("host", l.Host), trap.hook)
	if err != nil {
		return nil, err
	}
	say(event{Open: true})
	go func() {
		<-trap.caught
		say(event{Caught: true})
	}()
	return func(o order) {
		if o.Write == nil {
			trap.release()
			return
		}
		go func() {
			result := r.write(ctx, *o.Write)
			report := r.tm.Recovery().Report()
			say(event{Outcome: &result, Troubles: len(report.Heuristics) + len(report.Pending)})
		}()
	}, nil
}

// child is a replica in a process of its own.
type child struct {
	t       *testing.T
	process *childtest.Process[order]
	events  chan event
}

// spawn returns a child whose manager is open.
func spawn(t *testing.T, d deployment, trapAt step.Step) *child {
	t.Helper()
	c := &child{t: t, events: make(chan event, 64)}
	c.process = childtest.Start[order](t, launch{d, trapAt}, func(e event) { c.events <- e })
	require.True(t, c.next().Open)
	return c
}

func (c *child) next() event {
	c.t.Helper()
	select {
	case e := <-c.events:
		return e
	case <-c.process.Ended:
		require.FailNow(c.t, "the child ended by itself")
	case <-time.After(patience):
		require.FailNow(c.t, "the child is silent")
	}
	return event{}
}

func (c *child) begin(w write) { c.process.Send(order{&w}) }

// runIntoTrap begins a write, and returns once that has reached the child's trap.
func (c *child) runIntoTrap(w write) {
	c.t.Helper()
	c.begin(w)
	require.Equal(c.t, event{Caught: true}, c.next())
}

// outcome waits for a write to end, which must leave nothing to recovery or to an operator.
func (c *child) outcome() outcome {
	c.t.Helper()
	e := c.next()
	require.NotNil(c.t, e.Outcome)
	require.Zero(c.t, e.Troubles, "after %+v", *e.Outcome)
	return *e.Outcome
}

func (c *child) write(w write) outcome {
	c.t.Helper()
	c.begin(w)
	return c.outcome()
}

func (c *child) release() { c.process.Send(order{}) }
func (c *child) pause()   { c.process.Signal(syscall.SIGSTOP) }
func (c *child) resume()  { c.process.Signal(syscall.SIGCONT) }
func (c *child) kill()    { c.process.Kill() }
