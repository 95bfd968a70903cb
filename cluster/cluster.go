package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/feed"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgxport"
	"github.com/xacache/xacache/internal/roster"
	"github.com/xacache/xacache/xa/postgres"
)

var (
	// ErrClosed is matched by the error of a call that needs a [Node] which has closed.
	ErrClosed = feed.ErrClosed
	// ErrBadToken is matched by the error of [Node.SyncTo] for text that [Node.Token] did not make.
	ErrBadToken = errors.New("cluster: it is not a token; pass on what Token returned, unchanged")
)

// Config configures a replica. The zero value works.
type Config struct {
	// MaxStaleness bounds how long after another replica's commit a read here can return the old value. A
	// replica that has not heard from the database for that long serves no hits. The default is a second.
	MaxStaleness time.Duration
	// PollInterval is how often the replica asks for changes, and so about how far behind it usually is.
	// It is at most half of MaxStaleness. The default is 25 ms, or a quarter of MaxStaleness if that is less.
	PollInterval time.Duration
	// Retention is how long the database keeps a change. A replica that is away for longer drops all it
	// holds, on disk too. The shortest among the replicas applies. The default is five minutes.
	Retention time.Duration
	// SharedLifetime is the longest that the database keeps a shared value. The default is a day.
	SharedLifetime time.Duration
	// DeadAfter is how long the replica may send no heartbeat before its peers take it for dead, and
	// settle its transactions if it has no log. Being wrong about that is safe. The default is five seconds.
	DeadAfter time.Duration
	// Host names the replica to operators. The default is the machine's host name.
	Host string
	// Logger hears of lost contact, and of dropped entries. The default is slog.Default.
	Logger *slog.Logger
}

const shortestRetention = 100 * time.Millisecond

func (c Config) withDefaults() (Config, error) {
	if min(c.MaxStaleness, c.PollInterval, c.Retention, c.SharedLifetime, c.DeadAfter) < 0 {
		return c, errors.New("a duration is negative; leave it zero for the default")
	}
	c.MaxStaleness = cmp.Or(c.MaxStaleness, time.Second)
	c.PollInterval = cmp.Or(c.PollInterval, min(25*time.Millisecond, c.MaxStaleness/4))
	c.Retention = cmp.Or(c.Retention, 5*time.Minute)
	c.SharedLifetime = cmp.Or(c.SharedLifetime, 24*time.Hour)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	switch {
	case c.MaxStaleness < 4*time.Millisecond:
		return c, fmt.Errorf("no poll can keep a MaxStaleness of %v; allow 4ms or more, and set cache.Config.Strict where none is acceptable", c.MaxStaleness)
	case c.PollInterval > c.MaxStaleness/2:
		return c, fmt.Errorf("with a PollInterval of %v, a MaxStaleness of %v would keep running out; poll at least twice within it", c.PollInterval, c.MaxStaleness)
	case c.Retention < max(shortestRetention, 2*c.PollInterval):
		return c, fmt.Errorf("with a Retention of %v the replicas would keep missing changes; allow at least %v, and two polls", c.Retention, shortestRetention)
	}
	return c, nil
}

// Node is one replica's membership of a cluster. It is safe for concurrent use.
type Node struct {
	feed   *feed.Feed // nil without caches
	roster *roster.Roster
}

// Join makes this process a replica of the cluster in db's schema, and brings its caches up to date. It
// creates the tables if they are missing; see [DDL]. The context bounds Join alone.
//
// Call it before txm.Open, and list both db and caches among that manager's resources. Caches are matched
// across replicas by their own names and their manager's. A service with none passes nil.
//
// Join refuses a cache whose promises a cluster could not keep, as cache.Create does from then on. The error
// matches errors.ErrUnsupported.
func Join(ctx context.Context, db *postgres.DB, caches *cache.Manager, config Config) (*Node, error) {
	n, err := join(ctx, db, caches, config)
	if err != nil {
		return nil, fmt.Errorf("cluster: %w", err)
	}
	return n, nil
}

