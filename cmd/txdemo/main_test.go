package main

import (
	"bytes"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) {
	if plan := os.Getenv(victimVariable); plan != "" {
		exit(runVictim(plan))
	}
	pgtest.Main(m)
}

func TestOnAThrowawayServer(t *testing.T) {
	pgtest.Database(t) // so that a missing server fails or skips, and does not pass as the embedded demo
	var out bytes.Buffer
	require.NoError(t, run(t.Context(), &out, ""))
	for _, line := range []string{
		"Using a throwaway PostgreSQL",
		"found no commit record",
		"found 1 commit record in the database",
		"found 1 prepared transaction with no decision",
		"found 1 decision in the log",
		"audit passed",
	} {
		assert.Contains(t, out.String(), line)
	}
	assert.Regexp(t, `xacache: +0 stale and 0 ahead`, out.String())
}

func TestOnAGivenStockServerLeavesNothing(t *testing.T) {
	dsn := pgtest.Start(t, nil).DSN("postgres")
	var out bytes.Buffer
	require.NoError(t, run(t.Context(), &out, dsn))
	assert.Contains(t, out.String(), "Using your PostgreSQL")
	assert.Contains(t, out.String(), "max_prepared_transactions = 0")

	var left int
	require.NoError(t, pgtest.Pool(t, dsn, 1).QueryRow(t.Context(), `select
		(select count(*) from pg_namespace where nspname like 'txdemo%') +
		(select count(*) from pg_tables where schemaname = 'public')`).Scan(&left))
	assert.Zero(t, left)
}

func TestOnTheEmbeddedDatabase(t *testing.T) {
	var out bytes.Buffer
	require.NoError(t, tour(t.Context(), &out, &site{address: address{Dir: t.TempDir()}}))
	assert.Contains(t, out.String(), "found 1 prepared transaction with no decision")
	assert.Contains(t, out.String(), "found 1 decision in the log")
	assert.Contains(t, out.String(), "audit passed")
}

func TestTheAuditCanFail(t *testing.T) {
	ctx := t.Context()
	b, err := openBank(ctx, address{Dir: t.TempDir()})
	require.NoError(t, err)
	defer func() { assert.NoError(t, b.close()) }()
	require.NoError(t, b.found(ctx))
	require.NoError(t, b.audit(ctx))

	require.NoError(t, b.balances.Put(ctx, 3, 1))
	assert.ErrorContains(t, b.audit(ctx), "account 3 has 1000 in the database and 1 in the cache")
}

func TestABadDSNNamesTheRemedyAndNotThePassword(t *testing.T) {
	server := pgtest.Start(t, nil)
	err := run(t.Context(), new(bytes.Buffer), "postgres://postgres:hunter2@"+server.Addr()+"/postgres")
	require.ErrorContains(t, err, "check the DSN")
	assert.NotContains(t, err.Error(), "hunter2")
}
