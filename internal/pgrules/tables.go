package pgrules

import (
	"context"
	"fmt"
	"hash/fnv"
	"strings"
	"sync/atomic"

	"github.com/xacache/xacache/internal/sqlresource"
)

const (
	recordsTable    = sqlresource.RecordsTable
	watermarksTable = sqlresource.WatermarksTable
)

// tables is a sqlresource.Tables. Its names are quoted and qualified.
type tables struct {
	schema              string // as it is, without quotes
	records, watermarks string
	roster              string
	insert, checked     string
	garbage             atomic.Int64 // bytes of records deleted since the last vacuum
}

func tablesIn(schema string) *tables {
	t := &tables{schema: schema}
	t.records, t.watermarks, t.roster = t.qualified(recordsTable), t.qualified(watermarksTable), t.qualified(RosterTable)
	t.insert = "insert into " + t.records + " (owner, seq, data) values ($1, case when " + flushed + " then $2::int8 end, $3)"
	t.checked = t.checkedInsert()
	return t
}

func (t *tables) qualified(name string) string {
	if t.schema == "" {
		return name
	}
	return QuoteName(t.schema) + "." + name
}

// DDL returns the statements that create the tables in schema, or with "" in the current one.
func DDL(schema string) string { return tablesIn(schema).recordSet().ddl }

// recordSet suits a queue. Vacuum comes after a fixed number of deletions, and does not give pages back,
// because that takes a lock that stalls commits. Records live too briefly to repay compression.
func (t *tables) recordSet() tableSet {
	return tableSet{[]string{recordsTable, watermarksTable}, `create table if not exists ` + t.records + ` (
  owner text collate "C" not null,
  seq bigint not null,
  data bytea not null,
  primary key (owner, seq)
) with (
  autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000,
  autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false
);
alter table ` + t.records + ` alter data set storage external;
create table if not exists ` + t.watermarks + ` (
  owner text collate "C" primary key,
  watermark bigint not null,
  anonymous boolean not null,
  trimmed_at timestamptz not null
) with (fillfactor = 50);
`}
}

// Tables is sqlresource.Dialect's.
func (r *Resource) Tables(ctx context.Context) (sqlresource.Tables, error) { return r.resolve(ctx) }

// resolve returns the tables' names, asking the server for the schema the first time.
func (r *Resource) resolve(ctx context.Context) (*tables, error) {
	if t := r.tables.Load(); t != nil {
		return t, nil
	}
	reply, err := r.read(ctx, "select pg_catalog.current_schema()::text")
	if err != nil {
		return nil, err
	}
	if reply.Value() == "" {
		return nil, fmt.Errorf("%s has no schema for its commit records, because the search_path names none that exists; set Schema in its config", r.Name())
	}
	r.tables.CompareAndSwap(nil, tablesIn(reply.Value()))
	return r.tables.Load(), nil
}

func (t *tables) create(ctx context.Context, conn Conn) error {
	return t.install(ctx, conn, "commit records (which the TwoPhase protocol does without)", t.grants(), t.recordSet())
}

// Explain may be called on nil, before the tables are known.
func (t *tables) Explain(err error) error {
	if err == nil || t == nil {
		return err
	}
	ours := strings.Contains(err.Error(), recordsTable) || strings.Contains(err.Error(), watermarksTable)
	switch {
	case sqlState(err) == insufficientPrivilege && (ours || strings.HasSuffix(err.Error(), t.schema+" (SQLSTATE 42501)")):
		return withRemedy(err, t.grants())
	case t.IsMissing(err) && ours:
		return fmt.Errorf("%w; the tables for commit records are gone, and a restart of this program creates them again", err)
	}
	return explainChecked(err)
}

func (t *tables) IsMissing(err error) bool {
	state := sqlState(err)
	return state == undefinedTable || state == undefinedSchema
}

// limitIdling keeps a client that has vanished in mid-transaction from holding our locks for good.
const limitIdling = "set local idle_in_transaction_session_timeout = '30s'"

// exclusively returns a statement that locks a name until the transaction ends. It writes nothing, and
// returns no row.
func exclusively(name string) string {
	return fmt.Sprintf("select where pg_catalog.pg_advisory_xact_lock(%d::int8) is null", lockKey(name))
}

func lockKey(name string) uint64 {
	hash := fnv.New64a()
	hash.Write([]byte(name))
	return hash.Sum64() >> 1
}
