package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestEachRunCarriesOn(t *testing.T) {
	dsn, dir := pgtest.Database(t), t.TempDir()
	var out strings.Builder
	for _, enqueue := range []int{20, 0, 5} {
		require.NoError(t, run(t.Context(), &out, dsn, dir, enqueue))
	}
	assert.Equal(t, `rows: 20, receipts: 20, dead letters: 1
rows: 20, receipts: 20, dead letters: 1
rows: 25, receipts: 25, dead letters: 2
`, out.String())
}

func TestADatabaseIsRequired(t *testing.T) {
	assert.ErrorContains(t, run(t.Context(), t.Output(), "", t.TempDir(), 1), "set DATABASE_URL")
}
