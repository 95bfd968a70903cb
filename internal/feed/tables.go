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
	name                               string // as it is, without quotes
	changes, ticks, values, invalidate string // quoted and qualified
}

func schemaNamed(name string) schema {
	s := schema{name: name}
	s.changes, s.ticks, s.values = s.qualified(pgrules.ChangesTable), s.qualified(pgrules.TicksTable), s.qualified("xacache_values")
	s.invalidate = s.qualified("xacache_invalidate")
	return s
}

func (s schema) qualified(name string) string {
	if s.name == "" {
		return name
	}
	return pgrules.QuoteName(s.name) + "." + name
}

// DDL returns the statements that create the feed's tables and its function in a schema, or with "" in the
// current one.
func DDL(schema string) string { return schemaNamed(schema).ddl() }

// ddl suits a queue, as that of the commit records does. The changes have no key, so they need a replica
// identity in case the database publishes all its tables.
func (s schema) ddl() string {
	const queue = "autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false"
	invalidate := `
  insert into ` + s.changes + ` (data, marks)
  select pg_catalog.decode('00', 'hex') || bytes,
    array[('x' || pg_catalog.encode(substring(pg_catalog.sha256('t'::bytea || bytes) for 8), 'hex'))::bit(64)::int8]
  from pg_catalog.unnest(tags) as tag, pg_catalog.convert_to(tag, 'UTF8') as bytes where tag is not null
`
	body := "$body$" + invalidate + "$body$"
	if strings.Contains(s.name, "$") {
		body = pgrules.QuoteText(invalidate)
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
		"alter table " + s.changes + " replica identity full",
		"create index if not exists xacache_changes_txid on " + s.changes + " (txid)",
		"create index if not exists xacache_changes_held on " + s.changes + " (transaction) where held",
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
		"create index if not exists xacache_values_txid on " + s.values + " (txid)",
		"create index if not exists xacache_values_mark on " + s.values + " (mark)",
		"create index if not exists xacache_values_expires on " + s.values + " (expires)",
		"create index if not exists xacache_values_marks on " + s.values + " using gin (marks) with (fastupdate = off)",
		"create or replace function " + s.invalidate + "(variadic tags text[]) returns void\nlanguage sql set search_path from current as " + body,
		fmt.Sprintf("create or replace view %s as select %d as version", s.qualified(formatTable), formatVersion),
	}, ";\n") + ";\n"
}

func (s schema) guest() pgrules.Guest {
	return pgrules.Guest{
		What: "a cluster", Format: formatTable, Version: formatVersion, DDL: s.ddl(),
		Grants: fmt.Sprintf("grant usage on schema %s to the_role;\ngrant select, insert, update, delete on %s, %s, %s, %s to the_role;",
			pgrules.QuoteName(s.name), s.changes, s.ticks, s.values, s.qualified(formatTable)),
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

// Our own transactions state their mode, because the session's defaults are the application's.
const (
	beginRead  = "begin isolation level repeatable read read only"
	beginWrite = "begin isolation level read committed read write"
	// useIndexes keeps a plan that was made for an empty table from scanning a full one.
	useIndexes = "pg_catalog.set_config('enable_seqscan', 'off', true), pg_catalog.set_config('jit', 'off', true)"
	// unsynced suits what a crash loses in any case.
	unsynced = "pg_catalog.set_config('synchronous_commit', 'off', true)"
)
