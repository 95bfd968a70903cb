package sqltext

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOnlyReads(t *testing.T) {
	for text, want := range map[string]bool{
		"select 1":                                      true,
		"/* update */ (SELECT 'insert');":               true,
		"with a as (select 1) select * from a":          true,
		"with a as (delete from t) select 1":            false,
		"select * from t for update":                    false,
		"select * into copy from t":                     false,
		"select 1; call pay()":                          false,
		"call pay()":                                    false,
		"update account set balance = 1 returning true": false,
	} {
		assert.Equal(t, want, OnlyReads(text), text)
		assert.Equal(t, want, OnlyReadsMySQL(text), text)
	}
}

func TestKeepsSessionMySQL(t *testing.T) {
	for text, want := range map[string]bool{
		"select 1":                        true,
		"INSERT into t values ('; use');": true,
		"use other":                       false,
		"/*!40101 set names latin1 */":    false,
		"select 1; use other":             false,
		"execute immediate @text":         false,
	} {
		assert.Equal(t, want, KeepsSessionMySQL(text), text)
	}
}
