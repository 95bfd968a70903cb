//go:build unix

package workers

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const workersPerProcess = 8

type (
	job    struct{ ID int }
	result struct{ ID int }
)

// plan is the life of one process.
type plan struct {
	DSN string
	// Dir holds the log. Without one the space is shared, in the database.
	Dir      string
	Protocol postgres.Protocol
	// The process kills itself when it reaches DieAt for the DieAfter-th time.
	DieAt    step.Step
	DieAfter int64
}

type service struct {
	db      *postgres.DB
	jobs    *space.Space
	tm      *txm.Manager
	closers []func() error
}

func open(ctx context.Context, p plan) (*service, error) {
	pool, err := pgxpool.New(ctx, p.DSN)
	if err != nil {
		return nil, err
	}
	s := &service{}
	if s.db, err = postgres.New(ctx, pool, postgres.Config{Name: "db", Protocol: p.Protocol}); err != nil {
		return nil, err
	}
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	config := space.Config{Name: "jobs", LockWait: patience, Logger: logger}
	if p.Dir == "" {
		s.jobs, err = cluster.NewSpace(ctx, s.db, config)
	} else if config.Log, err = wal.Open(p.Dir, wal.Options{}); err == nil {
		s.closers = append(s.closers, config.Log.Close)
		s.jobs, err = space.New(config)
	}
	if err != nil {
		return nil, err
	}
	if err := errors.Join(space.Register[job](s.jobs, "job"), space.Register[result](s.jobs, "result")); err != nil {
		return nil, err
	}
	var reached atomic.Int64
	ctx = step.WithHook(ctx, func(at step.Step, _ string) {
		if at == p.DieAt && reached.Add(1) == p.DieAfter {
			_ = syscall.Kill(syscall.Getpid(), syscall.SIGKILL) // the parent notices if it fails
		}
	})
	if s.tm, err = txm.Open(ctx, txm.Config{Log: config.Log, Resources: []xa.Resource{s.db, s.jobs}, Logger: logger}); err != nil {
		return nil, err
	}
	s.closers = append(s.closers, func() error { pool.Close(); return nil }, s.db.Close, s.jobs.Close, s.tm.Close)
	return s, nil
}

func (s *service) close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

var (
	errDrained  = errors.New("no job is left")
	errFirstTry = errors.New("this job fails once")
)

// work does jobs until none is left, and says the id of each that has committed.
func work(ctx context.Context, p plan, say func(int)) error {
	s, err := open(ctx, p)
	if err != nil {
		return err
	}
	workers, ctx := errgroup.WithContext(ctx)
	for range workersPerProcess {
		workers.Go(func() error {
			for {
				switch id, err := txm.RunValue(ctx, s.tm, txm.Options{}, s.doJob); {
				case err == nil:
					say(id)
				case errors.Is(err, errDrained):
					return nil
				case !errors.Is(err, errFirstTry):
					return err
				}
			}
		})
	}
	return errors.Join(workers.Wait(), s.close())
}

var nextJob = space.Detailed(space.Any[job]())

func (s *service) doJob(ctx context.Context) (int, error) {
	entry, found, err := space.TakeIfExists(ctx, s.jobs, nextJob)
	if err != nil {
		return 0, err
	} else if !found {
		return 0, errDrained
	}
	return s.carryOut(ctx, entry)
}

func (s *service) carryOut(ctx context.Context, entry space.Entry[job]) (int, error) {
	id := entry.Value.ID
	if _, err := s.db.Exec(ctx, `insert into done values ($1)`, id); err != nil {
		return 0, err
	}
	if _, err := s.jobs.Write(ctx, result{id}, space.Forever); err != nil {
		return 0, err
	}
	if id%50 == 0 && entry.Rollbacks == 0 {
		return 0, errFirstTry
	}
	return id, nil
}
