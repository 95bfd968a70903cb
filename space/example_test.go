package space_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

type Job struct {
	Kind     string
	Priority int
}

type Mail struct {
	Job
	To string
}

type Result struct{ Kind string }

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// newJobs returns a volatile space that holds the entries.
func newJobs(entries ...any) *space.Space {
	jobs, err := space.New(space.Config{Name: "jobs"})
	check(err)
	check(errors.Join(space.Register[Job](jobs, "job"), space.Register[Mail](jobs, "mail")))
	_, err = space.WriteBatch(context.Background(), jobs, entries, space.Forever)
	check(err)
	return jobs
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "jobs")
	check(err)
	defer os.RemoveAll(dir)
	log, err := wal.Open(dir, wal.Options{})
	check(err)
	defer log.Close()

	jobs, err := space.New(space.Config{Name: "jobs", Log: log})
	check(err)
	defer jobs.Close()
	check(space.Register[Job](jobs, "job"))
	check(space.Register[Result](jobs, "result"))
	tm, err := txm.Open(ctx, txm.Config{Log: log, Resources: []xa.Resource{jobs}})
	check(err)
	defer tm.Close()

	_, err = jobs.Write(ctx, Job{Kind: "mail"}, time.Hour)
	check(err)

	err = tm.Run(ctx, func(ctx context.Context) error {
		job, err := space.Take(ctx, jobs, space.Like(Job{Kind: "mail"}))
		if err != nil {
			return err
		}
		// Update the database and the cache here, with the same context.
		_, err = jobs.Write(ctx, Result{Kind: job.Kind}, space.Forever)
		return err
	})
	check(err)

	stats, err := jobs.Stats(ctx)
	fmt.Println(stats.Entries, err)
	// Output: map[result:1] <nil>
}

func ExampleLike() {
	ctx, jobs := context.Background(), newJobs(Job{"print", 5}, Job{"print", 0})
	defer jobs.Close()

	fmt.Println(space.Read(ctx, jobs, space.Like(Job{Kind: "print"})))
	fmt.Println(space.Read(ctx, jobs, space.Like(Job{Kind: "print"}, "Priority")))
	fmt.Println(space.ReadIfExists(ctx, jobs, space.Like(Job{Kind: "scan"})))
	// Output:
	// {print 5} <nil>
	// {print 0} <nil>
	// { 0} false <nil>
}

func ExampleOneOf() {
	ctx, jobs := context.Background(), newJobs(Job{"print", 1}, Mail{Job{"mail", 1}, "ops"}, Job{"print", 2})
	defer jobs.Close()

	urgent := space.Like(Job{Priority: 1})
	for entry, err := range space.Contents(ctx, jobs, space.OneOf[any](urgent)) {
		check(err)
		switch entry := entry.(type) {
		case Mail:
			fmt.Println("mail to", entry.To)
		case Job:
			fmt.Println("a plain", entry.Kind, "job")
		}
	}
	// Output:
	// a plain print job
	// mail to ops
}

func ExampleDetailed() {
	ctx, jobs := context.Background(), newJobs(Job{Kind: "hopeless"})
	defer jobs.Close()
	tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{jobs}})
	check(err)
	defer tm.Close()

	work := func(ctx context.Context) error {
		entry, err := space.Take(ctx, jobs, space.Detailed(space.Any[Job]()))
		if err != nil {
			return err
		}
		if entry.Rollbacks == 2 {
			fmt.Println("giving up on the", entry.Value.Kind, "job")
			return nil
		}
		return errors.New("it failed")
	}
	for range 3 {
		fmt.Println(tm.Run(ctx, work))
	}
	// Output:
	// it failed
	// it failed
	// giving up on the hopeless job
	// <nil>
}

func ExampleNotify() {
	ctx, jobs := context.Background(), newJobs()
	defer jobs.Close()
	events := make(chan space.Event[Job], 1)
	listener := func(_ context.Context, event space.Event[Job]) { events <- event }

	registration, err := space.Reattach(ctx, jobs, "audit", listener)
	if errors.Is(err, space.ErrLeaseEnded) {
		options := space.NotifyOptions{Name: "audit", Handback: "printer"}
		registration, err = space.Notify(ctx, jobs, space.Like(Job{Kind: "print"}), time.Hour, options, listener)
	}
	check(err)

	_, err = jobs.Write(ctx, Job{Kind: "print"}, time.Minute)
	check(err)
	event := <-events
	fmt.Println(event.Seq, event.Handback, event.Entry.Kind)
	check(jobs.Cancel(ctx, registration.Lease))
	// Output: 1 printer print
}

func ExampleSpace_Renew() {
	ctx, jobs := context.Background(), newJobs()
	defer jobs.Close()

	lease, err := jobs.Write(ctx, Job{Kind: "print"}, time.Minute)
	check(err)
	lease, err = jobs.Renew(ctx, lease, time.Hour)
	check(err)
	fmt.Println(time.Until(lease.Expires).Round(time.Hour))

	check(jobs.Cancel(ctx, lease))
	_, err = space.Take(ctx, jobs, space.Any[Job]().NoWait())
	fmt.Println(err)
	// Output:
	// 1h0m0s
	// space "jobs": take: no entry matches
}
