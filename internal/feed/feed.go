package feed

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/xa"
)

const (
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
	NewPool  func(size int) Pool
	Engine   *mvcc.Engine
	Logger   *slog.Logger

	MaxStaleness, PollInterval, Retention, SharedLifetime time.Duration
}

// Feed is one cache manager's mvcc.Link.
type Feed struct {
	config  Config
	manager []byte
	origin  int64 // tells this feed's rows from all others; the SQL function's have zero
	tables  schema
	sql     statements
	replica *mvcc.Replica

	polls, side Pool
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

	pollFailure  atomic.Pointer[error]       // of the latest poll
	sweeping     atomic.Pointer[sweepStatus] // nil between sweeps
	invalidating trouble
}

// statements are the texts that the feed sends.
type statements struct {
	head, changes, held, notices, startEpoch string
	insertChange, insertValue, pull, listed  string
	purgeChanges, purgeValues, plan, sweep   string
}

func (s schema) statements() statements {
	return statements{
		head: s.headSQL(), changes: s.changesSQL(), held: s.heldSQL(), notices: s.noticesSQL(), startEpoch: s.startEpochSQL(),
		insertChange: s.insertChangeSQL(), insertValue: s.insertValueSQL(), pull: s.pullSQL(), listed: s.listedSQL(),
		purgeChanges: purgeSQL(s.changes, restored+" and not held"), purgeValues: purgeSQL(s.values, restored),
		plan: s.planSQL(), sweep: s.sweepSQL(),
	}
}

// Open creates the tables if they are missing, makes the engine a replica and brings it up to date.
func Open(ctx context.Context, config Config) (*Feed, error) {
	name, err := config.Database.SchemaSpelling(ctx)
	if err != nil {
		return nil, err
	}
	tables := schemaSpelt(name)
	if err := config.Database.Host(ctx, tables.guest()); err != nil {
		return nil, err
	}
	f := &Feed{
		config: config, manager: []byte(config.Engine.Name), origin: rand.Int64() | 1, tables: tables, sql: tables.statements(),
		polls: config.NewPool(1), side: config.NewPool(sideConns),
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
	stopWatching := func() {}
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
		f.polls.Close()
		f.side.Close()
		stopWatching()
	})
	defer func() {
		if err != nil {
			follower = nil
			f.close()
		}
	}()

	if f.replica, err = f.config.Engine.Join(f); err != nil {
		return err
	}
	if follower, err = f.newFollower(ctx); err != nil {
		return err
	}
	if err := f.loadDirectory(ctx); err != nil {
		return err
	}
	sound, err := f.checkInvalidate(ctx)
	if err != nil {
		return err
	}
	if !sound {
		routines.Go(f.awaitSoundInvalidate)
	}
	stopWatching = f.watchHealth()
	for _, routine := range []func(){follower.run, f.newSweeper().run, f.keepDirectory, f.sendLoaded, f.fetchPushed} {
		routines.Go(routine)
	}
	return nil
}

// Close stops the feed. The engine then serves no hit and accepts no change.
func (f *Feed) Close() { f.close() }

// Position is mvcc.Link's.
func (f *Feed) Position() change.Position { return *f.position.Load() }

// Lag returns how old a change may be that the replica has not received.
func (f *Feed) Lag() time.Duration { return time.Since(*f.contact.Load()) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
