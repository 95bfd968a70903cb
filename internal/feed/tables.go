package feed

import (
	"fmt"
	"strings"

	"github.com/xacache/xacache/internal/pgrules"
)

const (
	formatVersion = 1
	formatTable   = "xacache_changes_format"
	// nowhere is the snapshot that includes no transaction.
	nowhere = "'1:1:'::pg_catalog.pg_snapshot"
)

// schema is the feed's SQL in one schema.
type schema struct {
	name                               pgrules.Spelling // empty for the current schema
	changes, ticks, values, invalidate string           // quoted and qualified
}

func schemaNamed(name string) schema {
	if name == "" {
		return schemaSpelt(pgrules.Spelling{})
	}
	return schemaSpelt(pgrules.Spelling{Literal: pgrules.QuoteText(name), Identifier: pgrules.QuoteName(name)})
}

func schemaSpelt(name pgrules.Spelling) schema {
	s := schema{name: name}
	s.changes, s.ticks, s.values = s.qualified(pgrules.ChangesTable), s.qualified(pgrules.TicksTable), s.qualified(pgrules.ValuesTable)
	s.invalidate = s.qualified("xacache_invalidate")
	return s
}

func (s schema) qualified(name string) string {
	if s.name.Identifier == "" {
		return name
	}
	return s.name.Identifier + "." + name
}

// DDL returns the statements that create the feed's tables and its function in a schema, or with "" in the
// current one.
func DDL(schema string) string { return schemaNamed(schema).ddl() }

// ddl suits a queue, as that of the commit records does. The changes have no key, so they need a replica
// identity in case the database publishes all its tables.
//
// CREATE INDEX IF NOT EXISTS, ALTER TABLE and CREATE OR REPLACE VIEW take their locks even if they change
// nothing. So the catalog is asked first, and a second run locks none of the tables.
func (s schema) ddl() string {
	const queue = "autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false"
	index := func(name, definition string) string {
		return unless(s.has(name), "create index "+name+" on "+definition)
	}
	return strings.Join([]string{
		"create table if not exists " + s.changes + ` (
  txid xid8 not null default pg_catalog.pg_current_xact_id(),
  origin bigint not null default 0,
  stamp bigint not null default 0,
  held boolean not null default false,
  transaction text collate "C",
  manager bytea,
  marks bigint[] not null,
  data bytea not null
) with (` + queue + ")",
		unless("exists (select "+s.relationRow(pgrules.ChangesTable)+" and relreplident = 'f')", "alter table "+s.changes+" replica identity full"),
		index("xacache_changes_txid", s.changes+" (txid)"),
		index("xacache_changes_held", s.changes+" (transaction) where held"),
		"create unlogged table if not exists " + s.ticks + ` (
  id bigint primary key,
  at timestamptz not null,
  epoch bigint not null,
  home oid not null,
  snapshot pg_snapshot not null,
  horizon pg_snapshot not null,
  trimmed pg_snapshot not null
)`,
		"create unlogged table if not exists " + s.values + ` (
  txid xid8 not null default pg_catalog.pg_current_xact_id(),
  at timestamptz not null default pg_catalog.clock_timestamp(),
  expires timestamptz not null,
  epoch bigint not null,
  origin bigint not null,
  stamp bigint not null,
  mark bigint not null,
  notice bigint not null,
  basis pg_snapshot not null,
  marks bigint[] not null,
  manager bytea not null,
  cache bytea not null,
  key bytea not null,
  data bytea not null
) with (autovacuum_vacuum_scale_factor = 0.05)`,
		index("xacache_values_txid", s.values+" (txid)"),
		index("xacache_values_mark", s.values+" (mark)"),
		index("xacache_values_expires", s.values+" (expires)"),
		index("xacache_values_marks", s.values+" using gin (marks) with (fastupdate = off)"),
		s.invalidateDDL(),
		unless(s.has(formatTable), fmt.Sprintf("create view %s as select %d as version", s.qualified(formatTable), formatVersion)),
	}, ";\n") + ";\n"
}

// unless returns a statement that runs others unless a condition holds. It is on one line, for the migration
// tools that split a script at each line that ends with a semicolon.
func unless(condition, statements string) string {
	return "do " + pgrules.DollarQuote(" begin if not "+condition+" then "+statements+"; end if; end ")
}

// oid returns an expression for the schema's number in the catalog.
func (s schema) oid() string {
	name := "pg_catalog.current_schema()"
	if s.name.Identifier != "" {
		name = s.name.Literal + "::name"
	}
	return "(select oid from pg_catalog.pg_namespace where nspname = " + name + ")"
}

// relationRow returns the end of a query for a table, an index or a view in the catalog.
func (s schema) relationRow(name string) string {
	return "from pg_catalog.pg_class where relname = '" + name + "' and relnamespace = " + s.oid()
}

func (s schema) has(relation string) string { return "exists (select " + s.relationRow(relation) + ")" }

func (s schema) guest() pgrules.Guest {
	return pgrules.Guest{
		What: "a cluster", Format: formatTable, Version: formatVersion, DDL: s.ddl(),
		Grants: fmt.Sprintf("grant usage on schema %s to the_role;\ngrant select, insert, update, delete on %s, %s, %s, %s to the_role;",
			s.name.Identifier, s.changes, s.ticks, s.values, s.qualified(formatTable)),
	}
}

// since returns the condition that a row's transaction had not ended in a snapshot. It asks the index for
// one range and a few ids, so a long transaction does not widen it.
func since(row, snapshot string) string {
	return fmt.Sprintf("(%[1]s.txid >= pg_catalog.pg_snapshot_xmax(%[2]s) or "+
		"%[1]s.txid = any (array(select pg_catalog.pg_snapshot_xip(%[2]s))))", row, snapshot)
}

// within returns the opposite condition, which gives the index an upper bound.
func within(row, snapshot string) string {
	return fmt.Sprintf("(%[1]s.txid < pg_catalog.pg_snapshot_xmax(%[2]s) and pg_catalog.pg_visible_in_snapshot(%[1]s.txid, %[2]s))", row, snapshot)
}

// snapshotParameter returns a parameter that is parsed once, and not for each row.
func snapshotParameter(n int) string {
	return fmt.Sprintf("(select $%d::text::pg_catalog.pg_snapshot)", n)
}

// lastTick returns a query for the newest tick. It finds none if that came with a dump from another server.
func (s schema) lastTick() string {
	return "select * from (select *, tableoid as here from " + s.ticks + " order by id desc limit 1) as newest where home = here " +
		"and pg_catalog.pg_snapshot_xmax(snapshot) <= pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot())"
}
