package postgres

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/internal/txid"
)

// Protocol says how the database commits together with other resources.
type Protocol int

// The protocols.
const (
	// Auto picks the cheapest safe protocol for each transaction. With one database that is a plain
	// commit, which carries a record of the decision in a table of ours.
	Auto Protocol = iota
	// TwoPhase uses PREPARE TRANSACTION whenever there is a second writer. It needs no table, and needs
	// max_prepared_transactions to be above zero.
	TwoPhase
)

const (
	defaultName    = "postgres"
	maxSchemaBytes = 63 // the server would cut a longer name short
)

// Config configures a [DB]. The zero value works.
type Config struct {
	// Name identifies the database to recovery, so it must stay the same across restarts. It has at most
	// 64 bytes. The default is "postgres".
	Name string

	// Protocol is Auto by default.
	Protocol Protocol

	// Schema holds the tables of commit records, which are created on first use; see [DDL]. The default
	// is a new connection's current schema. It must stay the same across restarts.
	Schema string

	// MaxWriteSetBytes is the most that a transaction's writes to durable caches and spaces may add to its
	// commit record. Larger ones cost a forced write to the log instead. The default is 64 KiB.
	MaxWriteSetBytes int

	// KeepValuesOut sends all those writes to the log, so that no cached key or value reaches the database,
	// its backups or its replicas. Such a database cannot join a cluster.
	KeepValuesOut bool

	// Direct, if set, reaches the same database as the same role without passing through a pooler such
	// as PgBouncer. It serves the second phase of a commit, and should serve nothing else. The caller closes
	// it, after the DB.
	//
	// Fencing and recovery use up to five connections that the DB opens with its configuration, or by default
	// with the pool's.
	Direct *pgxpool.Pool

	// RefuseMisuse refuses a call with a transaction's context on a pgx.Tx that [DB.Begin] began outside that
	// transaction, and dooms the transaction. By default the call runs in the pgx.Tx, with a warning.
	RefuseMisuse bool

	// Logger hears that warning, once. The default is slog.Default.
	Logger *slog.Logger
}

func (c Config) validate() error {
	switch {
	case c.Protocol != Auto && c.Protocol != TwoPhase:
		return fmt.Errorf("protocol %d does not exist; use Auto or TwoPhase", c.Protocol)
	case c.MaxWriteSetBytes < 0:
		return fmt.Errorf("MaxWriteSetBytes is %d; use zero for the default, or KeepValuesOut for none", c.MaxWriteSetBytes)
	case len(c.Schema) > maxSchemaBytes || strings.ContainsRune(c.Schema, 0):
		return fmt.Errorf("schema %q is not a PostgreSQL name; use at most %d bytes, and no NUL", c.Schema, maxSchemaBytes)
	}
	return txid.CheckName(c.Name)
}
