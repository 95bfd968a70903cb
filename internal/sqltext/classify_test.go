package sqltext

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"
)

func TestClassify(t *testing.T) {
	control := func(name string) Statement { return Statement{Kind: Control, Name: name} }
	for text, want := range map[string]Statement{
		"select 1":                       {},
		"select 1; -- commit":            {},
		"(select 1)":                     {},
		"commitment":                     {},
		"prepare transaction as select":  {},
		"prepare transaction (int) as x": {},
		"select 1; select 2":             {Several: true},
		"":                               {Kind: Preamble},
		"LOCK t":                         {Kind: Preamble, LocksTables: true, ForbidsSnapshot: true},
		"set role x; select 1":           {Several: true, Configures: true},
		"select 1; RESET all":            {Several: true, Configures: true},
		"select set_config('a', $1, on)": {Configures: true},
		"notify x":                       {Kind: Preamble, Notifies: true},
		"select pg_notify('x', '')":      {Notifies: true},

		"set a = 1; lock t":                        {Kind: Preamble, Several: true, Configures: true, LocksTables: true, ForbidsSnapshot: true},
		"lock t; select 1; lock u":                 {Kind: Preamble, Several: true, ForbidsSnapshot: true, queries: true},
		"SET LOCAL TRANSACTION READ ONLY; table t": {Kind: Preamble, Several: true, Configures: true, ForbidsSnapshot: true, queries: true},

		"SAVEPOINT Sp_1;":                     {Kind: Savepoint, Name: "sp_1"},
		`savepoint "A ""b"""`:                 {Kind: Savepoint, Name: `A "b"`},
		"release a":                           {Kind: Release, Name: "a"},
		"release savepoint":                   {Kind: Release, Name: "savepoint"},
		"rollback to É":                       {Kind: RollbackTo, Name: "É"},
		"ROLLBACK work TO /**/ SAVEPOINT a ;": {Kind: RollbackTo, Name: "a"},

		"begin":                          control("BEGIN"),
		"start transaction":              control("START"),
		";;\f/* /* */ */ -- x\rCommit":   control("COMMIT"),
		"end":                            control("END"),
		"abort":                          control("ABORT"),
		"rollback work":                  control("ROLLBACK"),
		"rollback and chain":             control("ROLLBACK"),
		"rollback prepared 'x'":          control("ROLLBACK"),
		"prepare transaction 'x'":        control("PREPARE TRANSACTION"),
		"select 1; savepoint a":          control("SAVEPOINT"),
		"rollback to a; select 1":        control("ROLLBACK"),
		`savepoint U&"a"`:                control("SAVEPOINT"),
		"release":                        control("RELEASE"),
		`select '\'; commit`:             control("COMMIT"),
		"select $1, a$b$; commit":        control("COMMIT"),
		"select begin atomic; commit":    control("COMMIT"),
		`select E'a' || '\'; commit --'`: control("COMMIT"),

		`select '; commit', "; commit", E'\'; commit', 'a''; commit'`:                     {},
		"select E'a'\n'\\'; commit'":                                                      {},
		"do $a$ begin select $$; commit; end $a$":                                         {},
		"create function f() returns int begin atomic select case when a then 1 end; end": {},
		"create or replace procedure p() begin atomic select 1; end; commit":              control("COMMIT"),
		"create procedure p() begin atomic end; end":                                      control("END"),
	} {
		assert.Equal(t, want, Classify(text), text)
	}
}

func TestClassifyDoesNotAllocate(t *testing.T) {
	assert.Zero(t, testing.AllocsPerRun(10, func() { Classify("-- name: Credit :exec\nUPDATE t SET a = 'x' WHERE id = $1;") }))
}

func TestNoTextHidesACommitThatPrecedesIt(t *testing.T) {
	pieces := rapid.SampledFrom([]string{
		"'", `"`, `\`, "E", "$", "a", "1", ";", " ", "\n", "--", "/*", "*/", "savepoint ", "rollback ", "to ", "create function ", "begin atomic ",
	})
	rapid.Check(t, func(t *rapid.T) {
		text := "select 1; commit;"
		for _, piece := range rapid.SliceOf(pieces).Draw(t, "pieces") {
			text += piece
		}
		assert.Equal(t, Control, Classify(text).Kind)
	})
}
