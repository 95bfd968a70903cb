package feed

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/xa"
)

const (
	// callTimeout bounds each of the feed's own statements.
	callTimeout = 10 * time.Second
	// sweepTimeout is longer, since a sweep that is cut short only leaves more for the next.
	sweepTimeout = 10 * time.Minute
	// farewellTimeout bounds the last poll, which only keeps a durable cache warm.
	farewellTimeout = time.Second
	// sideConns serve shared values and clean-up. Polls have a connection of their own.
	sideConns = 3
)

// ErrClosed reports a call on a feed that has closed.
var ErrClosed = errors.New("the cluster's node is closed")

// Config configures a feed. It has no defaults. The durations are those of cluster.Config.
type Config struct {
	Resource xa.Resource // the database, as transactions know it
	Database *pgrules.Resource
	Pool     *pgxpool.Config // for the feed's own connections
	Engine   *mvcc.Engine
	Logger   *slog.Logger

	MaxStaleness, PollInterval, Retention, SharedLifetime time.Duration
}

// Feed is one cache manager's mvcc.Link.
type Feed struct {
	config  Config
	manager []byte
	origin  int64 // tells this feed's rows from all others; the SQL function's have zero
	sql     statements
	replica *mvcc.Replica

	polls, side *pgxpool.Pool
	running     context.Context
	close       func()

	position  atomic.Pointer[change.Position]
	contact   atomic.Pointer[time.Time] // when the last complete poll was sent
	next      atomic.Pointer[round]     // the poll that has yet to be sent
	wake      chan struct{}
	sweepDue  chan struct{}
	directory directory
	outbox    queue[loaded]
	pushes    queue[pushed]
}

// statements are the texts that the feed sends.
type statements struct {
	head, changes, held, notices, startEpoch string
	insertChange, insertValue, pull, listed  string
	horizon, sweep                           string
	ticks                                    string // the table
}

func (s schema) statements() statements {
	return statements{
		head: s.headSQL(), changes: s.changesSQL(), held: s.heldSQL(), notices: s.noticesSQL(), startEpoch: s.startEpochSQL(),
		insertChange: s.insertChangeSQL(), insertValue: s.insertValueSQL(), pull: s.pullSQL(), listed: s.listedSQL(),
		horizon: s.horizonSQL(), sweep: s.sweepSQL(), ticks: s.ticks,
	}
}

// Open creates the tables if they are missing, makes the engine a replica and brings it up to date.
func Open(ctx context.Context, config Config) (*Feed, error) {
	name, err := config.Database.SchemaName(ctx)
	if err != nil {
		return nil, err
	}
	tables := schemaNamed(name)
	if err := config.Database.Host(ctx, tables.guest()); err != nil {
		return nil, err
	}
	f := &Feed{
		config: config, manager: []byte(config.Engine.Name), origin: rand.Int64() | 1, sql: tables.statements(),
		wake: make(chan struct{}, 1), sweepDue: make(chan struct{}, 1),
	}
	f.position.Store(new(change.Position))
	f.contact.Store(new(time.Now()))
	f.next.Store(newRound())
	f.directory.init()
	f.outbox.init(maxOutboxBytes)
	f.pushes.init(maxPushBytes)
	if err := f.start(xa.NewContext(ctx, nil)); err != nil {
		return nil, err
	}
	return f, nil
}

func (f *Feed) start(ctx context.Context) (err error) {
	var stop context.CancelFunc
	var routines sync.WaitGroup
	var follower *follower
	f.running, stop = context.WithCancel(context.WithoutCancel(ctx))
	f.close = sync.OnceFunc(func() {
		stop()
		routines.Wait()
		if follower != nil {
			follower.farewell()
		}
		if f.replica != nil {
			f.replica.Leave()
		}
		for _, pool := range []*pgxpool.Pool{f.polls, f.side} {
			if pool != nil {
				pool.Close()
			}
		}
	})
	defer func() {
		if err != nil {
			follower = nil
			f.close()
		}
	}()

	if f.polls, err = f.newPool(1); err != nil {
		return err
	}
	if f.side, err = f.newPool(sideConns); err != nil {
		return err
	}
	if f.replica, err = f.config.Engine.Join(f); err != nil {
		return err
	}
	if follower, err = f.newFollower(ctx); err != nil {
		return err
	}
	if err := f.loadDirectory(ctx); err != nil {
		return err
	}
	for _, routine := range []func(){follower.run, f.keepSwept, f.keepDirectory, f.sendLoaded, f.fetchPushed} {
		routines.Go(routine)
	}
	return nil
}

func (f *Feed) newPool(size int32) (*pgxpool.Pool, error) {
	config := f.config.Pool.Copy()
	config.MaxConns = size
	return pgxpool.NewWithConfig(f.running, config)
}

// Close stops the feed. The engine then serves no hit and accepts no change.
func (f *Feed) Close() { f.close() }

// Position is mvcc.Link's.
func (f *Feed) Position() change.Position { return *f.position.Load() }

// Lag returns how old a change may be that the replica has not received.
func (f *Feed) Lag() time.Duration { return time.Since(*f.contact.Load()) }

// transact sends the statements that queue adds as one transaction, in one round trip, so a process that is
// paused holds none of its locks. A restart of the server leaves every idle connection dead, so a failure
// is tried once more on a new one. Queue must allow for that.
func (f *Feed) transact(ctx context.Context, pool *pgxpool.Pool, begin string, queue func(*pgx.Batch)) error {
	return f.transactWithin(ctx, callTimeout, pool, begin, queue)
}

func (f *Feed) transactWithin(ctx context.Context, timeout time.Duration, pool *pgxpool.Pool, begin string, queue func(*pgx.Batch)) (err error) {
	for range 2 {
		batch := new(pgx.Batch)
		batch.Queue(begin)
		queue(batch)
		batch.Queue("commit")
		bounded, cancel := context.WithTimeout(ctx, timeout)
		err = pool.SendBatch(bounded, batch).Close()
		cancel()
		if err == nil || ctx.Err() != nil {
			break
		}
		pool.Reset()
	}
	if err != nil {
		return fmt.Errorf("database %q: %w", f.config.Database.Name(), err)
	}
	return nil
}

// trouble reports a background task's failure when it starts, and not at each try.
type trouble struct{ failing bool }

func (t *trouble) note(f *Feed, what string, err error) {
	if err != nil && !t.failing && f.running.Err() == nil {
		f.config.Logger.Warn("xacache: "+what, "manager", string(f.manager), "error", err)
	}
	t.failing = err != nil
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
