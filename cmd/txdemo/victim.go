package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"

	"github.com/xacache/xacache/internal/step"
)

// victimVariable holds a child's plan. The DSN may have a password, so it stays off the command line.
const victimVariable = "TXDEMO_VICTIM"

// plan is a transfer that a child process is to be killed in the middle of.
type plan struct {
	Address address
	Amount  int64
	KillAt  step.Step
}

// killDuring runs the plan in a child process, and kills it when it has reached the step.
func killDuring(ctx context.Context, p plan) (pid int, err error) {
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	encoded, err := json.Marshal(p)
	if err != nil {
		return 0, err
	}
	child := exec.CommandContext(ctx, program)
	child.Env, child.Stderr = append(os.Environ(), victimVariable+"="+string(encoded)), os.Stderr
	lifeline, err := child.StdinPipe()
	if err != nil {
		return 0, err
	}
	defer lifeline.Close()
	output, err := child.StdoutPipe()
	if err != nil {
		return 0, err
	}
	if err := child.Start(); err != nil {
		return 0, err
	}
	_, reachErr := bufio.NewReader(output).ReadString('\n')
	killErr := child.Process.Kill()
	if exit := child.Wait(); reachErr != nil {
		return 0, fmt.Errorf("the child process ended before step %q: %w", p.KillAt, errors.Join(exit, ctx.Err()))
	}
	return child.Process.Pid, killErr
}

// runVictim is the child. At the step it tells its parent, and waits to be killed.
func runVictim(encoded string) error {
	var p plan
	if err := json.Unmarshal([]byte(encoded), &p); err != nil {
		return err
	}
	ctx := step.WithHook(context.Background(), func(reached step.Step, _ string) {
		if reached == p.KillAt {
			fmt.Println(reached)
			_, _ = io.Copy(io.Discard, os.Stdin)
			exit(errors.New("the parent process has gone"))
		}
	})
	b, err := openBank(ctx, p.Address)
	if err != nil {
		return err
	}
	return errors.Join(b.transfer(ctx, payer, payee, p.Amount), errors.New("the commit never reached the step"), b.close())
}
