package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/xacache/xacache/internal/ops"
)

func (c *cli) report(cmd *cobra.Command, s service, only string) (ops.Status, error) {
	ctx, cancel := context.WithTimeout(cmd.Context(), c.timeout)
	defer cancel()
	status, err := s.report(ctx, only)
	if only == "" {
		delete(status.Counts, ops.Ended)
		status.Transactions = slices.DeleteFunc(status.Transactions, func(t ops.Transaction) bool { return t.State == ops.Ended })
	}
	return status, err
}

func (c *cli) statusCommand() *cobra.Command {
	return c.targeted(&cobra.Command{
		Use:   "status",
		Short: "Say whether anything needs attention (exit code 3 if so)",
		Args:  cobra.NoArgs,
	}, func(cmd *cobra.Command, s service, _ []string) error {
		status, err := c.report(cmd, s, "")
		if err != nil {
			return err
		}
		if err := emit(c, cmd, status, func(p *printer) { printStatus(p, status) }); err != nil || !status.NeedsAttention() {
			return err
		}
		return errAttention
	})
}

func printStatus(p *printer, status ops.Status) {
	p.row("Node:", status.Node+map[bool]string{true: " (running)", false: " (stopped)"}[status.Running])
	p.row("Recovery:", map[bool]string{true: "complete", false: "not complete"}[status.Ready || status.RecoveryComplete])
	p.row("Active:", strconv.Itoa(status.Counts[ops.Active]))
	p.row("In doubt:", strconv.Itoa(status.Counts[ops.InDoubt]))
	p.row("Heuristic:", strconv.Itoa(status.Counts[ops.Heuristic]))
	p.row("Strangers:", strconv.Itoa(status.Counts[ops.Stranger]))
	if status.Loss != "" {
		p.row("Loss:", status.Loss+"; see the runbook, and txctl accept-loss")
	}
	for _, problem := range status.Problems {
		p.row("Problem:", cmp.Or(problem.Resource, "the log")+": "+problem.Error)
	}
	for _, c := range status.Conditions {
		label := map[bool]string{true: "Needs an operator:", false: "Retrying:"}[c.NeedsOperator]
		p.row(label, fmt.Sprintf("%s: %s, for %v: %s", c.Resource, c.Task, status.Time.Sub(c.Since).Round(time.Second), c.Error))
	}
	if status.Counts[ops.InDoubt]+status.Counts[ops.Heuristic]+status.Counts[ops.Stranger] > 0 {
		p.line("")
		p.line("txctl list shows the transactions.")
	}
}

func (c *cli) listCommand() *cobra.Command {
	var states []string
	known := []string{string(ops.Heuristic), string(ops.InDoubt), string(ops.Stranger), string(ops.Active)}
	cmd := c.targeted(&cobra.Command{
		Use:   "list",
		Short: "List the heuristic, in-doubt and active transactions, and strangers' branches",
		Args:  cobra.NoArgs,
	}, func(cmd *cobra.Command, s service, _ []string) error {
		if i := slices.IndexFunc(states, func(state string) bool { return !slices.Contains(known, state) }); i >= 0 {
			return usagef("there is no state %q; use %s", states[i], strings.Join(known, ", "))
		}
		status, err := c.report(cmd, s, "")
		if err != nil {
			return err
		}
		status.Transactions = slices.DeleteFunc(status.Transactions, func(t ops.Transaction) bool { return !slices.Contains(states, string(t.State)) })
		for _, problem := range status.Problems {
			cmd.PrintErrln("txctl: the list may lack something:", printable(cmp.Or(problem.Resource, "the log")+": "+problem.Error, ' '))
		}
		return emit(c, cmd, status.Transactions, func(p *printer) { printList(p, status, states) })
	})
	cmd.Flags().StringSliceVar(&states, "state", known, "list only these `states`")
	_ = cmd.RegisterFlagCompletionFunc("state", cobra.FixedCompletions(known, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return cmd
}

func printList(p *printer, status ops.Status, states []string) {
	if len(status.Transactions) == 0 {
		p.line("No transactions.")
		return
	}
	p.row("ID", "STATE", "AGE", "DECISION", "BRANCHES")
	for _, t := range status.Transactions {
		branches := make([]string, len(t.Branches))
		for i, b := range t.Branches {
			branches[i] = b.Resource + ": " + b.State
		}
		p.row(t.ID, string(t.State), age(t.Since, status.Time), string(t.Decision), strings.Join(branches, ", "))
	}
	for _, state := range states {
		if more := status.Counts[ops.State(state)] - ops.MaxListed; more > 0 {
			p.line("and %d more %s", more, state)
		}
	}
}

func (c *cli) showCommand() *cobra.Command {
	return c.targeted(&cobra.Command{
		Use:               "show ID",
		Short:             "Show one transaction: its decision, its branches and what to do",
		Long:              "Show one transaction. ID may also be a branch's name, as pg_prepared_xacts shows it.",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: c.completeID(ops.Heuristic, ops.InDoubt, ops.Stranger, ops.Active),
	}, func(cmd *cobra.Command, s service, args []string) error {
		if args[0] == "" {
			return usagef("the id is empty")
		}
		status, err := c.report(cmd, s, args[0])
		if err != nil {
			return err
		} else if len(status.Transactions) == 0 {
			return ops.NotFound("node %s knows no transaction %q; it may have finished", status.Node, args[0])
		}
		t := status.Transactions[0]
		return emit(c, cmd, t, func(p *printer) { printTransaction(p, t, status) })
	})
}

func printTransaction(p *printer, t ops.Transaction, status ops.Status) {
	for _, field := range [][2]string{
		{"Transaction:", t.ID}, {"State:", string(t.State)}, {"Age:", age(t.Since, status.Time)}, {"Decision:", string(t.Decision)},
		{"Protocol:", strings.ReplaceAll(t.Protocol, "_", " ")}, {"Failure:", t.Failure}, {"Waiting for:", strings.Join(t.WaitingFor, ", ")},
	} {
		if field[1] != "" {
			p.row(field[0], field[1])
		}
	}
	for _, problem := range status.Problems {
		if slices.Contains(t.WaitingFor, problem.Resource) {
			p.row("Problem:", problem.Resource+": "+problem.Error)
		}
	}
	p.line("")
	p.row("BRANCH", "STATE")
	for _, b := range t.Branches {
		p.row(b.Resource, b.State)
	}
	for i, e := range t.Events {
		if i == 0 {
			p.line("")
			p.row("AT", "RESOURCE", "PHASE", "TOOK")
		}
		took := age(e.Began, cmp.Or(e.Ended, status.Time))
		if e.Failed {
			took += ", and failed"
		} else if e.Ended.IsZero() {
			took += " so far"
		}
		p.row("+"+age(t.Events[0].Began, e.Began), cmp.Or(e.Resource, "the log"), e.Phase, took)
	}
	if t.Advice != "" {
		p.line("")
		p.line("%s", t.Advice)
	}
}

// completeID completes the first argument with the ids of the transactions in those states.
func (c *cli) completeID(states ...ops.State) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (ids []string, _ cobra.ShellCompDirective) {
		if len(args) == 0 {
			_ = c.with(cmd, func(s service) error { // a failure only means no suggestions
				status, err := c.report(cmd, s, "")
				for _, t := range status.Transactions {
					if slices.Contains(states, t.State) {
						ids = append(ids, t.ID)
					}
				}
				return err
			})
		}
		return ids, cobra.ShellCompDirectiveNoFileComp
	}
}