func join(ctx context.Context, db *postgres.DB, caches *cache.Manager, config Config) (n *Node, err error) {
	if config, err = config.withDefaults(); err != nil {
		return nil, err
	}
	if db == nil {
		return nil, errors.New("the database is nil; make one with postgres.New")
	}
	_, database := participant.Of(db)
	rules := database.(*pgrules.Resource)
	if caches != nil && rules.Traits().MaxWriteSetBytes == 0 {
		return nil, fmt.Errorf("%w: database %q has KeepValuesOut, and replicas tell each other their keys through it", errors.ErrUnsupported, db.Name())
	}

	n = new(Node)
	var following atomic.Pointer[feed.Feed]
	n.roster, err = roster.Join(ctx, rules, roster.Config{Host: config.Host, Patience: config.DeadAfter, Logger: config.Logger, Lag: func() time.Duration {
		if f := following.Load(); f != nil {
			return f.Lag()
		}
		return 0
	}})
	if err != nil || caches == nil {
		return n, err
	}
	local, _ := participant.Of(caches)
	n.feed, err = feed.Open(ctx, feed.Config{
		Resource: db, Database: rules, NewPool: func(size int) feed.Pool { return pgxport.NewPool(db, size) },
		Engine: local.Engine().(*mvcc.Engine), Logger: config.Logger,
		MaxStaleness: config.MaxStaleness, PollInterval: config.PollInterval, Retention: config.Retention, SharedLifetime: config.SharedLifetime,
	})
	if err != nil {
		return nil, errors.Join(err, n.roster.Close())
	}
	following.Store(n.feed)
	return n, nil
}

// Sync returns once this replica has applied every commit that finished before the call, so a read that
// follows is never stale. Concurrent calls share a round trip. It fails if the database does not answer.
func (n *Node) Sync(ctx context.Context) error {
	if n.feed == nil {
		return nil
	}
	if err := n.feed.Sync(ctx); err != nil {
		return fmt.Errorf("cluster: %w", err)
	}
	return nil
}

// maxTokenIDs keeps a token short enough for a cookie.
const maxTokenIDs = 64

// Token returns text that stands for every commit that finished before the call. Hand it to the client that
// made one, and have whichever replica serves that client next call [Node.SyncTo]. It is safe in a header,
// a cookie or a URL, has at most 1,500 bytes and holds no data of yours. It costs what [Node.Sync] does.
func (n *Node) Token(ctx context.Context) (string, error) {
	if err := n.Sync(ctx); err != nil || n.feed == nil {
		return "", err
	}
	position := n.feed.Position()
	position.Open = position.Open[:min(len(position.Open), maxTokenIDs)] // which only asks for more
	return position.String(), nil
}

// SyncTo returns once this replica has applied the commits that a token stands for. If it has already, or
// the token is empty, that takes no round trip. No token, however forged, costs more than [Node.Sync].
func (n *Node) SyncTo(ctx context.Context, token string) error {
	if token == "" || n.feed == nil {
		return nil
	}
	position, err := change.ParsePosition(token)
	if err != nil {
		return ErrBadToken
	}
	if n.feed.Position().Covers(position) {
		return nil
	}
	return n.Sync(ctx)
}

// Lag returns how old a commit may be that this replica has not applied. Past [Config.MaxStaleness] it
// serves no hits.
func (n *Node) Lag() time.Duration {
	if n.feed == nil {
		return 0
	}
	return n.feed.Lag()
}

// Close leaves the cluster. From then on the caches serve no hits and accept no changes, unless they join
// again. Close the transaction manager first, and the caches and the database afterwards. It may be called
// more than once, and waits only a few seconds for a database that is silent.
func (n *Node) Close() error {
	if n.feed != nil {
		n.feed.Close()
	}
	if err := n.roster.Close(); err != nil {
		return fmt.Errorf("cluster: %w", err)
	}
	return nil
}

// DDL returns the statements that create a cluster's tables and the function xacache_invalidate in schema,
// or with "" in the current schema. They include those of postgres.DDL, and may be run again beside commits. A
// role that may not create them is told which grants it needs.
func DDL(schema string) string { return postgres.DDL(schema) + roster.DDL(schema) + feed.DDL(schema) }
