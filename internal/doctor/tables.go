package doctor

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	recordsTable    = "xacache_commits"
	watermarksTable = "xacache_watermarks"
	// staleRecords is how long a node may leave records without a clean-up, which comes every second.
	staleRecords = 10 * time.Minute
)

var columns = map[string]string{
	recordsTable:    "owner text, seq bigint, data bytea",
	watermarksTable: "owner text, watermark bigint, anonymous boolean, trimmed_at timestamp with time zone",
}

// Node is what one transaction manager keeps in the database.
type Node struct {
	ID        string    `json:"id"`
	Records   int       `json:"records"`
	Watermark int64     `json:"watermark"`
	TrimmedAt time.Time `json:"trimmed_at"`
}

type table struct {
	Name, Columns    string
	Logged, Writable bool
}

func (e *exam) table(name string) string { return pgx.Identifier{e.Schema, name}.Sanitize() }

func (e *exam) checkTables(ctx context.Context) error {
	var role string
	var mayCreate, mayUse bool
	err := e.tx.QueryRow(ctx, `select quote_ident(current_user), wanted.name,
			coalesce(has_schema_privilege(n.oid, 'create'), has_database_privilege(current_database(), 'create')),
			coalesce(has_schema_privilege(n.oid, 'usage'), true)
		from (select coalesce(nullif($1::text, ''), current_schema(), '') as name) wanted
		left join pg_catalog.pg_namespace n on n.nspname = wanted.name`, e.Schema).Scan(&role, &e.Schema, &mayCreate, &mayUse)
	if err != nil {
		return fmt.Errorf("find the schema: %w", err)
	}
	if e.Schema == "" {
		e.add(Error, "tables", "the search_path names no schema that exists", "Set Schema in postgres.Config, and give it here with --schema.")
		return nil
	}
	rows, _ := e.tx.Query(ctx, `select relname::text,
			(select coalesce(string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' order by attnum), '')
				from pg_catalog.pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped),
			relpersistence = 'p',
			(select bool_and(has_table_privilege(c.oid, p)) from unnest('{select,insert,update,delete}'::text[]) p)
		from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = relnamespace
		where nspname = $1 and relname in ($2, $3) order by 1`, e.Schema, recordsTable, watermarksTable)
	tables, err := pgx.CollectRows(rows, pgx.RowToStructByPos[table])
	if err != nil {
		return fmt.Errorf("find the tables: %w", err)
	}

	schema := pgx.Identifier{e.Schema}.Sanitize()
	switch {
	case len(tables) == 0 && mayCreate && mayUse:
		e.add(OK, "tables", "none yet in schema "+schema+"; the first commit creates them", "")
	case len(tables) == 0:
		e.add(Error, "tables", "none in schema "+schema+", and role "+role+" may not create them",
			"Run: grant usage, create on schema "+schema+" to "+role+"; or have an administrator run postgres.DDL. The TwoPhase protocol needs no tables.")
	case len(tables) == 1:
		e.add(Error, "tables", "schema "+schema+" has "+tables[0].Name+" without its companion",
			"Restore the other table. If it cannot be, follow the runbook for a restored database.")
	}
	e.readable = len(tables) == 2
	for _, t := range tables {
		name := e.table(t.Name)
		switch {
		case t.Columns != columns[t.Name]:
			e.readable = false
			e.add(Error, "tables", name+" has the columns "+t.Columns, "It is not ours, or was altered. Give postgres.Config a Schema of its own.")
		case !t.Writable || !mayUse:
			e.readable = false
			e.add(Error, "tables", "role "+role+" lacks rights on "+name,
				"Run: grant usage on schema "+schema+" to "+role+"; grant select, insert, update, delete on "+name+" to "+role+";")
		case !t.Logged:
			e.add(Error, "tables", name+" is unlogged, so a crash empties it", "Run: alter table "+name+" set logged;")
		default:
			e.add(OK, "tables", name, "")
		}
	}
	return nil
}

func (e *exam) listNodes(ctx context.Context) (err error) {
	if !e.readable {
		return nil
	}
	rows, _ := e.tx.Query(ctx, `select owner, (select count(*) from `+e.table(recordsTable)+` r where r.owner = w.owner), watermark, trimmed_at
		from `+e.table(watermarksTable)+` w order by owner`)
	if e.Nodes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Node]); err != nil {
		return fmt.Errorf("list the nodes: %w", err)
	}
	for _, node := range e.Nodes {
		if node.Records > 0 && time.Since(node.TrimmedAt) > staleRecords {
			e.add(Note, "nodes", fmt.Sprintf("node %s has left %d commit records", node.ID, node.Records),
				"Start it. If it is gone for good, run: txctl retire "+node.ID)
		}
	}
	return nil
}
