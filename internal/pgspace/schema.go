package pgspace

import (
	_ "embed"
	"fmt"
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
	return strings.NewReplacer("<@", "<@", "@@queue", queueStorage, "@@settings", path+planSettings, "@", prefixIn(schema)).Replace(schemaSQL)
}

func guestIn(schema string) pgrules.Guest {
	return pgrules.Guest{
		What: "shared spaces", Format: namePrefix + "format", Version: formatVersion, DDL: DDL(schema),
		Grants: fmt.Sprintf("grant usage on schema %s to the_role;\n"+
			"grant select on %[2]sformat, %[2]slive to the_role;\n"+
			"grant select, usage on %[2]sids to the_role;\n"+
			"grant select, insert, update, delete on %[2]sentries, %[2]sterms, %[2]samendments, %[2]sregistrations, %[2]sevents to the_role;",
			pgrules.QuoteName(schema), prefixIn(schema)),
	}
}
