// Command worker pays queued transfers into PostgreSQL, each exactly once. Kill it whenever you like: the next run
// carries on, and pays nothing twice.
//
//	DATABASE_URL=postgres://localhost/shop go run ./worker -dir /tmp/worker-log -enqueue 100
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	workers     = 4
	maxAttempts = 3
)

// Payment is a job.
type Payment struct {
	Account string
	Cents   int64
}

// Receipt is written for a payment that was made.
type Receipt struct{ Paid Payment }

// DeadLetter is written for a payment that kept failing. It does not embed the Payment, or it would match as one.
type DeadLetter struct{ Failed Payment }

func main() {
	dir := flag.String("dir", "worker-log", "directory of the log")
	enqueue := flag.Int("enqueue", 0, "how many payments to queue first, with one more that cannot be made")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, os.Getenv("DATABASE_URL"), *dir, *enqueue)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

type service struct {
	db   *postgres.DB
	jobs *space.Space
	tm   *txm.Manager
}

func run(ctx context.Context, out io.Writer, dsn, dir string, enqueue int) error {
	if dsn == "" {
		return errors.New("set DATABASE_URL to a PostgreSQL database")
	}
	log, err := wal.Open(dir, wal.Options{})
	if err != nil {
		return err
	}
	defer log.Close()
	pool, err := pgxpool.New(ctx, dsn)
	if err != nil {
		return err
	}
	defer pool.Close()

	var s service
	if s.db, err = postgres.New(ctx, pool, postgres.Config{Name: "bank"}); err != nil {
		return err
	}
	defer s.db.Close()
	if s.jobs, err = space.New(space.Config{Name: "jobs", Log: log}); err != nil {
		return err
	}
	defer s.jobs.Close()
	err = errors.Join(
		space.Register[Payment](s.jobs, "payment"),
		space.Register[Receipt](s.jobs, "receipt"),
		space.Register[DeadLetter](s.jobs, "dead-letter"),
	)
	if err != nil {
		return err
	}
	if s.tm, err = txm.Open(ctx, txm.Config{Log: log, Resources: []xa.Resource{s.db, s.jobs}}); err != nil {
		return err
	}
	defer s.tm.Close()

	if err := s.prepare(ctx, enqueue); err != nil {
		return err
	}
	group, working := errgroup.WithContext(ctx)
	for range workers {
		group.Go(func() error { return s.work(working) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return s.report(ctx, out)
}

func (s *service) prepare(ctx context.Context, enqueue int) error {
	_, err := s.db.Exec(ctx, `create table if not exists payment (account text, cents bigint check (cents > 0))`)
	if err != nil || enqueue <= 0 {
		return err
	}
	payments := []Payment{{Account: "nobody", Cents: -1}}
	for i := range enqueue {
		payments = append(payments, Payment{Account: fmt.Sprint("account-", i), Cents: 100})
	}
	_, err = space.WriteBatch(ctx, s.jobs, payments, space.Forever)
	return err
}

var (
	nextPayment = space.Detailed(space.Any[Payment]())

	errDrained = errors.New("no payment is left")
	errRefused = errors.New("the payment failed")
)

// work returns when no payment is left. A worker that is to wait for more calls Take in place of TakeIfExists.
func (s *service) work(ctx context.Context) error {
	for {
		switch err := s.tm.Run(ctx, s.payOne); {
		case errors.Is(err, errDrained):
			return nil
		case errors.Is(err, errRefused), errors.Is(err, xa.ErrConflict):
			slog.Warn("rolled back", "error", err)
		case err != nil:
			return err
		}
	}
}

// payOne is one transaction: the job goes, and the row and the receipt appear, or none of that happens.
func (s *service) payOne(ctx context.Context) error {
	job, found, err := space.TakeIfExists(ctx, s.jobs, nextPayment)
	switch {
	case err != nil:
		return err
	case !found:
		return errDrained
	case job.Rollbacks >= maxAttempts:
		_, err = s.jobs.Write(ctx, DeadLetter{job.Value}, space.Forever)
		return err
	}
	if _, err := s.db.Exec(ctx, `insert into payment values ($1, $2)`, job.Value.Account, job.Value.Cents); err != nil {
		return fmt.Errorf("%w: %w", errRefused, err)
	}
	_, err = s.jobs.Write(ctx, Receipt{job.Value}, space.Forever)
	return err
}

func (s *service) report(ctx context.Context, out io.Writer) error {
	var rows int
	if err := s.db.QueryRow(ctx, `select count(*) from payment`).Scan(&rows); err != nil {
		return err
	}
	stats, err := s.jobs.Stats(ctx)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "rows: %d, receipts: %d, dead letters: %d\n", rows, stats.Entries["receipt"], stats.Entries["dead-letter"])
	return err
}
