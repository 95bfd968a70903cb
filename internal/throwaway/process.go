// Package throwaway runs a database server's programs for a short while: in a temporary directory, on a
// loopback port, as an unprivileged user, and on Linux no longer than this process lives.
package throwaway

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"
)

const (
	// Patience bounds each start and stop, crash recovery on a busy machine included.
	Patience     = 2 * time.Minute
	loginTimeout = 5 * time.Second
	abortGrace   = 10 * time.Second
	pollInterval = 10 * time.Millisecond
	logTailBytes = 2000
)

// Process is a child that writes to its home's log.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited is closed
}

func (h *Home) spawn(program string, args ...string) (*Process, error) {
	log, err := h.openLog()
	if err != nil {
		return nil, fmt.Errorf("throwaway: %w", err)
	}
	defer log.Close()

	cmd := exec.Command(program, args...)
	cmd.Dir = h.Dir
	cmd.Env = append(os.Environ(), "LC_ALL=C") // without a locale, PostgreSQL does not start on macOS
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = processAttributes(h.owner)

	p := &Process{cmd: cmd, exited: make(chan struct{})}
	started := make(chan error)
	go p.supervise(started)
	if err := <-started; err != nil {
		return nil, fmt.Errorf("throwaway: %w", err)
	}
	return p, nil
}

// supervise holds one thread for the child's whole life. Linux sends the
// parent-death signal when the thread that forked ends, and the Go runtime may
// end any thread that another goroutine is free to lock.
func (p *Process) supervise(started chan<- error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := p.cmd.Start()
	started <- err
	if err == nil {
		p.err = p.cmd.Wait()
		close(p.exited)
	}
}

func (p *Process) HasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.exited:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Abort ends the process at once and waits for it. It tries quitSignal first,
// which lets PostgreSQL end its children and release its shared memory.
func (p *Process) Abort() {
	_ = p.cmd.Process.Signal(quitSignal) // fails only if the process has exited
	select {
	case <-p.exited:
	case <-time.After(abortGrace):
		p.Kill()
	}
}

// Kill ends the process with SIGKILL and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if the process has exited
	<-p.exited
}

// Run runs a program to its end.
func (h *Home) Run(ctx context.Context, program string, args ...string) error {
	p, err := h.spawn(program, args...)
	if err != nil {
		return err
	}
	if err := p.Wait(ctx); err != nil {
		p.Abort()
		return h.failure(program, err)
	}
	if p.err != nil {
		return h.failure(program, p.err)
	}
	return nil
}

// Serve starts a server program and returns once login succeeds.
func (h *Home) Serve(ctx context.Context, port Port, login func(context.Context) error, program string, args ...string) (*Process, error) {
	if !port.IsFree() {
		return nil, fmt.Errorf("%w: %s", ErrPortTaken, port.Addr())
	}
	p, err := h.spawn(program, args...)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	for {
		attempt, cancel := context.WithTimeout(ctx, loginTimeout)
		refusal := login(attempt)
		cancel()
		if refusal == nil {
			return p, nil
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			p.Abort()
			return nil, h.failure(program, fmt.Errorf("%w; last login: %w", context.Cause(ctx), refusal))
		case <-p.exited:
			if !port.IsFree() {
				return nil, fmt.Errorf("%w: %s", ErrPortTaken, port.Addr())
			}
			return nil, h.failure(program, fmt.Errorf("ended during start-up (%s)", p.cmd.ProcessState))
		}
	}
}

func (h *Home) failure(program string, cause error) error {
	log := h.Log()
	tail := log[max(0, len(log)-logTailBytes):]
	return fmt.Errorf("throwaway: %s: %w; its log ends:\n%s", filepath.Base(program), cause, tail)
}
