//go:build unix

package peers

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
	"github.com/xacache/xacache/xa/sqlxa"
)

// The databases. Each has one row, with one value.
const (
	home  = "home" // holds the roster
	side  = "side"
	third = "third"
)

// deployment is all that a replica is told.
type deployment struct {
	Host     string
	DSNs     map[string]string
	MySQL    string // if set, the DSN of a database that every write goes to as well
	Protocol postgres.Protocol
	Dir      string // of its log, if it has a disk
	Patience time.Duration
}

// write is a transaction that sets the value in some databases, and with Cache in the cache.
type write struct {
	Value     int
	In        []string
	Cache     bool
	Isolation sql.IsolationLevel
}

// outcome is what a commit's error says.
type outcome struct {
	RolledBack, Conflict, Unknown, Heuristic bool
	Error                                    string
}

func outcomeOf(err error) outcome {
	if err == nil {
		return outcome{}
	}
	return outcome{
		errors.Is(err, xa.ErrRolledBack), errors.Is(err, xa.ErrConflict),
		errors.Is(err, xa.ErrOutcomeUnknown), errors.Is(err, xa.ErrHeuristic), err.Error(),
	}
}

// replica is the service.
type replica struct {
	tm     *txm.Manager
	node   *cluster.Node
	dbs    map[string]*postgres.DB
	mysql  *sqlxa.DB
	values *cache.Cache[string, int] // the value in each database, by its name
	close  func() error
}

func openReplica(ctx context.Context, d deployment, logger *slog.Logger, hook step.Hook) (_ *replica, err error) {
	var closers []func() error
	r := &replica{dbs: map[string]*postgres.DB{}}
	r.close = sync.OnceValue(func() (err error) {
		for _, closer := range slices.Backward(closers) {
			err = errors.Join(err, closer())
		}
		return err
	})
	defer func() {
		if err != nil {
			err = errors.Join(err, r.close())
		}
	}()

	config := txm.Config{Logger: logger, CompletionTimeout: patience}
	if d.Dir != "" {
		if config.Log, err = wal.Open(d.Dir, wal.Options{Logger: logger}); err != nil {
			return nil, err
		}
		closers = append(closers, config.Log.Close)
	}
	for name, dsn := range d.DSNs {
		pool, err := pgxpool.New(ctx, dsn)
		if err != nil {
			return nil, err
		}
		closers = append(closers, func() error { pool.Close(); return nil })
		if r.dbs[name], err = postgres.New(ctx, pool, postgres.Config{Name: name, Protocol: d.Protocol}); err != nil {
			return nil, err
		}
		closers, config.Resources = append(closers, r.dbs[name].Close), append(config.Resources, r.dbs[name])
	}
	if d.MySQL != "" {
		connector, err := mysql.MySQLDriver{}.OpenConnector(d.MySQL)
		if err != nil {
			return nil, err
		}
		if r.mysql, err = sqlxa.Open(ctx, connector, sqlxa.Config{Name: "mysql"}); err != nil {
			return nil, err
		}
		closers, config.Resources = append(closers, r.mysql.Close), append(config.Resources, r.mysql)
	}
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "cache", Log: config.Log})
	if err != nil {
		return nil, err
	}
	closers, config.Resources = append(closers, caches.Close), append(config.Resources, caches)
	r.values, err = cache.Create(caches, "values", cache.Config[string, int]{AutoCommit: true, Durable: d.Dir != "", Loader: r.load})
	if err != nil {
		return nil, err
	}
	r.node, err = cluster.Join(ctx, r.dbs[home], caches, cluster.Config{
		Host: d.Host, DeadAfter: d.Patience, PollInterval: 250 * time.Millisecond, MaxStaleness: time.Hour, Logger: logger,
	})
	if err != nil {
		return nil, err
	}
	closers = append(closers, r.node.Close)
	if r.tm, err = txm.Open(step.WithHook(ctx, hook), config); err != nil {
		return nil, err
	}
	closers = append(closers, r.tm.Close)
	return r, nil
}

func (r *replica) load(ctx context.Context, database string) (value int, err error) {
	return value, r.dbs[database].QueryRow(ctx, `select value from item`).Scan(&value)
}

func (r *replica) write(ctx context.Context, w write) outcome {
	return outcomeOf(r.tm.RunWith(ctx, txm.Options{Isolation: w.Isolation}, func(ctx context.Context) error {
		for _, name := range w.In {
			if _, err := r.dbs[name].Exec(ctx, `update item set value = $1`, w.Value); err != nil {
				return err
			}
			if w.Cache {
				if err := r.values.Put(ctx, name, w.Value); err != nil {
					return err
				}
			}
		}
		if r.mysql == nil {
			return nil
		}
		_, err := r.mysql.SQL().ExecContext(ctx, `update item set value = ?`, w.Value)
		return err
	}))
}

// trap is a hook that stops the first goroutine to reach a step.
type trap struct {
	at       step.Step
	caught   chan struct{}
	released chan struct{}
	spring   sync.Once
	release  func()
}

func newTrap(at step.Step) *trap {
	t := &trap{at: at, caught: make(chan struct{}), released: make(chan struct{})}
	t.release = sync.OnceFunc(func() { close(t.released) })
	return t
}

// hook ignores the steps of a replica's own start, which name nothing.
func (t *trap) hook(at step.Step, subject string) {
	if at != t.at || subject == "" {
		return
	}
	first := false
	if t.spring.Do(func() { first = true }); first {
		close(t.caught)
		<-t.released
	}
}
