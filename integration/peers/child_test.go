//go:build unix

package peers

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

	"github.com/xacache/xacache/internal/step"
)

// childVariable makes the test binary a replica, and holds its launch in JSON.
const childVariable = "XACACHE_PEERS_CHILD"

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

// serveParent returns once the parent has gone.
func serveParent(text string) error {
	var l launch
	if err := json.Unmarshal([]byte(text), &l); err != nil {
		return err
	}
	var output sync.Mutex
	say := func(e event) {
		output.Lock()
		defer output.Unlock()
		_ = json.NewEncoder(os.Stdout).Encode(e) // fails only once the parent has gone
	}
	ctx, trap := context.Background(), newTrap(l.TrapAt)
	r, err := openReplica(ctx, l.deployment, slog.With("host", l.Host), trap.hook)
	if err != nil {
		return err
	}
	say(event{Open: true})
	go func() {
		<-trap.caught
		say(event{Caught: true})
	}()
	for orders := json.NewDecoder(os.Stdin); ; {
		var o order
		if err := orders.Decode(&o); err != nil {
			return err
		} else if o.Write == nil {
			trap.release()
			continue
		}
		go func() {
			result := r.write(ctx, *o.Write)
			report := r.tm.Recovery().Report()
			say(event{Outcome: &result, Troubles: len(report.Heuristics) + len(report.Pending)})
		}()
	}
}

// child is a replica in a process of its own.
type child struct {
	t      *testing.T
	cmd    *exec.Cmd
	orders *json.Encoder
	events chan event // closed when the process has ended
}

// spawn returns a child whose manager is open.
func spawn(t *testing.T, d deployment, trapAt step.Step) *child {
	t.Helper()
	program, err := os.Executable()
	require.NoError(t, err)
	text, err := json.Marshal(launch{d, trapAt})
	require.NoError(t, err)
	c := &child{t: t, cmd: exec.Command(program), events: make(chan event, 16)}
	c.cmd.Env, c.cmd.Stderr = append(os.Environ(), childVariable+"="+string(text), "GORACE=halt_on_error=1"), t.Output()
	stdin, err := c.cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := c.cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, c.cmd.Start())
	c.orders = json.NewEncoder(stdin)
	go func() {
		defer close(c.events)
		for events := json.NewDecoder(stdout); events.More(); {
			var e event
			if events.Decode(&e) != nil {
				return
			}
			c.events <- e
		}
	}()
	t.Cleanup(func() {
		if c.cmd.ProcessState == nil {
			c.kill()
		}
	})
	require.True(t, c.next().Open)
	return c
}

func (c *child) next() event {
	c.t.Helper()
	select {
	case e, alive := <-c.events:
		require.True(c.t, alive, "the child ended by itself")
		return e
	case <-time.After(patience):
		require.FailNow(c.t, "the child is silent")
		return event{}
	}
}

func (c *child) begin(w write) { require.NoError(c.t, c.orders.Encode(order{&w})) }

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

func (c *child) release() { require.NoError(c.t, c.orders.Encode(order{})) }
func (c *child) pause()   { require.NoError(c.t, c.cmd.Process.Signal(syscall.SIGSTOP)) }
func (c *child) resume()  { require.NoError(c.t, c.cmd.Process.Signal(syscall.SIGCONT)) }

// kill sends SIGKILL, and checks that the process died of it.
func (c *child) kill() {
	c.t.Helper()
	require.NoError(c.t, c.cmd.Process.Kill())
	for range c.events {
	}
	require.EqualError(c.t, c.cmd.Wait(), "signal: killed")
}
