//go:build unix

package replicas

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	// Each key is a row whose version only grows. The even ones are in the cluster's database, and the odd
	// ones in a second.
	keyCount     = 24
	maxStaleness = 400 * time.Millisecond
	// callTimeout frees a goroutine of a replica that is cut off.
	callTimeout = 3 * time.Second
)

// The caches. Each has every key.
const (
	notShared = iota // and durable, on the replica that has a log
	shared
	strict
	cacheCount
)

var cacheNames = [cacheCount]string{"not-shared", "shared", "strict"}

// plan is the life of one process.
type plan struct {
	Name string
	DSNs [2]string
	Dir  string // of its log, if it has one
	Seed uint64
}

// order has one field set. With none, it ends a stall.
type order struct {
	// StallAt stops the next write over both databases at that step.
	StallAt step.Step
	// Drain ends the writes. The reads and the jobs go on.
	Drain bool
}

// event is what a process has done since its last.
type event struct {
	Sightings []sighting
	Progress  progress
	Heuristic string
}

// progress counts what the test waits for.
type progress struct {
	Hits                    [cacheCount]uint64
	Commits, Stalls, Drains uint64
}

type job struct{ ID int64 }

type service struct {
	dbs    [2]*postgres.DB
	caches *cache.Manager
	values [cacheCount]*cache.Cache[int, int64]
	jobs   *space.Space
	tm     *txm.Manager
	say    func(event)

	draining, drained atomic.Bool

	writing atomic.Value // the id of the latest write

	mu       sync.Mutex
	stallAt  step.Step
	resume   chan struct{}
	prepared string // the latest write to have prepared a branch
}

// serve starts a replica under load. Nothing closes it, since it ends by being killed.
func serve(p plan, say func(event)) (obey func(order), err error) {
	s := &service{say: say}
	if err := s.open(context.Background(), p); err != nil {
		return nil, err
	}
	repeat := func(stream int, pause time.Duration, work func(context.Context, *rand.Rand) error) {
		for random := rand.New(rand.NewPCG(p.Seed, uint64(stream))); ; time.Sleep(pause) {
			ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
			// The faults cause every other error, and the test waits for progress in spite of them.
			if err := work(ctx, random); errors.Is(err, xa.ErrHeuristic) {
				say(event{Heuristic: err.Error()})
			}
			cancel()
		}
	}
	for i := range s.values {
		go repeat(i, 15*time.Millisecond, func(ctx context.Context, random *rand.Rand) error { return s.read(ctx, i, random) })
	}
	go repeat(cacheCount, 25*time.Millisecond, s.write)
	go repeat(cacheCount+1, 40*time.Millisecond, s.work)
	return s.obey, nil
}

func (s *service) open(ctx context.Context, p plan) (err error) {
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})).With("process", p.Name)
	var log *wal.Log
	if p.Dir != "" {
		if log, err = wal.Open(p.Dir, wal.Options{Logger: logger}); err != nil {
			return err
		}
	}
	for i, name := range [...]string{"home", "annex"} {
		pool, err := pgxpool.New(ctx, p.DSNs[i])
		if err != nil {
			return err
		}
		if s.dbs[i], err = postgres.New(ctx, pool, postgres.Config{Name: name}); err != nil {
			return err
		}
	}
	if s.caches, err = cache.NewManager(cache.ManagerConfig{Log: log, Logger: logger, GuardWait: maxStaleness}); err != nil {
		return err
	}
	for i, config := range [cacheCount]cache.Config[int, int64]{
		notShared: {Durable: log != nil},
		shared:    {Sharing: cache.PushPull},
		strict:    {Strict: true},
	} {
		config.AutoCommit, config.Loader = true, s.load
		config.Tags = func(key int, _ int64) []string { return []string{tagOf(key)} }
		if s.values[i], err = cache.Create(s.caches, cacheNames[i], config); err != nil {
			return err
		}
	}
	if s.jobs, err = cluster.NewSpace(ctx, s.dbs[0], space.Config{Logger: logger}); err != nil {
		return err
	}
	if err := space.Register[job](s.jobs, "job"); err != nil {
		return err
	}
	// The retention is short, so that changes are deleted during the run, and a long absence misses some.
	if _, err := cluster.Join(ctx, s.dbs[0], s.caches, cluster.Config{
		MaxStaleness: maxStaleness, Retention: 8 * maxStaleness, DeadAfter: 3 * maxStaleness, Host: p.Name, Logger: logger,
	}); err != nil {
		return err
	}
	s.tm, err = txm.Open(step.WithHook(ctx, s.hook), txm.Config{
		Log: log, Resources: []xa.Resource{s.dbs[0], s.dbs[1], s.caches, s.jobs}, Logger: logger,
	})
	return err
}

