package sqlxa

import (
	"cmp"
	"database/sql/driver"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/mysqlrules"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
)

// Dialect is a kind of server.
type Dialect string

// The dialects.
const (
	// MySQL is MySQL 8 or later, or MariaDB 10.5 or later, with InnoDB tables.
	MySQL Dialect = "mysql"
	// Postgres is PostgreSQL 13 or later.
	Postgres Dialect = "postgres"
)

// DDL returns the statements that create the tables of commit records in schema, or with "" in the
// current one. They may be run again. A user who is given SELECT, INSERT, UPDATE and DELETE on both tables
// needs no right to create them. It returns "" for a dialect that does not exist.
func (d Dialect) DDL(schema string) string {
	switch d {
	case MySQL:
		return mysqlrules.DDL(schema)
	case Postgres:
		return pgrules.DDL(schema)
	}
	return ""
}

// Protocol says how the database commits together with other resources.
type Protocol int

// The protocols.
const (
	// Auto picks the cheapest safe protocol for each transaction. With one database that is a one-phase
	// commit, which carries a record of the decision in a table of ours.
	Auto Protocol = iota
	// TwoPhase prepares the branch whenever there is a second writer. It needs no table. PostgreSQL needs
	// max_prepared_transactions to be above zero.
	TwoPhase
)

// Config configures a [DB]. The zero value works with go-sql-driver/mysql, pgx and lib/pq.
type Config struct {
	// Name identifies the database to recovery, so it must stay the same across restarts. It has at most
	// 64 bytes. The default is the dialect.
	Name string

	// Dialect follows from the driver by default. Set it for a wrapped or other driver.
	Dialect Dialect

	// Protocol is Auto by default.
	Protocol Protocol

	// Schema, in MySQL a database, holds the tables of commit records. They are created on first use; see
	// [Dialect.DDL]. The default is a new connection's current one. It must stay the same across restarts.
	Schema string

	// MaxWriteSetBytes is the most that a transaction's writes to durable caches and spaces may add to its
	// commit record. Larger ones cost a forced write to the log instead. The default is 64 KiB.
	MaxWriteSetBytes int

	// KeepValuesOut sends all those writes to the log, so that no cached key or value reaches the database,
	// its backups or its replicas.
	KeepValuesOut bool

	// AllowUnflushed lets other resources commit with a MySQL server that does not flush every commit,
	// which is otherwise refused. A power cut can then leave them ahead of the database. It also accepts a
	// MySQL before 8.0.30 that has a binary log, where a crash of the server can lose any recent transaction.
	AllowUnflushed bool

	// These limit the pool as the setters of [sql.DB] do. A transaction takes one connection, and keeps it
	// to its end. Fencing and recovery use up to five more, which keep to the two durations too.
	// MaxIdleConns is 32 by default.
	MaxOpenConns    int
	MaxIdleConns    int
	ConnMaxLifetime time.Duration
	ConnMaxIdleTime time.Duration

	// Direct, if set, reaches the same database as the same user without passing through a pooler such as
	// PgBouncer. It serves fencing, recovery and PostgreSQL's second phase.
	Direct driver.Connector

	// RefuseMisuse refuses a call that would not run where its caller expects, and dooms the transaction that its
	// context carries. By default such a call goes ahead with a warning. There are two kinds: a call with a
	// transaction's context on an sql.Tx that was begun outside that transaction, and calls on one sql.Conn that
	// belong to different transactions, or some to none.
	RefuseMisuse bool

	// Logger hears each of those warnings once. The default is slog.Default.
	Logger *slog.Logger
}

// maxSchemaBytes is PostgreSQL's limit, beyond which it would cut a name short.
const maxSchemaBytes = 63

// complete fills in the defaults, and checks the result.
func (c *Config) complete(d driver.Driver) error {
	c.Dialect = cmp.Or(c.Dialect, dialectOf(d))
	c.Name = cmp.Or(c.Name, string(c.Dialect))
	switch {
	case c.Dialect != MySQL && c.Dialect != Postgres:
		return fmt.Errorf("dialect %q of driver %T is not known; set Dialect to MySQL or Postgres", c.Dialect, d)
	case c.Protocol != Auto && c.Protocol != TwoPhase:
		return fmt.Errorf("protocol %d does not exist; use Auto or TwoPhase", c.Protocol)
	case c.MaxWriteSetBytes < 0:
		return errors.New("MaxWriteSetBytes is negative; use zero for the default, or KeepValuesOut for none")
	case len(c.Schema) > maxSchemaBytes || strings.ContainsRune(c.Schema, 0):
		return fmt.Errorf("schema %q is not a name; use at most %d bytes, and no NUL", c.Schema, maxSchemaBytes)
	}
	if c.MaxWriteSetBytes = cmp.Or(c.MaxWriteSetBytes, sqlresource.DefaultMaxWriteSetBytes); c.KeepValuesOut {
		c.MaxWriteSetBytes = 0
	}
	return txid.CheckName(c.Name)
}

func dialectOf(d driver.Driver) Dialect {
	if d == nil {
		return ""
	}
	kind := reflect.TypeOf(d)
	if kind.Kind() == reflect.Pointer {
		kind = kind.Elem()
	}
	switch path := kind.PkgPath(); {
	case path == "github.com/go-sql-driver/mysql":
		return MySQL
	case path == "github.com/lib/pq", strings.HasPrefix(path, "github.com/jackc/pgx/"):
		return Postgres
	}
	return ""
}
