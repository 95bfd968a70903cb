package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/spf13/cobra"

	"github.com/xacache/xacache/internal/doctor"
)

const connectTimeout = 10 * time.Second

func (c *cli) doctorCommand() *cobra.Command {
	var dsn string
	var options doctor.Options
	cmd := &cobra.Command{
		Use:   "doctor --postgres DSN",
		Short: "Check a PostgreSQL database, and find the prepared transactions in its way",
		Long: `Check a PostgreSQL database's version, settings, privileges and tables, and list its prepared
transactions with the sessions that they block. Connect as the service does. It changes nothing.

The exit code is 3 after a warning or an error, and 1 if it cannot connect.`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), c.timeout)
			defer cancel()
			report, err := examine(ctx, dsn, options)
			if err != nil {
				return err
			}
			if err := emit(c, cmd, report, func(p *printer) { printReport(p, report) }); err != nil || report.Healthy {
				return err
			}
			return errAttention
		},
	}
	cmd.Flags().StringVar(&dsn, "postgres", "", "the database's `DSN`; a password may come from $PGPASSWORD or ~/.pgpass")
	cmd.Flags().StringVar(&options.Schema, "schema", "", "the `schema` of the commit records, if postgres.Config names one")
	cmd.Flags().DurationVar(&options.Patience, "older-than", 30*time.Second, "warn of a prepared transaction from this age on")
	return cmd
}

func examine(ctx context.Context, dsn string, options doctor.Options) (doctor.Report, error) {
	if dsn == "" {
		return doctor.Report{}, usagef("name the database with --postgres DSN")
	}
	// The other commands take NAME=DSN, which the driver would read as a setting and send to the server.
	if name, rest, _ := strings.Cut(dsn, "="); !strings.Contains(name, "://") && strings.HasPrefix(rest, "postgres") && strings.Contains(rest, "://") {
		dsn = rest
	}
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return doctor.Report{}, errBadDSN
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	config.DefaultQueryExecMode = pgx.QueryExecModeExec // works through a pooler too
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return doctor.Report{}, fmt.Errorf("%w\ncheck the DSN, and that the server is up", err)
	}
	defer conn.Close(ctx)
	return doctor.Examine(ctx, conn, options)
}

func printReport(p *printer, report doctor.Report) {
	for _, f := range report.Findings {
		p.row(string(f.Level), f.Check, f.Detail)
		if f.Remedy != "" {
			p.row("", "", "→ "+f.Remedy)
		}
	}
	for i, node := range report.Nodes {
		if i == 0 {
			p.line("")
			p.row("NODE", "COMMIT RECORDS", "LAST CLEAN-UP")
		}
		p.row(node.ID, strconv.Itoa(node.Records), age(node.TrimmedAt, time.Now())+" ago")
	}
	for i, t := range report.Prepared {
		if i == 0 {
			p.line("")
			p.row("PREPARED", "NODE", "DATABASE", "AGE", "COMMIT RECORD", "BLOCKS PIDS")
		}
		p.row(cmp.Or(t.Transaction, t.GID), cmp.Or(t.Node, "not ours"), t.Database, seconds(t.AgeSeconds),
			map[bool]string{true: "here", false: "not here"}[t.Committed], cmp.Or(strings.Trim(fmt.Sprint(t.Blocks), "[]"), "none"))
	}
}
