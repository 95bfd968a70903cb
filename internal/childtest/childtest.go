//go:build unix

// Package childtest runs the test binary again as a child process, which a test can pause and kill. The two
// talk in JSON, over the child's standard input and output.
package childtest

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// planVariable makes the test binary a child, and holds its plan.
const planVariable = "XACACHE_CHILD_PLAN"

// Serve comes first in TestMain, and does nothing in the parent. In a child it calls open, passes each order
// to the function which that returns, and exits once the parent has gone.
func Serve[Plan, Order, Event any](open func(plan Plan, say func(Event)) (obey func(Order), err error)) {
	text := os.Getenv(planVariable)
	if text == "" {
		return
	}
	var output sync.Mutex
	say := func(event Event) {
		output.Lock()
		defer output.Unlock()
		_ = json.NewEncoder(os.Stdout).Encode(event) // fails only once the parent has gone
	}
	var plan Plan
	var obey func(Order)
	err := json.Unmarshal([]byte(text), &plan)
	if err == nil {
		obey, err = open(plan, say)
	}
	for orders := json.NewDecoder(os.Stdin); err == nil; {
		var order Order
		if err = orders.Decode(&order); err == nil {
			obey(order)
		}
	}
	Exit(err)
}

// Exit ends a child, as a failure unless err is nil.
func Exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// Process is a child. It is killed when its test ends.
type Process[Order any] struct {
	// Ended is closed once the process has ended, and all its events have been heard.
	Ended <-chan struct{}

	tb     testing.TB
	cmd    *exec.Cmd
	orders *json.Encoder
}

// Start starts a child. One goroutine calls hear with each of its events.
func Start[Order, Plan, Event any](tb testing.TB, plan Plan, hear func(Event)) *Process[Order] {
	tb.Helper()
	program, err := os.Executable()
	require.NoError(tb, err)
	text, err := json.Marshal(plan)
	require.NoError(tb, err)
	cmd := exec.Command(program)
	cmd.Env, cmd.Stderr = append(os.Environ(), planVariable+"="+string(text), "GORACE=halt_on_error=1 atexit_sleep_ms=0"), tb.Output()
	stdin, err := cmd.StdinPipe()
	require.NoError(tb, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(tb, err)
	require.NoError(tb, cmd.Start())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for events := json.NewDecoder(stdout); ; {
			var event Event
			if events.Decode(&event) != nil {
				return
			}
			hear(event)
		}
	}()
	p := &Process[Order]{ended, tb, cmd, json.NewEncoder(stdin)}
	tb.Cleanup(func() {
		if cmd.ProcessState == nil {
			p.Kill()
		}
	})
	return p
}

// Send gives the child an order.
func (p *Process[Order]) Send(order Order) { require.NoError(p.tb, p.orders.Encode(order)) }

// Signal sends the child a signal.
func (p *Process[Order]) Signal(signal syscall.Signal) {
	require.NoError(p.tb, p.cmd.Process.Signal(signal))
}

// Kill sends SIGKILL, and checks that the process died of it.
func (p *Process[Order]) Kill() {
	p.tb.Helper()
	p.Signal(syscall.SIGKILL)
	require.EqualError(p.tb, p.Wait(), "signal: killed")
}

// Wait returns how the process ended, once it has.
func (p *Process[Order]) Wait() error {
	<-p.Ended
	return p.cmd.Wait()
}
