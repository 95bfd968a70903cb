//go:build unix

package workers

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/childtest"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	sharedWorkersPerProcess = 3
	// Jobs are written in batches while the workers run, so that every fault finds them busy.
	jobsPerBatch = 100

	// ready is a process's first word, and no job's id.
	ready = -1
	// jobCommit is how a job's COMMIT looks on the wire, and the space's own do not.
	jobCommit = "\x00commit\x00"
)

// workShared does jobs until it is killed, and says the id of each that has committed.
func workShared(ctx context.Context, p plan, say func(int)) error {
	s, err := open(ctx, p)
	if err != nil {
		return err
	}
	say(ready)
	var workers sync.WaitGroup
	for range sharedWorkersPerProcess {
		workers.Go(func() {
			for {
				id, err := txm.RunValue(ctx, s.tm, txm.Options{}, func(ctx context.Context) (int, error) {
					entry, err := space.Take(ctx, s.jobs, nextJob)
					if err != nil {
						return 0, err
					}
					return s.carryOut(ctx, entry)
				})
				if err == nil {
					say(id)
				} else if !errors.Is(err, errFirstTry) {
					time.Sleep(20 * time.Millisecond) // whatever its outcome, the job is either done or back
				}
			}
		})
	}
	workers.Wait()
	return nil
}

// crew is the processes that share a space, each behind a proxy of its own.
type crew struct {
	*testing.T
	ctx       context.Context
	plans     [3]plan
	proxies   [3]*cutproxy.Proxy
	processes [3]*childtest.Process[struct{}]

	mu           sync.Mutex
	acknowledged map[int]int
	commits      [3]int
}

func (c *crew) hire(i int) {
	started := make(chan struct{})
	c.processes[i] = childtest.Start[struct{}](c.T, c.plans[i], func(id int) {
		if id == ready {
			close(started)
			return
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.acknowledged[id]++
		c.commits[i]++
	})
	select {
	case <-started:
	case <-c.processes[i].Ended:
		require.FailNow(c, "a process did not start")
	case <-c.ctx.Done():
		require.FailNow(c, "a process hung as it started")
	}
}

func (c *crew) commitsOf(i int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.commits[i]
}

func TestProcessesThatShareASpaceDoEachJobOnce(t *testing.T) {
	chosen := cmp.Or(*seed, rand.Uint64())
	t.Logf("-seed %d", chosen)
	random := rand.New(rand.NewPCG(chosen, 0))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	server := pgtest.Start(t, nil)
	dsn := server.DSN("postgres")
	c := &crew{T: t, ctx: ctx, acknowledged: map[int]int{}}
	for i := range c.plans {
		c.proxies[i], c.plans[i].DSN = pgtest.Proxy(t, dsn)
		c.plans[i].Protocol = []postgres.Protocol{postgres.Auto, postgres.TwoPhase}[i%2]
		c.hire(i)
	}

	written := 0
	withService(t, plan{DSN: dsn}, func(s *service) {
		fill(t, s, 0)
		// workUntil keeps the space supplied with jobs until done.
		workUntil := func(done func() bool) {
			for ; !done(); time.Sleep(2 * time.Millisecond) {
				if left(ctx, t, s) < jobsPerBatch/2 {
					jobs := make([]job, jobsPerBatch)
					for i := range jobs {
						written++
						jobs[i].ID = written
					}
					_, err := space.WriteBatch(ctx, s.jobs, jobs, space.Forever)
					require.NoError(t, err)
				}
			}
		}
		// busy returns once the process has done some more jobs, and so has got over any earlier fault.
		busy := func(i int) {
			goal := c.commitsOf(i) + 1 + random.IntN(10)
			workUntil(func() bool { return c.commitsOf(i) >= goal })
		}
		cutCommit := func(action cutproxy.Action) func(int) {
			return func(i int) {
				trap := c.proxies[i].Arm(cutproxy.Rule{Action: action, Match: cutproxy.Contains(jobCommit)})
				workUntil(trap.HasFired)
			}
		}
		kill := func(i int) { c.processes[i].Kill(); c.hire(i) }
		faults := []func(int){
			kill, kill, kill, kill,
			cutCommit(cutproxy.CutBefore), cutCommit(cutproxy.CutAfter), cutCommit(cutproxy.CutAfter),
			func(i int) { c.proxies[i].CutAll() },
			func(int) { require.NoError(t, server.Restart(ctx, pgserver.Immediate)) },
		}
		for n, fault := range random.Perm(len(faults)) {
			busy(n % len(c.plans))
			faults[fault](n % len(c.plans))
		}
		for i := range c.plans {
			busy(i)
		}
		for left(ctx, t, s) > 0 {
			time.Sleep(10 * time.Millisecond)
		}
	})
	for _, process := range c.processes {
		process.Kill()
	}

	t.Logf("%d jobs, of which the processes acknowledged %v", written, c.commits)
	for id, times := range c.acknowledged {
		require.Equal(t, 1, times, "commits of job %d", id)
	}
	withService(t, plan{DSN: dsn}, func(s *service) { audit(t, s, written) })
}

func left(ctx context.Context, t *testing.T, s *service) int {
	stats, err := s.jobs.Stats(ctx)
	require.NoError(t, err)
	return stats.Entries["job"]
}
