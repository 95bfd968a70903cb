package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/stopped"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
	"github.com/xacache/xacache/xa/sqlxa"
)

// target is the service, as the flags name it.
type target struct {
	url, dir        string
	headers         []string
	postgres, mysql []string
}

// service is a running service or a stopped one.
type service interface {
	// report returns the status. Unless only is empty, it lists the transaction with that id alone.
	report(ctx context.Context, only string) (ops.Status, error)
	Roster(ctx context.Context) (ops.Roster, error)
	Do(ctx context.Context, request ops.Request) (ops.Plan, error)
}

type stoppedService struct{ stopped.Service }

func (s stoppedService) report(ctx context.Context, only string) (ops.Status, error) {
	status, err := s.Status(ctx)
	status.Finish(only)
	return status, err
}

// targeted gives a command the flags that name a service, and runs use on that.
func (c *cli) targeted(cmd *cobra.Command, use func(cmd *cobra.Command, s service, args []string) error) *cobra.Command {
	flags := cmd.Flags()
	flags.StringVar(&c.url, "url", "", "the `URL` of a running service's admin handler (default $TXCTL_URL)")
	flags.StringArrayVarP(&c.headers, "header", "H", nil, "send this `'Name: value'` too; $TXCTL_TOKEN is sent as a bearer token")
	flags.StringVar(&c.dir, "dir", "", "the log `directory` of a stopped service")
	flags.StringArrayVar(&c.postgres, "postgres", nil, "a stopped service's PostgreSQL, as `NAME=DSN` with its resource name; may be repeated")
	flags.StringArrayVar(&c.mysql, "mysql", nil, "the same for MySQL or MariaDB, as `NAME=DSN`")
	_ = cmd.MarkFlagDirname("dir") // the flag exists
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return c.with(cmd, func(s service) error { return use(cmd, s, args) })
	}
	return cmd
}

func (t *target) with(cmd *cobra.Command, use func(service) error) (err error) {
	hasDatabases := len(t.postgres)+len(t.mysql) > 0
	switch address := cmp.Or(t.url, os.Getenv("TXCTL_URL")); {
	case t.url != "" && (t.dir != "" || hasDatabases):
		return usagef("--url is for a running service, and --dir, --postgres and --mysql for a stopped one; give one kind")
	case t.dir != "" && !hasDatabases && cmd.Name() == replicasName:
		return usagef("the roster is not in the log; name the cluster's database with --postgres")
	case t.dir != "", hasDatabases && (cmd.Name() == string(ops.Retire) || cmd.Name() == replicasName):
	case hasDatabases:
		return usagef("give --dir too: the databases alone do not say what was decided (txctl doctor needs no log)")
	case address == "":
		return usagef("name the service: --url for a running one, or --dir for a stopped one's log")
	default:
		remote, err := newRemote(address, t.headers)
		if err != nil {
			return err
		}
		return use(remote)
	}

	s := stopped.Service{Dir: t.dir}
	for i, flag := range slices.Concat(t.postgres, t.mysql) {
		name, dsn, _ := strings.Cut(flag, "=")
		if dsn == "" || name == "" || strings.Contains(name, "://") || strings.Contains(name, "@") || slices.Contains(dsnKeywords, name) {
			return usagef("give each database as NAME=DSN, where NAME is its Name in the service's config")
		}
		open := openPostgres
		if i >= len(t.postgres) {
			open = openMySQL
		}
		database, closeDatabase, openErr := open(cmd.Context(), name, dsn)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, closeDatabase()) }()
		s.Databases = append(s.Databases, database)
	}
	return use(stoppedService{s})
}

// dsnKeywords start a DSN whose name was left out.
var dsnKeywords = []string{"host", "hostaddr", "port", "user", "password", "dbname", "service", "sslmode"}

// errBadDSN stands in for the driver's error, which may quote the password.
var errBadDSN = usagef("a DSN does not parse; for PostgreSQL write postgres://user@host/database, and for MySQL user@tcp(host)/database")

func openPostgres(ctx context.Context, name, dsn string) (xa.Resource, func() error, error) {
	pool, err := pgxpool.New(ctx, dsn)
	if err != nil {
		return nil, nil, errBadDSN
	}
	// TwoPhase reads the commit records that are there, and never creates tables for more.
	db, err := postgres.New(ctx, pool, postgres.Config{Name: name, Protocol: postgres.TwoPhase})
	if err != nil {
		pool.Close()
		return nil, nil, err
	}
	return db, func() error { defer pool.Close(); return db.Close() }, nil
}

func openMySQL(ctx context.Context, name, dsn string) (xa.Resource, func() error, error) {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		return nil, nil, errBadDSN
	}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, nil, errBadDSN
	}
	db, err := sqlxa.Open(ctx, connector, sqlxa.Config{Name: name, Protocol: sqlxa.TwoPhase})
	if err != nil {
		return nil, nil, err
	}
	return db, db.Close, nil
}
