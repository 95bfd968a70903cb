// Package postgres makes a PostgreSQL database, reached through pgx, a resource of a transaction manager.
//
// A [DB] has the query methods of a pgx pool. Each call runs in the transaction that its context
// carries, which it joins by itself; without one, the call goes straight to the pool.
//
// It needs PostgreSQL 13 or later, and with the default protocol no change to the server's settings.
//
// In a transaction:
//   - Statements take turns on one connection, which the transaction keeps to its end.
//   - [DB.Begin] sets a savepoint of the whole transaction, so its Rollback also undoes what the caches did since.
//   - An error from the server dooms the transaction. A deadlock or a serialization failure matches xa.ErrConflict.
//
// [DB.Exec] has the rules in full.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/misuse"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgxport"
	"github.com/xacache/xacache/internal/sqlresource"
)

type (
	port       = participant.Port
	configPort = pgxport.Port
)

// DB is a PostgreSQL database that takes part in transactions. It is safe for concurrent use.
type DB struct {
	port
	configPort
	rules *pgrules.Resource
	pool  *pgxpool.Pool
	work  workSource
	own   ownSource
	// batches says that a statement may be sent in a batch without hiding it from the pool's tracer.
	batches bool
	misuse  *misuse.Policy
}

// New returns a DB that runs statements on pool. It does not connect, so it succeeds while the server
// is down. The caller closes the pool, after the DB.
func New(ctx context.Context, pool *pgxpool.Pool, config Config) (*DB, error) {
	config.Name = cmp.Or(config.Name, defaultName)
	switch err := config.validate(); {
	case err != nil:
		return nil, fmt.Errorf("postgres: %w", err)
	case pool == nil:
		return nil, errors.New("postgres: the pool is nil; make one with pgxpool.New")
	case pool == config.Direct:
		return nil, errors.New("postgres: Direct is the application's own pool, which a commit must never wait for; leave it nil, or make a second pool")
	}
	work := newSource(pool)
	db := &DB{pool: pool, batches: tracesBatches(work.config), misuse: misuse.NewPolicy(config.Name, config.RefuseMisuse, config.Logger)}
	rules := pgrules.Config{
		Config:    sqlresource.Config{Name: config.Name, Schema: config.Schema, LastResource: config.Protocol == Auto},
		RolesVary: preparesConns(work.config),
	}
	if !config.KeepValuesOut {
		rules.MaxWriteSetBytes = cmp.Or(config.MaxWriteSetBytes, sqlresource.DefaultMaxWriteSetBytes)
	}
	login := work.config
	if config.Direct != nil {
		direct := newSource(config.Direct)
		login, rules.PhaseTwo = direct.config, direct
		rules.FixedLogin = work.config.BeforeConnect == nil && direct.config.BeforeConnect == nil
	}
	login = ownConfig(login)
	rules.Monitor = connpool.NewMonitor(ctx, pgxport.Source(login))
	rules.Monitor.OnLoss(pool.Reset)
	if config.Direct != nil {
		rules.Monitor.OnLoss(config.Direct.Reset)
		db.work = workSource{source: work}
	} else {
		db.work = workSource{work, rules.Monitor}
	}
	db.own = ownSource{&source{config: login}, connpool.New(rules.Monitor, pgxport.Source(login), ownConns)}
	db.configPort, rules.Work, rules.Own = pgxport.New(login, rules.Monitor), db.work, db.own
	db.rules = pgrules.New(rules)
	db.port = participant.DatabasePort(db.rules)
	return db, nil
}

// Close rolls back the branches that are still open, and gives up every connection. Prepared branches
// stay on the server for recovery. Close the transaction manager first. It may be called more than once,
// and always returns nil. It does not wait for a server that has stopped answering.
func (db *DB) Close() error {
	db.rules.Close()
	db.own.conns.Close()
	return nil
}

// DDL returns the statements that create the tables of commit records in schema, or with "" in the
// current schema. They may be run again. A role that is given SELECT, INSERT, UPDATE and DELETE on both
// tables needs no right to create them.
func DDL(schema string) string { return pgrules.DDL(schema) }
