// Txdemo moves money between accounts that are held in a database and in a cache, kills itself in the
// middle of commits, and checks that the two still agree.
//
// Usage:
//
//	txdemo [-postgres DSN] [-serve ADDRESS]
//
// With -postgres it works in a schema of its own, which it drops afterwards. Otherwise it starts a
// throwaway PostgreSQL, or if none is installed uses a second embedded resource as the database. It exits
// with a status other than 0 if anything is not as it should be.
//
// With -serve it runs a workload until it is interrupted, and serves the admin page with a button that
// stalls one participant.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	if plan := os.Getenv(victimVariable); plan != "" {
		exit(runVictim(plan))
	}
	dsn := flag.String("postgres", "", "use the PostgreSQL at this `DSN`, in a schema that is dropped afterwards")
	addr := flag.String("serve", "", "run a live workload, with the admin page at this `address`, such as 127.0.0.1:8080")
	flag.Parse()
	if flag.NArg() > 0 {
		exit(fmt.Errorf("unexpected argument %q; a DSN goes after -postgres", flag.Arg(0)))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if *addr != "" {
		err = serve(ctx, os.Stdout, *dsn, *addr)
	} else {
		err = run(ctx, os.Stdout, *dsn)
	}
	stop()
	exit(err)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "txdemo:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func run(ctx context.Context, out io.Writer, dsn string) (err error) {
	site, err := newSite(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, site.close()) }()
	return tour(ctx, out, site)
}
