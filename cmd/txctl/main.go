// Txctl shows and settles the transactions of a service that uses xacache. It reaches a running service
// through its admin handler, and a stopped one through its log directory. Run txctl help for the commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/xacache/xacache/internal/ops"
)

// The exit codes.
const (
	exitOK        = 0
	exitFailed    = 1
	exitUsage     = 2
	exitAttention = 3
	exitRefused   = 4
	exitNotFound  = 5
)

// errAttention ends a command that has printed what needs it.
var errAttention = errors.New("something needs attention")

type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// cli holds the flags that commands share.
type cli struct {
	json    bool
	timeout time.Duration
	target
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	parsed := false
	root.PersistentPreRun = func(*cobra.Command, []string) { parsed = true }
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	} else if errors.Is(err, errAttention) {
		return exitAttention
	}

	fmt.Fprintln(stderr, "txctl:", printable(ops.Redact(err.Error()), '\n'))
	refusal, refused := errors.AsType[*ops.Refusal](err)
	switch {
	case !parsed || errors.As(err, new(usageError)):
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", command.CommandPath())
		return exitUsage
	case !refused:
		return exitFailed
	case refusal.NotFound:
		return exitNotFound
	}
	return exitRefused
}

func newRootCommand() *cobra.Command {
	c := &cli{}
	root := &cobra.Command{
		Use:   "txctl",
		Short: "See and settle the transactions of a service that uses xacache",
		Long: `See and settle the transactions of a service that uses xacache.

Reach a running service with --url, or a stopped one with --dir and its databases.

Exit codes: 0 all is well, 1 failed, 2 bad usage, 3 something needs attention,
4 refused or declined, 5 not found.`,
		Example: `  txctl status --url http://127.0.0.1:8080/admin/
  txctl list --dir /var/lib/shop/log --postgres orders-db="$DATABASE_URL"
  txctl doctor --postgres "$DATABASE_URL"`,
		Version:       version(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().BoolVar(&c.json, "json", false, "print JSON, for scripts")
	root.PersistentFlags().DurationVar(&c.timeout, "timeout", 2*time.Minute, "give up a request after this long")
	root.AddCommand(c.statusCommand(), c.listCommand(), c.showCommand(), c.replicasCommand(), c.recoverCommand(), c.resolveCommand(), c.forgetCommand(),
		c.acceptLossCommand(), c.writeOffCommand(), c.retireCommand(), c.logCommand(), c.doctorCommand(), newSpecCommand(), c.versionCommand())
	return root
}

func (c *cli) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return emit(c, cmd, map[string]string{"version": version()}, func(p *printer) { p.line("txctl version %s", version()) })
		},
	}
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
