// Bench measures xacache beside its peers, through the public API and with default settings.
//
// The contenders of a row take turns for several rounds. Each round gives a ratio, and the table shows
// their median, lowest and highest. Run it on a machine that is doing nothing else.
//
// Usage:
//
//	go run . [-run REGEXP] [-rounds N] [-time D] [-trace FILE:CAPACITY,...]... [-soak D] [-chart FILE.svg] [-cpuprofile FILE]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"
)

// settings are the flags.
type settings struct {
	filter *regexp.Regexp
	rounds int
	turn   time.Duration // one contender's time in one round
	shrink int           // divides the large sizes
	traces []string
	soak   time.Duration
	chart  string
}

// benchmark is one or more rows that share their set-up.
type benchmark struct {
	name string
	run  func(ctx context.Context, r *runner) error
}

// roundFactors multiply the rounds of the benchmarks whose rounds differ most, or which lie close to a target.
var roundFactors = map[string]int{
	"commit": 3, "read-mostly": 3, "space-queue": 3, "cluster-hit": 3, "database-sql": 3, "cluster-writers": 11,
}

func benchmarks() []benchmark {
	return slices.Concat(sqlBenchmarks(), memoryBenchmarks(), embeddedBenchmarks(), scaleBenchmarks(), spaceBenchmarks(), clusterBenchmarks(), []benchmark{
		{"database-sql", databaseSQL},
		{"pages", pages},
		{"recovery", recoveryTime},
		{"trace", hitRatios},
		{"soak", soak},
	})
}

func main() {
	if plan := os.Getenv(crashVariable); plan != "" {
		exit(crashWithUnfinished(plan))
	}
	var s settings
	filter := flag.String("run", "", "run the benchmarks whose name matches `regexp`")
	profile := flag.String("cpuprofile", "", "write a CPU profile to `file`")
	flag.IntVar(&s.rounds, "rounds", 7, "how many turns each contender gets; the noisiest rows get several times as many")
	flag.DurationVar(&s.turn, "time", 400*time.Millisecond, "the length of a turn")
	flag.IntVar(&s.shrink, "shrink", 1, "divide the large sizes by `n`, for a quick look")
	flag.DurationVar(&s.soak, "soak", 0, "run the soak for this long")
	flag.StringVar(&s.chart, "chart", "", "draw the rows that have a target into this SVG `file`")
	flag.Func("trace", "replay `FILE:CAPACITY,...`, a run of big-endian 32-bit keys, which may be xz-compressed", func(trace string) error {
		s.traces = append(s.traces, trace)
		return nil
	})
	flag.Parse()
	var err error
	if s.filter, err = regexp.Compile(*filter); err != nil {
		exit(fmt.Errorf("-run: %w", err))
	}
	if s.rounds < 1 || s.turn <= 0 || s.shrink < 1 {
		exit(errors.New("-rounds, -time and -shrink must be positive"))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err = profiled(*profile, func() error { return run(ctx, os.Stdout, s) })
	stop()
	exit(err)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func profiled(path string, work func() error) error {
	if path == "" {
		return work()
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := pprof.StartCPUProfile(file); err != nil {
		return err
	}
	defer pprof.StopCPUProfile()
	return work()
}

func run(ctx context.Context, out io.Writer, s settings) (err error) {
	r := &runner{settings: s, out: out}
	defer func() { err = errors.Join(err, r.servers.close()) }()
	fmt.Fprintf(out, "%s, %s/%s, %d cores; %d rounds of %v\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0), s.rounds, s.turn)
	matched := false
	for _, b := range benchmarks() {
		if !s.filter.MatchString(b.name) {
			continue
		}
		matched, r.heading, r.rounds = true, b.name, s.rounds*max(roundFactors[b.name], 1)
		if err := errors.Join(b.run(ctx, r), r.close()); err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
		runtime.GC()
	}
	if !matched {
		return fmt.Errorf("no benchmark's name matches %q; leave -run out to see them all", s.filter)
	}
	if s.chart != "" {
		return os.WriteFile(s.chart, chart(r.results), 0o644)
	}
	return nil
}
