package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa/postgres"
)

const crashVariable = "XACACHE_BENCH_CRASH"

// crashPlan tells a child process how many transactions to leave decided and unfinished.
type crashPlan struct {
	Dir, DSN     string
	Protocol     postgres.Protocol
	Transactions int
}

// recoveryTime compares the time to recover 10,000 transactions with that for 1,000, for each of them.
func recoveryTime(ctx context.Context, r *runner) error {
	defer slog.SetLogLoggerLevel(slog.SetLogLoggerLevel(slog.LevelWarn))
	const few, many = 1000, accounts
	server, err := pgserver.Start(ctx, pgserver.Options{Settings: map[string]string{"max_prepared_transactions": fmt.Sprint(many)}})
	if err != nil {
		return err
	}
	r.onClose(server.Close)
	dsn := server.DSN("postgres")
	if err := createAccounts(ctx, dsn); err != nil {
		return err
	}
	for _, protocol := range []struct {
		name  string
		value postgres.Protocol
	}{{"Auto", postgres.Auto}, {"TwoPhase", postgres.TwoPhase}} {
		err := r.growth("recovery time for each transaction, "+protocol.name, few, many, func(size int) (time.Duration, error) {
			return recoverOnce(ctx, crashPlan{DSN: dsn, Protocol: protocol.value, Transactions: size})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func recoverOnce(ctx context.Context, plan crashPlan) (took time.Duration, err error) {
	var c closers
	defer func() { err = errors.Join(err, c.close()) }()
	if plan.Dir, err = c.tempDir(); err != nil {
		return 0, err
	}
	program, err := os.Executable()
	if err != nil {
		return 0, err
	}
	encoded, err := json.Marshal(plan)
	if err != nil {
		return 0, err
	}
	child := exec.CommandContext(ctx, program)
	child.Env, child.Stderr = append(os.Environ(), crashVariable+"="+string(encoded)), os.Stderr
	if err := child.Run(); err != nil {
		return 0, err
	}

	var s *service
	took, err = timed(func() (err error) {
		if s, err = c.crashService(ctx, plan); err != nil {
			return err
		}
		return s.tm.Recovery().Wait(ctx)
	})
	if err == nil && s.tm.Recovery().Report().Committed != plan.Transactions {
		err = fmt.Errorf("recovery committed %d of %d transactions", s.tm.Recovery().Report().Committed, plan.Transactions)
	}
	return took, err
}

func (c *closers) crashService(ctx context.Context, plan crashPlan) (*service, error) {
	pool, err := c.pool(ctx, plan.DSN)
	if err != nil {
		return nil, err
	}
	// With a pool for phase two, a prepared branch does not keep its connection.
	direct, err := c.pool(ctx, plan.DSN)
	if err != nil {
		return nil, err
	}
	return c.service(ctx, serviceConfig{
		dir: plan.Dir, pool: pool, cache: cache.Config[int64, int64]{Durable: true},
		postgres: postgres.Config{Protocol: plan.Protocol, Direct: direct},
	})
}

// crashWithUnfinished is the child. It stalls each commit after its decision, and exits without closing.
func crashWithUnfinished(encoded string) error {
	var plan crashPlan
	if err := json.Unmarshal([]byte(encoded), &plan); err != nil {
		return err
	}
	var decided atomic.Int64
	ended := make(chan error)
	room := make(chan struct{}, poolSize)
	ctx := step.WithHook(context.Background(), func(reached step.Step, _ string) {
		if reached != step.Decided {
			return
		}
		if <-room; decided.Add(1) == int64(plan.Transactions) {
			ended <- nil
		}
		select {}
	})
	s, err := new(closers).crashService(ctx, plan)
	if err != nil {
		return err
	}
	for id := range int64(plan.Transactions) {
		select {
		case room <- struct{}{}:
			go func() { ended <- errors.Join(errors.New("a commit did not stall"), s.update(ctx, id)) }()
		case err := <-ended:
			return err
		}
	}
	return <-ended
}
