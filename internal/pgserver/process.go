package pgserver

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
	// patience bounds each start and stop, crash recovery on a busy machine included.
	patience     = 2 * time.Minute
	abortGrace   = 10 * time.Second
	pollInterval = 10 * time.Millisecond
	logTailBytes = 2000
)

// process is a child that writes to its home's log.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited is closed
}

func (h *home) spawn(program string, args ...string) (*process, error) {
	log, err := h.openLog()
	if err != nil {
		return nil, fmt.Errorf("pgserver: %w", err)
	}
	defer log.Close()

	cmd := exec.Command(program, args...)
	cmd.Dir = h.dir
	cmd.Env = append(os.Environ(), "LC_ALL=C") // without a locale, PostgreSQL does not start on macOS
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = processAttributes(h.owner)

	p := &process{cmd: cmd, exited: make(chan struct{})}
	started := make(chan error)
	go p.supervise(started)
	if err := <-started; err != nil {
		return nil, fmt.Errorf("pgserver: %w", err)
	}
	return p, nil
}

// supervise holds one thread for the child's whole life. Linux sends the
// parent-death signal when the thread that forked ends, and the Go runtime may
// end any thread that another goroutine is free to lock.
func (p *process) supervise(started chan<- error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := p.cmd.Start()
	started <- err
	if err == nil {
		p.err = p.cmd.Wait()
		close(p.exited)
	}
}

func (p *process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *process) wait(ctx context.Context) error {
	select {
	case <-p.exited:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// abort ends the process at once and waits for it. It tries quitSignal first,
// which lets PostgreSQL end its children and release its shared memory.
func (p *process) abort() {
	_ = p.cmd.Process.Signal(quitSignal) // fails only if the process has exited
	select {
	case <-p.exited:
	case <-time.After(abortGrace):
		_ = p.cmd.Process.Kill()
		<-p.exited
	}
}

// run runs a program to its end.
func (h *home) run(ctx context.Context, program string, args ...string) error {
	p, err := h.spawn(program, args...)
	if err != nil {
		return err
	}
	if err := p.wait(ctx); err != nil {
		p.abort()
		return h.failure(program, err)
	}
	if p.err != nil {
		return h.failure(program, p.err)
	}
	return nil
}

// serve starts a server program and returns once a login at e succeeds.
func (h *home) serve(ctx context.Context, e *endpoint, program string, args ...string) (*process, error) {
	if !e.portIsFree() {
		return nil, fmt.Errorf("%w: %s", errPortTaken, e.Addr())
	}
	p, err := h.spawn(program, args...)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		refusal := e.ping(ctx)
		if refusal == nil {
			return p, nil
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			p.abort()
			return nil, h.failure(program, fmt.Errorf("%w; last login: %w", context.Cause(ctx), refusal))
		case <-p.exited:
			if !e.portIsFree() {
				return nil, fmt.Errorf("%w: %s", errPortTaken, e.Addr())
			}
			return nil, h.failure(program, fmt.Errorf("ended during start-up (%s)", p.cmd.ProcessState))
		}
	}
}

func (h *home) failure(program string, cause error) error {
	log := h.readLog()
	tail := log[max(0, len(log)-logTailBytes):]
	return fmt.Errorf("pgserver: %s: %w; its log ends:\n%s", filepath.Base(program), cause, tail)
}
