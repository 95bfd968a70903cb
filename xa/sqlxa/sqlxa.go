// Package sqlxa makes a MySQL, MariaDB or PostgreSQL database, reached through database/sql, a resource
// of a transaction manager. It imports no driver.
//
// [DB.SQL] returns a real [*sql.DB], so existing queries, generated code and ORMs work unchanged. Each
// call runs in the transaction that its context carries, which it joins by itself. Any other call is
// ordinary.
//
// In a transaction:
//   - Statements take turns. One that finds rows still open has the rest of them read into memory first, up to 64 MiB.
//   - BeginTx sets a savepoint of the whole transaction, so its Rollback also undoes what the caches did
//     since. So do SAVEPOINT and ROLLBACK TO, each sent by itself.
//   - Text that begins or ends a transaction is refused, and dooms it.
//   - A deadlock, a serialization failure or MySQL's lock wait timeout matches [xa.ErrConflict].
package sqlxa

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"

	"github.com/xacache/xacache/internal/misuse"
	"github.com/xacache/xacache/internal/mysqlrules"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/sqltext"
)

type port = participant.Port

// DB is a database that takes part in transactions. It is an [xa.Resource] and an [xa.Savepointer], whose
// methods are for transaction managers. It is safe for concurrent use.
type DB struct {
	port
	rules    sqlresource.Database
	classify func(string) sqltext.Statement
	// handle's connections are stand-ins, which cost nothing and are not limited. Each call on one
	// finds a real connection: its transaction's, or one from work.
	handle  *sql.DB
	work    *pool
	own     *ownPool
	closers []io.Closer
	misuse  *misuse.Policy
}

// Open returns a DB that makes its connections with connector. It does not connect, so it succeeds while
// the server is down.
func Open(ctx context.Context, connector driver.Connector, config Config) (*DB, error) {
	if connector == nil {
		return nil, errors.New("sqlxa: the connector is nil; get one from the driver, such as mysql.NewConnector or stdlib.GetConnector")
	}
	if err := errors.Join(ctx.Err(), config.complete(connector.Driver())); err != nil {
		return nil, fmt.Errorf("sqlxa: %w", err)
	}
	db, direct := new(DB), connector
	if config.Direct != nil {
		direct = config.Direct
	}
	db.own = newOwnPool(ctx, notingConnector{direct, db.connected}, config)
	db.work = newWorkPool(notingConnector{connector, db.connected}, config, db.own.monitor)
	db.misuse = misuse.NewPolicy(config.Name, config.RefuseMisuse, config.Logger)
	db.adoptDialect(config)
	db.port = participant.DatabasePort(db.rules)
	db.closers = []io.Closer{db.work, db.own}
	for _, c := range []driver.Connector{connector, config.Direct} {
		if closer, ok := c.(io.Closer); ok {
			db.closers = append(db.closers, closer)
		}
	}
	db.handle = sql.OpenDB(standInConnector{db, connector.Driver()})
	db.handle.SetMaxIdleConns(idleStandIns)
	return db, nil
}

func (db *DB) adoptDialect(config Config) {
	shared := sqlresource.Config{
		Name: config.Name, Schema: config.Schema, LastResource: config.Protocol == Auto,
		MaxWriteSetBytes: config.MaxWriteSetBytes, Work: db.work, Own: db.own, Monitor: db.own.monitor,
	}
	if config.Dialect == MySQL {
		rules := mysqlrules.New(mysqlrules.Config{Config: shared, AllowUnflushed: config.AllowUnflushed})
		db.rules, db.classify = rules, sqltext.ClassifyMySQL
		db.work.adopt, db.own.adopt = rules.Adopt, rules.Adopt
		return
	}
	postgres := pgrules.Config{Config: shared}
	if config.Direct != nil {
		postgres.PhaseTwo = db.own
	}
	rules := pgrules.New(postgres)
	db.rules, db.classify = rules, sqltext.Classify
	db.work.adopt, db.own.adopt = rules.Adopt, rules.Adopt
}

// connected is told of each new connection, which need not lead to the same server as the last.
func (db *DB) connected() {
	if rules, ok := db.rules.(*mysqlrules.Resource); ok {
		rules.ForgetServer()
	}
}

// SQL returns the handle to run statements on, the same one each time. Closing it closes the DB.
//
// Its connections only stand for real ones. So set the pool's limits in [Config], read its figures with
// [DB.Stats], and do not expect the driver's own type from [sql.Conn.Raw]. A limit that is given to
// SetMaxOpenConns moves to the real pool; the handle's other three setters have no effect there.
func (db *DB) SQL() *sql.DB { return db.handle }

// Stats describes the pool of real connections that serves the handle.
func (db *DB) Stats() sql.DBStats { return db.work.Stats() }

// Close rolls back the branches that are still open, and closes every connection, and like [sql.DB] each
// connector that is an [io.Closer], [Config.Direct] included. Prepared branches stay on the server for
// recovery. Close the transaction manager first. It may be called more than once. It does not wait for a
// server that has stopped answering.
func (db *DB) Close() error { return db.handle.Close() }

// shutDown is called once, by the handle.
func (db *DB) shutDown() (err error) {
	db.rules.Close()
	for _, closer := range db.closers {
		err = errors.Join(err, closer.Close())
	}
	return err
}

// moveLimit takes a limit off the stand-ins. There it could deadlock: all of them might be waiting for
// the row locks of a transaction that needs one more for its next statement.
func (db *DB) moveLimit() {
	if limit := db.handle.Stats().MaxOpenConnections; limit > 0 {
		db.work.SetMaxOpenConns(limit)
		db.handle.SetMaxOpenConns(0)
	}
}
