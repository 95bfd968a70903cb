package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/xa/postgres"
)

const updateSQL = `update account set balance = balance + $2 where id = $1 returning balance`

func sqlBenchmarks() []benchmark {
	return []benchmark{
		{"commit", func(ctx context.Context, r *runner) error { return commits(ctx, r, 0) }},
		{"commit-remote", func(ctx context.Context, r *runner) error { return commits(ctx, r, time.Millisecond) }},
		{"read-mostly", readMostly},
	}
}

type querier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

func selectBalance(ctx context.Context, q querier, id int64) (balance int64, err error) {
	err = q.QueryRow(ctx, `select balance from account where id = $1`, id).Scan(&balance)
	return balance, err
}

// twoAccounts returns them in order, so that transfers do not deadlock.
func (c *client) twoAccounts() []int64 {
	first := c.Int64N(accounts)
	second := (first + 1 + c.Int64N(accounts-1)) % accounts
	return []int64{min(first, second), max(first, second)}
}

// update adds one to each account, and passes the new balances to put unless that is nil.
func update(ctx context.Context, q querier, ids []int64, put func(context.Context, int64, int64) error) error {
	for _, id := range ids {
		var balance int64
		if err := q.QueryRow(ctx, updateSQL, id, 1).Scan(&balance); err != nil {
			return err
		}
		if put != nil {
			if err := put(ctx, id, balance); err != nil {
				return err
			}
		}
	}
	return nil
}

func updatePlain(ctx context.Context, pool *pgxpool.Pool, ids ...int64) error {
	return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return update(ctx, tx, ids, nil) })
}

func (s *service) update(ctx context.Context, ids ...int64) error {
	return s.tm.Run(ctx, func(ctx context.Context) error { return update(ctx, s.db, ids, s.balances.Put) })
}

func (s *service) transfers(name string) contender {
	return contender{name, func(ctx context.Context, c *client) error { return s.update(ctx, c.twoAccounts()...) }}
}

// commits compares two UPDATEs in a plain pgx transaction with the same under each protocol.
func commits(ctx context.Context, r *runner, delay time.Duration) error {
	pool, err := r.databasePool(ctx, delay)
	if err != nil {
		return err
	}
	auto, err := r.warmService(ctx, serviceConfig{pool: pool})
	if err != nil {
		return err
	}
	twoPhase, err := r.warmService(ctx, serviceConfig{pool: pool, postgres: postgres.Config{Protocol: postgres.TwoPhase}})
	if err != nil {
		return err
	}
	bare, err := r.bareLog()
	if err != nil {
		return err
	}
	for clients, twoPhaseBound := range inOrder(map[int]float64{1: 0.38, 16: 0.52}) {
		all, err := r.race(ctx, clients,
			contender{"pgx", func(ctx context.Context, c *client) error { return updatePlain(ctx, pool, c.twoAccounts()...) }},
			auto.transfers("ours"),
			twoPhase.transfers("ours"),
			contender{"ours", func(ctx context.Context, c *client) error {
				return auto.tm.Run(ctx, func(ctx context.Context) error { return update(ctx, auto.db, c.twoAccounts(), nil) })
			}},
			bare.auto(pool),
			bare.twoPhase(pool),
		)
		if err != nil {
			return err
		}
		goals, where := [3]target{atLeast(0.90), atLeast(twoPhaseBound), atLeast(1)}, plural(clients)
		if delay > 0 {
			goals, where = [3]target{}, fmt.Sprintf("%s, %v each way", where, delay)
		}
		r.throughput("Auto with a durable cache, "+where, all[1], all[0], goals[0])
		r.throughput("TwoPhase with a durable cache, "+where, all[2], all[0], goals[1])
		r.throughput("SQL only, "+where, all[3], all[0], goals[2])
		r.throughput("Auto's I/O done by hand, "+where, all[4], all[0], target{})
		r.throughput("TwoPhase's I/O done by hand, "+where, all[5], all[0], target{})
	}
	return nil
}

// zipfKeys returns a long run of keys below limit, of which few are popular. Its length is a power of two.
func zipfKeys(limit int) []int64 {
	random := rand.New(rand.NewPCG(1, 2))
	zipf, shuffled := rand.NewZipf(random, 1.01, 1, uint64(limit-1)), random.Perm(limit)
	keys := make([]int64, 1<<20)
	for i := range keys {
		keys[i] = int64(shuffled[zipf.Uint64()])
	}
	return keys
}

func (c *client) next(keys []int64) int64 {
	c.cursor++
	return keys[c.cursor&(len(keys)-1)]
}

// readMostly compares a mix of reads and updates with its updates alone, and with all of it on PostgreSQL.
func readMostly(ctx context.Context, r *runner) error {
	pool, err := r.databasePool(ctx, 0)
	if err != nil {
		return err
	}
	keys := zipfKeys(accounts)
	// One operation is an update and the reads that go with it.
	mix := func(name string, reads int, read func(context.Context, int64) error, write func(context.Context, ...int64) error) contender {
		return contender{name, func(ctx context.Context, c *client) error {
			for range reads {
				if err := read(ctx, c.next(keys)); err != nil {
					return err
				}
			}
			return write(ctx, c.next(keys))
		}}
	}
	s, err := r.durableService(ctx, serviceConfig{pool: pool, loads: true})
	if err != nil {
		return err
	}
	get := func(ctx context.Context, id int64) error {
		_, _, err := s.balances.Get(ctx, id)
		return err
	}
	for id := range int64(accounts) {
		if err := get(ctx, id); err != nil {
			return err
		}
	}
	for percent, reads := range inOrder(map[int]int{95: 19, 99: 99}) {
		all, err := r.race(ctx, poolSize,
			mix("ours", reads, get, s.update),
			mix("no reads", reads, func(context.Context, int64) error { return nil }, s.update),
			mix("PostgreSQL", reads, func(ctx context.Context, id int64) error {
				_, err := selectBalance(ctx, pool, id)
				return err
			}, func(ctx context.Context, ids ...int64) error { return updatePlain(ctx, pool, ids...) }),
		)
		if err != nil {
			return err
		}
		if percent == 95 {
			r.throughput("95% reads, beside its updates alone", all[0], all[1], atLeast(0.85))
		}
		r.throughput(fmt.Sprintf("%d%% reads, beside all of it on PostgreSQL", percent), all[0], all[2], target{})
	}
	return nil
}
