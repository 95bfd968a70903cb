//go:build unix

package workers

import (
	"cmp"
	"context"
	"flag"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/childtest"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	jobCount = 10_000
	kills    = 16
	// mostPerLife leaves work for every process that is to be killed.
	mostPerLife = jobCount / kills * 3 / 4

	// patience bounds the life of a process. Only a failing test spends it.
	patience = 2 * time.Minute
)

var seed = flag.Uint64("seed", 0, "seed of the kills; zero picks one")

func TestMain(m *testing.M) {
	childtest.Serve(func(p plan, say func(jobID int)) (func(struct{}), error) {
		live := work
		if p.Dir == "" {
			live = workShared
		}
		go func() { childtest.Exit(live(context.Background(), p, say)) }()
		return func(struct{}) {}, nil
	})
	pgtest.Main(m)
}

func TestKilledWorkersDoEachJobOnce(t *testing.T) {
	chosen := cmp.Or(*seed, rand.Uint64())
	t.Logf("-seed %d", chosen)
	random := rand.New(rand.NewPCG(chosen, 0))
	base := plan{DSN: pgtest.Database(t), Dir: t.TempDir()}
	withService(t, base, func(s *service) { fill(t, s, jobCount) })

	steps := []step.Step{step.Guarded, step.Prepared, step.Decided, step.Applied, step.Published}
	acknowledged := map[int]int{}
	for life := range kills {
		p, jobs := base, 1+random.IntN(mostPerLife)
		if life%4 >= 2 {
			p.Protocol = postgres.TwoPhase
		}
		// Half die at a moment that the scheduler picks, and half while one worker is at a step of its commit.
		killAfter, delay := jobs, time.Duration(random.IntN(2000))*time.Microsecond
		if life%2 == 1 {
			p.DieAt, p.DieAfter, killAfter = steps[random.IntN(len(steps))], int64(jobs), 0
		}
		require.EqualError(t, run(t, p, killAfter, delay, acknowledged), "signal: killed", "life %d, %+v", life, p)
	}
	require.NoError(t, run(t, base, 0, 0, acknowledged))

	for id, times := range acknowledged {
		require.Equal(t, 1, times, "commits of job %d", id)
	}
	assert.GreaterOrEqual(t, len(acknowledged), jobCount-kills*workersPerProcess, "a kill hides at most one commit of each worker")
	withService(t, base, func(s *service) { audit(t, s, jobCount) })
}

func withService(t *testing.T, p plan, use func(*service)) {
	s, err := open(t.Context(), p)
	require.NoError(t, err)
	defer func() { assert.NoError(t, s.close()) }()
	use(s)
}

func fill(t *testing.T, s *service, count int) {
	_, err := s.db.Exec(t.Context(), `create table done (job int not null)`) // no key, so that a duplicate shows
	require.NoError(t, err)
	jobs := make([]job, count)
	for i := range jobs {
		jobs[i].ID = i + 1
	}
	_, err = space.WriteBatch(t.Context(), s.jobs, jobs, space.Forever)
	require.NoError(t, err)
}

// run returns how a worker process ended. Unless killAfter is zero, it kills the process a delay after that
// many commits.
func run(t *testing.T, p plan, killAfter int, delay time.Duration, acknowledged map[int]int) error {
	due := make(chan struct{})
	process := childtest.Start[struct{}](t, p, func(id int) {
		acknowledged[id]++
		if killAfter--; killAfter == 0 {
			close(due)
		}
	})
	select {
	case <-due:
		time.Sleep(delay)
		process.Signal(syscall.SIGKILL)
	case <-process.Ended:
	case <-time.After(patience):
		require.FailNow(t, "the process hung")
	}
	return process.Wait()
}

func audit(t *testing.T, s *service, count int) {
	ctx := t.Context()
	rows, err := s.db.Query(ctx, `select job from done`)
	require.NoError(t, err)
	done, err := pgx.CollectRows(rows, pgx.RowTo[int])
	require.NoError(t, err)
	assertEachOnce(t, "rows", done, count)

	var results []int
	for r, err := range space.Contents(ctx, s.jobs, space.Any[result]()) {
		require.NoError(t, err)
		results = append(results, r.ID)
	}
	assertEachOnce(t, "results", results, count)

	stats, err := s.jobs.Stats(ctx)
	require.NoError(t, err)
	assert.Equal(t, map[string]int{"result": count}, stats.Entries)
	prepared, err := s.db.Recover(ctx)
	require.NoError(t, err)
	assert.Empty(t, prepared)
}

func assertEachOnce(t *testing.T, what string, ids []int, count int) {
	times, wrong := map[int]int{}, map[int]int{}
	for _, id := range ids {
		times[id]++
	}
	for id := 1; id <= count; id++ {
		if times[id] != 1 {
			wrong[id] = times[id]
		}
	}
	assert.Empty(t, wrong, "jobs with too few or too many %s", what)
}