func tagOf(key int) string { return fmt.Sprint("key:", key) }

func (s *service) load(ctx context.Context, key int) (version int64, err error) {
	err = s.dbs[key%2].QueryRow(ctx, `select version from item where key = $1`, key).Scan(&version)
	return version, err
}

func (s *service) read(ctx context.Context, from int, random *rand.Rand) error {
	var e event
	values := s.values[from]
	hits := values.Stats().Hits
	for range 3 {
		key, began := random.IntN(keyCount), now()
		if version, _, err := values.Get(ctx, key); err == nil {
			e.Sightings = append(e.Sightings, sighting{Source: from, Key: key, Version: version, Began: began, Ended: now()})
		}
	}
	e.Progress.Hits[from] = values.Stats().Hits - hits
	s.say(e)
	return nil
}

var errChangedItsMind = errors.New("this transaction rolls back")

// write raises the versions of two keys, and orders a job.
func (s *service) write(ctx context.Context, random *rand.Rand) error {
	if s.draining.Load() {
		s.drained.Store(true)
		return nil
	}
	var written []sighting
	err := s.tm.Run(ctx, func(ctx context.Context) error {
		s.writing.Store(txm.FromContext(ctx).ID())
		for range 2 {
			w := sighting{Source: commit, Key: random.IntN(keyCount)}
			// A stopped replica keeps its row locks, and must not stop the load.
			err := s.dbs[w.Key%2].QueryRow(ctx, `update item set version = version + 1
				where key = (select key from item where key = $1 for update skip locked) returning version`, w.Key).Scan(&w.Version)
			if err == nil {
				err = s.changeCaches(ctx, w.Key, w.Version, random)
			}
			if err != nil {
				return err
			}
			written = append(written, w)
		}
		switch random.IntN(8) {
		case 0:
			return errChangedItsMind
		case 1, 2:
			return s.orderJob(ctx)
		}
		return nil
	})
	if err == nil {
		written[0].Ended, written[1].Ended = now(), now()
		s.say(event{Sightings: written, Progress: progress{Commits: 1}})
	}
	return err
}

func (s *service) changeCaches(ctx context.Context, key int, version int64, random *rand.Rand) (err error) {
	how := random.IntN(6)
	if how == 0 {
		return s.caches.Invalidate(ctx, tagOf(key))
	}
	for _, values := range s.values {
		if how == 1 {
			err = errors.Join(err, values.RemoveAll(ctx, []int{key}))
		} else {
			err = errors.Join(err, values.Put(ctx, key, version))
		}
	}
	return err
}

func (s *service) orderJob(ctx context.Context) error {
	var j job
	err := s.dbs[0].QueryRow(ctx, `insert into ordered default values returning id`).Scan(&j.ID)
	if err == nil {
		_, err = s.jobs.Write(ctx, j, space.Forever)
	}
	return err
}

// work does a job, in the second database.
func (s *service) work(ctx context.Context, _ *rand.Rand) error {
	var done progress
	drained := s.drained.Load()
	err := s.tm.Run(ctx, func(ctx context.Context) error {
		j, found, err := space.TakeIfExists(ctx, s.jobs, space.Any[job]())
		if found {
			_, err = s.dbs[1].Exec(ctx, `insert into done values ($1)`, j.ID)
		} else if drained {
			done.Drains = 1
		}
		return err
	})
	if err == nil {
		s.say(event{Progress: done})
	}
	return err
}

func (s *service) obey(o order) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case o.Drain:
		s.draining.Store(true)
	case o.StallAt != "":
		s.stallAt, s.resume = o.StallAt, make(chan struct{})
	default:
		close(s.resume)
	}
}

func (s *service) hook(at step.Step, transaction string) {
	s.mu.Lock()
	if at == step.BranchPrepared && transaction == s.writing.Load() {
		s.prepared = transaction
	}
	stalls, resume := at == s.stallAt && transaction == s.prepared, s.resume
	if stalls {
		s.stallAt = ""
	}
	s.mu.Unlock()
	if stalls {
		s.say(event{Progress: progress{Stalls: 1}})
		<-resume
	}
}
