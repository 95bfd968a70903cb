package sqlxa_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/xa/sqlxa"
)

func TestDDLCanBeSplitAtEverySemicolon(t *testing.T) {
	s := postgresSite(t)
	for statement := range strings.SplitSeq(sqlxa.Postgres.DDL(""), ";") {
		exec(t, t.Context(), s.witness, statement)
	}
	assert.EqualValues(t, 1, number(t, t.Context(), s.witness,
		`select count(*) from pg_attribute where attrelid = 'xacache_commits'::regclass and attname = 'data' and attstorage = 'e'`))
}
