package main

import (
	"bufio"
	"context"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xacache/xacache/internal/ops"
)

func (c *cli) do(cmd *cobra.Command, s service, request ops.Request) (ops.Plan, error) {
	ctx, cancel := context.WithTimeout(cmd.Context(), c.timeout)
	defer cancel()
	return s.Do(ctx, request)
}

// carryOut does an action that needs no confirmation, or has had it.
func (c *cli) carryOut(cmd *cobra.Command, s service, request ops.Request) error {
	plan, err := c.do(cmd, s, request)
	if err != nil {
		return err
	}
	return emit(c, cmd, plan, func(p *printer) { p.line("%s", plan.Result) })
}

// asking makes cmd show its plan, ask, and carry out that very plan. Its first argument is the target.
func (c *cli) asking(cmd *cobra.Command, request *ops.Request) *cobra.Command {
	var yes, dryRun bool
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only show what would be done")
	return c.targeted(cmd, func(cmd *cobra.Command, s service, args []string) error {
		if len(args) > 0 {
			request.Target = args[0]
		}
		request.Preview = true
		plan, err := c.do(cmd, s, *request)
		if err != nil {
			return err
		}
		show := func(p *printer) { printPlan(p, plan) }
		if dryRun {
			return emit(c, cmd, plan, show)
		}
		out := cmd.OutOrStdout()
		if c.json {
			out = cmd.ErrOrStderr() // standard output gets one JSON value
		}
		switch err := printTo(out, show); {
		case err != nil:
			return err
		case plan.Objection != "" && !request.Force:
			return ops.Refuse("refused, since %s; add --force to do it all the same", plan.Objection)
		case !yes && !confirm(cmd):
			return ops.Refuse("nothing was done; answer y, or add --yes")
		}
		request.Preview, request.Confirm = false, plan.Digest
		return c.carryOut(cmd, s, *request)
	})
}

func printPlan(p *printer, plan ops.Plan) {
	p.line("This will:")
	for i, step := range plan.Steps {
		p.line("  %d. %s", i+1, step)
	}
	for _, warning := range plan.Warnings {
		p.line("Warning: %s", warning)
	}
	if plan.Objection != "" {
		p.line("Needs --force: %s.", plan.Objection)
	}
}

func confirm(cmd *cobra.Command) bool {
	cmd.PrintErr("Go ahead? [y/N] ")
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // no answer is a no
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case word := <-answer:
		return word == "y" || word == "yes"
	case <-cmd.Context().Done():
		return false
	}
}

func (c *cli) recoverCommand() *cobra.Command {
	return c.targeted(&cobra.Command{
		Use:   "recover",
		Short: "Run a recovery pass now (exit code 3 if something is left)",
		Args:  cobra.NoArgs,
	}, func(cmd *cobra.Command, s service, _ []string) error {
		if err := c.carryOut(cmd, s, ops.Request{Action: ops.Recover}); err != nil {
			return err
		}
		status, err := c.report(cmd, s, "")
		if err != nil || !status.NeedsAttention() {
			return err
		}
		if err := printTo(cmd.ErrOrStderr(), func(p *printer) { printStatus(p, status) }); err != nil {
			return err
		}
		return errAttention
	})
}

func (c *cli) resolveCommand() *cobra.Command {
	request := &ops.Request{Action: ops.Resolve}
	decisions := []string{string(ops.Commit), string(ops.Rollback)}
	cmd := c.asking(&cobra.Command{
		Use:   "resolve ID commit|rollback",
		Short: "End a transaction that recovery cannot",
		Long: `End a transaction that recovery cannot, because a database or a log is gone for good.

The verdict is recorded before it is carried out, and the caches drop what it may change.
Going against a recorded decision takes --force, and is stored as a heuristic outcome.`,
		Args: cobra.MatchAll(cobra.ExactArgs(2), func(_ *cobra.Command, args []string) error {
			if request.Decision = ops.Decision(args[1]); request.Decision != ops.Commit && request.Decision != ops.Rollback {
				return usagef("%q is not a decision; say commit or rollback", args[1])
			}
			return nil
		}),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return decisions, cobra.ShellCompDirectiveNoFileComp
			}
			return c.completeID(ops.InDoubt, ops.Stranger)(cmd, args, prefix)
		},
	}, request)
	cmd.Flags().BoolVar(&request.Force, "force", false, "go against a recorded decision")
	return cmd
}

func (c *cli) forgetCommand() *cobra.Command {
	return c.asking(&cobra.Command{
		Use:               "forget ID",
		Short:             "Discard a heuristic outcome, once its data is repaired",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: c.completeID(ops.Heuristic),
	}, &ops.Request{Action: ops.Forget})
}

func (c *cli) acceptLossCommand() *cobra.Command {
	request := &ops.Request{Action: ops.AcceptLoss}
	cmd := c.asking(&cobra.Command{
		Use:   "accept-loss",
		Short: "Go on after the log or a database was restored from a backup",
		Args:  cobra.NoArgs,
	}, request)
	cmd.Flags().BoolVar(&request.KeepEntries, "keep-entries", false, "keep the caches' durable entries, for caches that copy no database")
	return cmd
}

func (c *cli) writeOffCommand() *cobra.Command {
	request := &ops.Request{Action: ops.WriteOff}
	cmd := c.asking(&cobra.Command{
		Use:   "write-off DATABASE",
		Short: "Stop waiting for the decisions in a database that is gone for good",
		Args:  cobra.ExactArgs(1),
	}, request)
	cmd.Flags().BoolVar(&request.Force, "force", false, "go on although another resource does not answer")
	return cmd
}

func (c *cli) retireCommand() *cobra.Command {
	request := &ops.Request{Action: ops.Retire}
	cmd := c.asking(&cobra.Command{
		Use:   "retire NODE",
		Short: "Delete the commit records and the watermark of a node that is gone for good",
		Long:  "Delete the commit records and the watermark of a node that is gone for good.\n\nAsk any other node with --url, or name all the databases, with no --dir.",
		Args:  cobra.ExactArgs(1),
	}, request)
	cmd.Flags().BoolVar(&request.Force, "force", false, "go on although its records name resources that cannot be checked")
	return cmd
}

func (c *cli) logCommand() *cobra.Command {
	log := &cobra.Command{
		Use: "log", Short: "Verify or back up the log", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return usagef("say verify or backup") },
	}
	log.AddCommand(c.targeted(&cobra.Command{
		Use:   "verify",
		Short: "Read the whole log, and check every checksum and record",
		Args:  cobra.NoArgs,
	}, func(cmd *cobra.Command, s service, _ []string) error {
		return c.carryOut(cmd, s, ops.Request{Action: ops.Verify})
	}), c.targeted(&cobra.Command{
		Use:               "backup DIRECTORY",
		Short:             "Copy the log to a new directory, and mark the copy as a backup",
		Long:              "Copy the log to a new directory, and mark the copy as a backup.\n\nWith --url, DIRECTORY is an absolute path on the service's machine.",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}, func(cmd *cobra.Command, s service, args []string) (err error) {
		request := ops.Request{Action: ops.Backup, Target: args[0]}
		if c.dir != "" {
			if request.Target, err = filepath.Abs(args[0]); err != nil {
				return err
			}
		}
		return c.carryOut(cmd, s, request)
	}))
	return log
}
