//go:build unix

package workers

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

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
	// planVariable turns the test binary into a worker process.
	planVariable = "XACACHE_WORKERS_PLAN"
)

var seed = flag.Uint64("seed", 0, "seed of the kills; zero picks one")

func TestMain(m *testing.M) {
	text := os.Getenv(planVariable)
	if text == "" {
		pgtest.Main(m)
	}
	go func() { // the input ends when the parent has gone
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1)
	}()
	var p plan
	err := json.Unmarshal([]byte(text), &p)
	switch {
	case err != nil:
	case p.Dir == "":
		err = workShared(context.Background(), p)
	default:
		err = work(context.Background(), p)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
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
		status := run(t, p, killAfter, delay, acknowledged)
		require.Equal(t, syscall.SIGKILL, status.Signal(), "life %d, %+v", life, p)
	}
	require.Zero(t, run(t, base, 0, 0, acknowledged).ExitStatus())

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

// start starts a worker process, which is killed when ctx ends.
func start(ctx context.Context, t *testing.T, p plan) (cmd *exec.Cmd, output io.Reader) {
	program, err := os.Executable()
	require.NoError(t, err)
	text, err := json.Marshal(p)
	require.NoError(t, err)
	cmd = exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), planVariable+"="+string(text), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	cmd.Stderr = t.Output()
	_, err = cmd.StdinPipe()
	require.NoError(t, err)
	output, err = cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	return cmd, output
}

// run returns when a worker process has ended. Unless killAfter is zero, it kills the process a delay after that
// many commits.
func run(t *testing.T, p plan, killAfter int, delay time.Duration, acknowledged map[int]int) syscall.WaitStatus {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	cmd, output := start(ctx, t, p)
	for lines := bufio.NewScanner(output); lines.Scan(); {
		id, err := strconv.Atoi(lines.Text())
		assert.NoError(t, err)
		acknowledged[id]++
		if killAfter--; killAfter == 0 {
			time.Sleep(delay)
			assert.NoError(t, cmd.Process.Kill())
		}
	}
	_ = cmd.Wait() // the status says more
	require.NoError(t, ctx.Err(), "the process hung")
	return cmd.ProcessState.Sys().(syscall.WaitStatus)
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
