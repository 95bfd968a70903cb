package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const (
	accounts = 10_000
	poolSize = 16
)

// servers are started on first use.
type servers struct {
	postgres  *pgserver.Server
	databases int
}

// postgresServer returns a stock server, except that it allows prepared transactions.
func (r *runner) postgresServer(ctx context.Context) (server *pgserver.Server, err error) {
	if r.started.postgres == nil {
		settings := map[string]string{"max_prepared_transactions": "100"}
		if r.started.postgres, err = pgserver.Start(ctx, pgserver.Options{Settings: settings}); err != nil {
			return nil, err
		}
		r.servers.onClose(r.started.postgres.Close)
	}
	return r.started.postgres, nil
}

// database makes a database with a table of accounts, and returns its DSN. With a delay, that leads
// through a proxy which adds as much each way.
func (r *runner) database(ctx context.Context, delay time.Duration) (string, error) {
	server, err := r.postgresServer(ctx)
	if err != nil {
		return "", err
	}
	r.started.databases++
	name := fmt.Sprintf("bench%d", r.started.databases)
	if err := execute(ctx, server.DSN("postgres"), "create database "+name); err != nil {
		return "", err
	}
	dsn := server.DSN(name)
	if err := createAccounts(ctx, dsn); err != nil || delay == 0 {
		return dsn, err
	}
	proxy, err := cutproxy.Start(server.Addr(), cutproxy.Options{Delay: delay})
	if err != nil {
		return "", err
	}
	r.onClose(func() error { proxy.Close(); return nil })
	return strings.Replace(dsn, server.Addr(), proxy.Addr(), 1), nil
}

func (r *runner) databasePool(ctx context.Context, delay time.Duration) (*pgxpool.Pool, error) {
	dsn, err := r.database(ctx, delay)
	if err != nil {
		return nil, err
	}
	return r.pool(ctx, dsn)
}

func createAccounts(ctx context.Context, dsn string) error {
	return execute(ctx, dsn, fmt.Sprintf(`
		create table account (id bigint primary key, balance bigint not null) with (fillfactor = 70);
		insert into account select id, 0 from generate_series(0, %d) id;
		analyze account;
		create table bare_commits (owner text collate "C", seq bigint, data bytea not null, primary key (owner, seq))`, accounts-1))
}

func execute(ctx context.Context, dsn, sql string) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

func (c *closers) pool(ctx context.Context, dsn string) (*pgxpool.Pool, error) {
	pool, err := pgxpool.New(ctx, fmt.Sprintf("%s&pool_max_conns=%d", dsn, poolSize))
	if err == nil {
		c.onClose(func() error { pool.Close(); return nil })
	}
	return pool, err
}

func (c *closers) tempDir() (string, error) {
	dir, err := os.MkdirTemp("", "xacache-bench-")
	if err == nil {
		c.onClose(func() error { return os.RemoveAll(dir) })
	}
	return dir, err
}

// service is the library as a service would set it up.
type service struct {
	log      *wal.Log
	db       *postgres.DB
	caches   *cache.Manager
	balances *cache.Cache[int64, int64]
	node     *cluster.Node
	tm       *txm.Manager
}

// serviceConfig says which parts a service has.
type serviceConfig struct {
	dir      string // of the log; empty for none
	pool     *pgxpool.Pool
	postgres postgres.Config
	others   func(*wal.Log) (xa.Resource, error) // one more resource
	cache    cache.Config[int64, int64]
	loads    bool            // gives the cache a loader
	cluster  *cluster.Config // has it join one
}

// durableService is service with a log in a new directory, and a durable cache.
func (c *closers) durableService(ctx context.Context, config serviceConfig) (s *service, err error) {
	if config.dir, err = c.tempDir(); err != nil {
		return nil, err
	}
	config.cache.Durable = true
	return c.service(ctx, config)
}

// warmService is durableService with every account in the cache.
func (c *closers) warmService(ctx context.Context, config serviceConfig) (*service, error) {
	s, err := c.durableService(ctx, config)
	if err != nil {
		return nil, err
	}
	return s, s.putRange(ctx, 0, accounts)
}

func (c *closers) service(ctx context.Context, config serviceConfig) (s *service, err error) {
	s = &service{}
	var resources []xa.Resource
	if config.dir != "" {
		if s.log, err = wal.Open(config.dir, wal.Options{}); err != nil {
			return nil, err
		}
		c.onClose(s.log.Close)
	}
	if config.pool != nil {
		if s.db, err = postgres.New(ctx, config.pool, config.postgres); err != nil {
			return nil, err
		}
		c.onClose(s.db.Close)
		resources = append(resources, s.db)
	}
	if config.others != nil {
		other, err := config.others(s.log)
		if err != nil {
			return nil, err
		}
		resources = append(resources, other)
	}
	if s.caches, err = cache.NewManager(cache.ManagerConfig{Name: "caches", Log: s.log}); err != nil {
		return nil, err
	}
	c.onClose(s.caches.Close)
	if config.cache.AutoCommit = true; config.loads {
		config.cache.Loader = func(ctx context.Context, id int64) (int64, error) { return selectBalance(ctx, s.db, id) }
	}
	if s.balances, err = cache.Create(s.caches, "balances", config.cache); err != nil {
		return nil, err
	}
	if config.cluster != nil {
		if s.node, err = cluster.Join(ctx, s.db, s.caches, *config.cluster); err != nil {
			return nil, err
		}
		c.onClose(s.node.Close)
	}
	if s.tm, err = txm.Open(ctx, txm.Config{Log: s.log, Resources: append(resources, s.caches)}); err != nil {
		return nil, err
	}
	c.onClose(s.tm.Close)
	return s, nil
}
