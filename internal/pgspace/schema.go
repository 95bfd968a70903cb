package pgspace

import (
	_ "embed"
	"fmt"
	"regexp"
	"strings"

	"github.com/xacache/xacache/internal/pgrules"
)

// formatVersion covers schema.sql, which stores it, and the way in which terms and marks are made.
const formatVersion = 1

// In schemaSQL, as in all our SQL, an @ stands for the schema and the prefix of a name. The functions find their
// tables through a search path of their own.
//
//go:embed schema.sql
var schemaSQL string

// conditional matches a statement of schemaSQL that becomes a DO block.
var conditional = regexp.MustCompile(`(?ms)^@@if .*?^end if;`)

const (
	namePrefix = "xacache_space_"

	// A queue is vacuumed after a fixed number of deletions, and keeps its pages, because giving them back takes a
	// lock that stalls its users.
	queueStorage = "autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, " +
		"autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false"
	// A queue's statistics say little about its size a moment later.
	planSettings = " set enable_seqscan = off set enable_bitmapscan = off set jit = off"
)

func prefixIn(schema string) string {
	if schema == "" {
		return namePrefix
	}
	return pgrules.QuoteName(schema) + "." + namePrefix
}

// DDL returns the statements that create the tables and functions in schema, or with "" in the current one.
func DDL(schema string) string {
	path := "set search_path from current"
	if schema != "" {
		path = "set search_path = " + pgrules.QuoteName(schema) + ", pg_temp"
	}
	name := "pg_catalog.current_schema()"
	if schema != "" {
		name = pgrules.QuoteText(schema)
	}
	expand := strings.NewReplacer("<@", "<@", "@@queue", queueStorage, "@@settings", path+planSettings,
		"@@schema", "(select oid from pg_catalog.pg_namespace where nspname = "+name+")", "@@if", "if", "@", prefixIn(schema)).Replace

	var ddl strings.Builder
	done := 0
	for _, at := range conditional.FindAllStringIndex(schemaSQL, -1) {
		block := "begin\n" + expand(schemaSQL[at[0]:at[1]]) + "\nend"
		fmt.Fprintf(&ddl, "%sdo %s;", expand(schemaSQL[done:at[0]]), pgrules.DollarQuote(block))
		done = at[1]
	}
	return ddl.String() + expand(schemaSQL[done:])
}

func guestIn(schema string) pgrules.Guest {
	return pgrules.Guest{
		What: "shared spaces", Format: namePrefix + "format", Version: formatVersion, DDL: DDL(schema), Grants: grantsIn(schema),
	}
}

// grantsIn returns what a role needs to use the spaces in schema.
func grantsIn(schema string) string {
	return fmt.Sprintf("grant usage on schema %s to the_role;\n"+
		"grant select on %[2]sformat, %[2]slive to the_role;\n"+
		"grant select, usage on %[2]sids to the_role;\n"+
		"grant select, insert, update, delete on %[2]sentries, %[2]sterms, %[2]samendments, %[2]sregistrations, %[2]sevents to the_role;\n"+
		"grant execute on function %[2]snow, %[2]sheld, %[2]snext, %[2]sfind, %[2]swrite, %[2]ssweep to the_role;",
		pgrules.QuoteName(schema), prefixIn(schema))
}
