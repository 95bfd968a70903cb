package racecheck

import (
	"context"
	"fmt"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa/postgres"
)

// Connections is the size of a pool in which no racer waits for another.
const Connections = writers + readers

const (
	loadSQL = `select version from raced where id = $1`
	bumpSQL = `update raced set version = version + 1 where id = $1 returning version`
)

// CreateTable makes the table that Transactional and Plain race over.
func CreateTable(ctx context.Context, pool *pgxpool.Pool) error {
	_, err := pool.Exec(ctx, fmt.Sprintf(`
		create table raced (id bigint primary key, version bigint not null);
		insert into raced select id, 0 from generate_series(0, %d) id`, Rows-1))
	return err
}

func selectAll(pool *pgxpool.Pool) func(context.Context) ([]int64, error) {
	return func(ctx context.Context) ([]int64, error) {
		rows, _ := pool.Query(ctx, `select version from raced order by id`)
		return pgx.CollectRows(rows, pgx.RowTo[int64])
	}
}

// Transactional is a new cache of the manager, which commits with the database.
func Transactional(tm *txm.Manager, db *postgres.DB, pool *pgxpool.Pool, caches *cache.Manager, durable bool) (Subject, error) {
	versions, err := cache.Create(caches, "raced", cache.Config[int64, int64]{
		MaxEntries: Capacity,
		Durable:    durable,
		AutoCommit: true,
		Loader: func(ctx context.Context, id int64) (version int64, err error) {
			err = db.QueryRow(ctx, loadSQL, id).Scan(&version)
			return version, err
		},
	})
	return Subject{
		Select: selectAll(pool),
		Read: func(ctx context.Context, id int64) (int64, error) {
			version, _, err := versions.Get(ctx, id)
			return version, err
		},
		Write: func(ctx context.Context, id int64, remove bool) error {
			return tm.Run(ctx, func(ctx context.Context) error {
				var version int64
				if err := db.QueryRow(ctx, bumpSQL, id).Scan(&version); err != nil {
					return err
				}
				if remove {
					_, err := versions.Remove(ctx, id)
					return err
				}
				return versions.Put(ctx, id, version)
			})
		},
	}, err
}

// Plain is the usual alternative: a map that is filled on a miss, and updated after each commit.
func Plain(pool *pgxpool.Pool) Subject {
	versions := &plainCache{entries: map[int64]int64{}}
	return Subject{
		Select: selectAll(pool),
		Read: func(ctx context.Context, id int64) (int64, error) {
			version, found := versions.get(id)
			if !found {
				if err := pool.QueryRow(ctx, loadSQL, id).Scan(&version); err != nil {
					return 0, err
				}
				versions.set(id, version, false)
			}
			return version, nil
		},
		Write: func(ctx context.Context, id int64, remove bool) error {
			var version int64
			err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return tx.QueryRow(ctx, bumpSQL, id).Scan(&version) })
			if err == nil {
				versions.set(id, version, remove)
			}
			return err
		},
	}
}

type plainCache struct {
	mu      sync.Mutex
	entries map[int64]int64
}

func (c *plainCache) get(id int64) (version int64, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	version, found = c.entries[id]
	return version, found
}

func (c *plainCache) set(id, version int64, remove bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if delete(c.entries, id); remove {
		return
	}
	for victim := range c.entries {
		if len(c.entries) >= Capacity {
			delete(c.entries, victim)
		}
	}
	c.entries[id] = version
}
