package sqltext

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestClassifyMySQL(t *testing.T) {
	control := func(name string) Statement { return Statement{Kind: Control, Name: name} }
	for text, want := range map[string]Statement{
		"select 1":                     {},
		"create table t (i int)":       {},
		"REPLACE into t values (1)":    {Modifies: true},
		"select 1 from t FOR UPDATE":   {Modifies: true},
		"select 'for update'":          {},
		"select 1; delete from t":      {Several: true, Modifies: true},
		"begin not atomic do 1; end":   {Several: true},
		"select 1 # ; commit":          {},
		"select 1 -- ; commit":         {},
		`select 'a\'; commit'`:         {},
		`select "a\"; commit"`:         {},
		"select `a``; commit`":         {},
		"select 2 */* ; commit */ 3":   {},
		"select 'release_all_locks()'": {},

		"SAVEPOINT Sp_1;":                 {Kind: Savepoint, Name: "sp_1"},
		"savepoint `A ``b`":               {Kind: Savepoint, Name: "a `b"},
		"savepoint 1$a":                   {Kind: Savepoint, Name: "1$a"},
		"# note\nrollback work to a":      {Kind: RollbackTo, Name: "a"},
		"/*!50000 rollback to a */":       {Kind: RollbackTo, Name: "a"},
		"/*M! release savepoint `A` */ ;": {Kind: Release, Name: "a"},

		"begin work":                 control("BEGIN"),
		"start transaction":          control("START"),
		"xa end 'a'":                 control("XA"),
		"rollback and chain":         control("ROLLBACK"),
		"do 1; savepoint a":          control("SAVEPOINT"),
		"select 1--1; commit":        control("COMMIT"),
		"/* /* */ commit":            control("COMMIT"),
		"select `a\\`; commit":       control("COMMIT"),
		"select $a$; commit; $a$":    control("COMMIT"),
		"select RELEASE_ALL_LOCKS()": control("RELEASE_ALL_LOCKS"),
	} {
		assert.Equal(t, want, ClassifyMySQL(text), text)
	}
}
