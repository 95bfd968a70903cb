package pgrules

import (
	"context"
	"fmt"
	"hash/fnv"
	"strings"
	"sync/atomic"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/sqlresource"
)

const (
	recordsTable    = sqlresource.RecordsTable
	watermarksTable = sqlresource.WatermarksTable
)

// tables is a sqlresource.Tables. Its names are quoted and qualified.
type tables struct {
	sqlresource.TrimState
	schema              string // as it is, without quotes
	spelling            Spelling
	records, watermarks string
	roster              string
	insert, checked     string
	// lockName is what the keys of our advisory locks are made from. Every version must make the same.
	lockName string

	garbage      atomic.Int64 // bytes of records deleted since the last vacuum
	sizeAtVacuum atomic.Int64 // of the table of records, in bytes
}

func tablesIn(schema string) *tables { return tablesSpelt(schema, spellAsTyped(schema)) }

func tablesSpelt(schema string, spelling Spelling) *tables {
	t := &tables{schema: schema, spelling: spelling, lockName: QuoteName(schema) + "." + recordsTable}
	t.records, t.watermarks, t.roster = t.qualified(recordsTable), t.qualified(watermarksTable), t.qualified(RosterTable)
	t.insert = "insert into " + t.records + " (owner, seq, data) values ($1, case when " + flushed + " then $2::bigint end, $3)"
	t.checked = t.checkedInsert()
	return t
}

func (t *tables) qualified(name string) string {
	if t.schema == "" {
		return name
	}
	return t.spelling.Identifier + "." + name
}

// oidOf returns an expression for a table's oid. It takes no lock, and needs the name only as an identifier.
func oidOf(table string) string {
	return "(select typrelid from pg_catalog.pg_type where oid = pg_catalog.pg_typeof(null::" + table + "))"
}

// DDL returns the statements that create the tables in schema, or with "" in the current one.
func DDL(schema string) string { return tablesIn(schema).recordSet().ddl }

// recordSet suits a queue. Vacuum comes after a fixed number of deletions, and does not give pages back,
// because that takes a lock that stalls commits. Records live too briefly to repay compression.
func (t *tables) recordSet() tableSet {
	// ALTER TABLE waits for every open commit and stalls the later ones, even if it changes nothing.
	uncompressed := "do " + quoteUnsplittable(fmt.Sprintf(" begin if exists (select from pg_catalog.pg_attribute where attrelid = %s "+
		"and attname = 'data' and attstorage <> 'e') then alter table %s alter data set storage external; end if; end ", oidOf(t.records), t.records))
	return tableSet{[]string{recordsTable, watermarksTable}, `create table if not exists ` + t.records + ` (
  owner text collate "C" not null,
  seq bigint not null,
  data bytea not null,
  primary key (owner, seq)
) with (
  autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000,
  autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false
);
` + uncompressed + `;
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

// resolve returns the tables' names, asking the server for the schema the first time. It refuses an unfit server.
func (r *Resource) resolve(ctx context.Context) (*tables, error) {
	if v := r.verdict.Load(); v == nil || v.refusal != nil {
		if err := r.probe(ctx); err != nil {
			return nil, err
		}
	}
	if t := r.tables.Load(); t != nil {
		return t, nil
	}
	schema := r.config.Schema
	if schema == "" {
		reply, err := r.read(ctx, "select pg_catalog.current_schema()::pg_catalog.text")
		if err != nil {
			return nil, err
		}
		if schema = reply.Value(); schema == "" {
			return nil, health.NeedsOperator(fmt.Errorf(
				"%s has no schema for its commit records, because the search_path names none that exists; set Schema in its config", r.Name()))
		}
	}
	spelling, err := r.Spell(ctx, schema)
	if err != nil {
		return nil, err
	}
	r.tables.CompareAndSwap(nil, tablesSpelt(schema, spelling))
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
	if explained := t.explainClusterGrants(err); explained != nil {
		return explained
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

func (t *tables) MarkIncurable(err error) error { return MarkIncurable(err) }

func (t *tables) IsMissing(err error) bool {
	state := sqlState(err)
	return state == undefinedTable || state == undefinedSchema
}

// exclusively returns a statement that locks a name until the transaction ends. It writes nothing, and
// returns no row.
func exclusively(name string) string {
	return fmt.Sprintf("select where pg_catalog.pg_advisory_xact_lock(%d::bigint) is null", lockKey(name))
}

func lockKey(name string) uint64 {
	hash := fnv.New64a()
	hash.Write([]byte(name))
	return hash.Sum64() >> 1
}
