package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

type job struct {
	Kind    string
	ID      int64
	Account int64
}

func spaceBenchmarks() []benchmark {
	return []benchmark{{"space-take", takeByField}, {"space-waiters", waiters}, {"space-queue", jobQueue}}
}

func (c *closers) jobs(log *wal.Log) (*space.Space, error) {
	jobs, err := space.New(space.Config{Name: "jobs", Log: log})
	if err != nil {
		return nil, err
	}
	c.onClose(jobs.Close)
	return jobs, space.Register[job](jobs, "job")
}

// writeJobs writes jobs with the ids 1 to count.
func writeJobs(ctx context.Context, jobs *space.Space, count int) error {
	var pending []job
	for id := int64(1); id <= int64(count); id++ {
		if pending = append(pending, job{"mail", id, id % accounts}); len(pending) == 1000 || id == int64(count) {
			if _, err := space.WriteBatch(ctx, jobs, pending, space.Forever); err != nil {
				return err
			}
			pending = pending[:0]
		}
	}
	return nil
}

// takeAndReturn takes one of the jobs by its id, and writes it back.
func takeAndReturn(name string, jobs *space.Space, count int) contender {
	return contender{name, func(ctx context.Context, c *client) error {
		taken, err := space.Take(ctx, jobs, space.Like(job{ID: 1 + c.Int64N(int64(count))}))
		if err == nil {
			_, err = jobs.Write(ctx, taken, space.Forever)
		}
		return err
	}}
}

func (r *runner) filledSpace(ctx context.Context, count int) (*space.Space, error) {
	jobs, err := r.jobs(nil)
	if err != nil {
		return nil, err
	}
	return jobs, writeJobs(ctx, jobs, count)
}

func takeByField(ctx context.Context, r *runner) error {
	var contenders []contender
	for _, count := range []int{1_000_000 / r.shrink, 1000} {
		jobs, err := r.filledSpace(ctx, count)
		if err != nil {
			return err
		}
		contenders = append(contenders, takeAndReturn(fmt.Sprint(count, " entries"), jobs, count))
	}
	all, err := r.race(ctx, 1, contenders...)
	if err == nil {
		r.cost("time of a take by field, a million over a thousand", all[0], all[1], 1, atMost(2))
	}
	return err
}

func waiters(ctx context.Context, r *runner) error {
	const entries = 1000
	quiet, err := r.filledSpace(ctx, entries)
	if err != nil {
		return err
	}
	crowded, err := r.filledSpace(ctx, entries)
	if err != nil {
		return err
	}
	count := 10_000 / r.shrink
	returned := make(chan error, count)
	var waiting sync.WaitGroup
	defer waiting.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for id := range int64(count) {
		waiting.Go(func() {
			_, err := space.Take(ctx, crowded, space.Like(job{Kind: "mail", ID: entries + 1 + id}))
			returned <- err
		})
	}
	var before space.Stats
	for ; before.Waiters < count; time.Sleep(time.Millisecond) {
		if before, err = crowded.Stats(ctx); err != nil {
			return err
		}
	}
	all, err := r.race(ctx, 1, takeAndReturn(fmt.Sprint(count, " waiting"), crowded, entries), takeAndReturn("none", quiet, entries))
	if err != nil {
		return err
	}
	r.cost("time of a take and a write that nobody waits for", all[0], all[1], 1, target{})
	if _, err := crowded.Write(ctx, job{Kind: "mail", ID: entries + 1}, space.Forever); err != nil {
		return err
	}
	if err := <-returned; err != nil {
		return err
	}
	after, err := crowded.Stats(ctx)
	if err != nil {
		return err
	}
	r.note("waiters woken by those writes, and by one that matches one waiter: %d", after.Wakeups-before.Wakeups)
	return nil
}

// jobQueue compares a durable space with a table. Each turn has its jobs written beforehand.
func jobQueue(ctx context.Context, r *runner) error {
	pool, err := r.databasePool(ctx, 0)
	if err != nil {
		return err
	}
	var jobs *space.Space
	s, err := r.durableService(ctx, serviceConfig{pool: pool, others: func(log *wal.Log) (resource xa.Resource, err error) {
		jobs, err = r.jobs(log)
		return jobs, err
	}})
	if err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, `create table job (id bigserial primary key, kind text not null, account bigint not null)`); err != nil {
		return err
	}
	backlog := int(r.turn.Seconds()*50_000) + 100 // more than a turn can take
	mail := space.Like(job{Kind: "mail"}).NoWait()

	ours := contender{"ours", func(ctx context.Context, _ *client) error {
		return s.tm.Run(ctx, func(ctx context.Context) error {
			taken, err := space.Take(ctx, jobs, mail)
			if err != nil {
				return err
			}
			return update(ctx, s.db, []int64{taken.Account}, nil)
		})
	}}
	table := contender{"SKIP LOCKED", func(ctx context.Context, _ *client) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			var account int64
			err := tx.QueryRow(ctx, `delete from job where id =
				(select id from job where kind = $1 order by id limit 1 for update skip locked) returning account`, "mail").Scan(&account)
			if err != nil {
				return err
			}
			return update(ctx, tx, []int64{account}, nil)
		})
	}}
	r.beforeRound = func() error {
		stats, err := jobs.Stats(ctx)
		if err != nil {
			return err
		}
		if err := writeJobs(ctx, jobs, backlog-stats.Entries["job"]); err != nil {
			return err
		}
		_, err = pool.Exec(ctx, `insert into job (kind, account)
			select 'mail', n % $1 from generate_series(1, $2 - (select count(*) from job)) n`, accounts, backlog)
		if err == nil {
			_, err = pool.Exec(ctx, `vacuum analyze job`)
		}
		return err
	}
	defer func() { r.beforeRound = nil }()
	for _, clients := range []int{1, 16} {
		all, err := r.race(ctx, clients, ours, table)
		if err != nil {
			return err
		}
		r.throughput("a job and one UPDATE, "+plural(clients), all[0], all[1], atLeast(1))
	}
	return nil
}
