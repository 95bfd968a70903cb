package main

import (
	"context"
	"path/filepath"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

const databaseName = "bank-db"

type postgresDatabase struct {
	*postgres.DB
	pool *pgxpool.Pool
}

func openPostgres(ctx context.Context, at address, c *closers) (database, error) {
	config, err := pgxpool.ParseConfig(at.DSN)
	if err != nil {
		return nil, err
	}
	config.MaxConns = clients
	config.ConnConfig.RuntimeParams["search_path"] = at.Schema
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	c.onClose(func() error { pool.Close(); return nil })
	db, err := postgres.New(ctx, pool, postgres.Config{Name: databaseName, Protocol: at.Protocol})
	if err != nil {
		return nil, err
	}
	c.onClose(db.Close)
	return postgresDatabase{db, pool}, nil
}

func (p postgresDatabase) resource() xa.Resource { return p.DB }

func (p postgresDatabase) create(ctx context.Context) error {
	if _, err := p.Exec(ctx, `create table account (id bigint primary key, balance bigint not null)`); err != nil {
		return err
	}
	_, err := p.Exec(ctx, `insert into account select id, 0 from generate_series(0, $1::bigint - 1) id`, accounts)
	return err
}

func (p postgresDatabase) add(ctx context.Context, account, amount int64) (balance int64, err error) {
	err = p.QueryRow(ctx, `update account set balance = balance + $2 where id = $1 returning balance`, account, amount).Scan(&balance)
	return balance, err
}

func (p postgresDatabase) balance(ctx context.Context, account int64) (balance int64, err error) {
	err = p.QueryRow(ctx, `select balance from account where id = $1`, account).Scan(&balance)
	return balance, err
}

// embeddedDatabase stands in for PostgreSQL. It has a log of its own, so it takes a real two-phase commit.
type embeddedDatabase struct {
	manager *cache.Manager
	rows    *cache.Cache[int64, int64]
}

func openEmbedded(at address, c *closers) (database, error) {
	log, err := wal.Open(filepath.Join(at.Dir, "database"), wal.Options{})
	if err != nil {
		return nil, err
	}
	c.onClose(log.Close)
	manager, err := cache.NewManager(cache.ManagerConfig{Name: databaseName, Log: log})
	if err != nil {
		return nil, err
	}
	c.onClose(manager.Close)
	rows, err := cache.Create(manager, "account", cache.Config[int64, int64]{Durable: true, AutoCommit: true})
	return embeddedDatabase{manager, rows}, err
}

func (e embeddedDatabase) resource() xa.Resource { return e.manager }

// create has nothing to do: an account that is absent has a balance of zero.
func (e embeddedDatabase) create(context.Context) error { return nil }

func (e embeddedDatabase) add(ctx context.Context, account, amount int64) (int64, error) {
	if err := e.rows.LockAll(ctx, account); err != nil {
		return 0, err
	}
	balance, err := e.balance(ctx, account)
	if err != nil {
		return 0, err
	}
	return balance + amount, e.rows.Put(ctx, account, balance+amount)
}

func (e embeddedDatabase) balance(ctx context.Context, account int64) (int64, error) {
	balance, _, err := e.rows.Get(ctx, account)
	return balance, err
}
