package pgrules

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// tableSet is tables that one script creates.
type tableSet struct {
	names []string // if these exist, the script has run
	ddl   string
}

// install creates the schema and the sets that are missing. If none is, it needs no right to create, and
// takes no lock. The purpose and the grants are for the error of a role that lacks that right.
func (t *tables) install(ctx context.Context, conn Conn, purpose, grants string, sets ...tableSet) error {
	query := t.selectPresent(sets)
	present, err := conn.Query(ctx, beginRead, OwnTimeouts, query, "commit")
	if err != nil || t.missingDDL(present, sets) == "" {
		return err
	}
	// IF NOT EXISTS does not make concurrent creation safe; the lock does. All sets share it, since any may
	// create the schema.
	if present, err = conn.Query(ctx, beginWrite, flushCommit, OwnTimeouts, exclusively(t.lockName), query); err != nil {
		return err
	}
	ddl := t.missingDDL(present, sets)
	_, err = conn.Query(ctx, ddl, "commit")
	if sqlState(err) == insufficientPrivilege {
		return withRemedy(fmt.Errorf("the tables of %s are missing, and this role may not create them: %w", purpose, err), ddl+grants)
	}
	return err
}

// selectPresent returns a query for the names that exist. It has no row only if the schema is missing.
func (t *tables) selectPresent(sets []tableSet) string {
	var names []string
	for _, set := range sets {
		names = append(names, set.names...)
	}
	return fmt.Sprintf("select relname::pg_catalog.text from pg_catalog.pg_namespace n left join pg_catalog.pg_class "+
		"on relnamespace = n.oid and relname in ('%s') where nspname = %s", strings.Join(names, "', '"), t.spelling.Literal)
}

func (t *tables) missingDDL(present Reply, sets []tableSet) (ddl string) {
	if len(present.Rows) == 0 {
		ddl = "create schema if not exists " + t.spelling.Identifier + ";\n"
	}
	absent := func(name string) bool {
		return !slices.ContainsFunc(present.Rows, func(row []string) bool { return row[0] == name })
	}
	for _, set := range sets {
		if slices.ContainsFunc(set.names, absent) {
			ddl += set.ddl
		}
	}
	return ddl
}

// grants returns the statements that let a role use the tables of commit records, and others.
func (t *tables) grants(others ...string) string {
	return fmt.Sprintf("grant usage on schema %s to the_role;\ngrant select, insert, update, delete on %s to the_role;",
		t.spelling.Identifier, strings.Join(append([]string{t.records, t.watermarks}, others...), ", "))
}

func withRemedy(err error, script string) error {
	return fmt.Errorf("%w; have an administrator run:\n%s", err, script)
}
