package main

import (
	"context"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa/postgres"
)

func TestDoctorFindsWhatKeepsALoginFromFencing(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Start(t, map[string]string{"max_prepared_transactions": "5"}).DSN("postgres")
	admin := pgtest.Pool(t, dsn, 1)
	exec := func(sql string) {
		_, err := admin.Exec(t.Context(), sql)
		require.NoError(t, err)
	}
	as := func(login string) string {
		u, err := url.Parse(dsn)
		require.NoError(t, err)
		u.User = url.UserPassword(login, "secret")
		return u.String()
	}
	doctor := func(exit int) string { return txctl(t, exit, "", "doctor", "--postgres", as("blue")) }
	exec(postgres.DDL("") + `create role app; grant all on xacache_commits, xacache_watermarks to app;
		create role blue login password 'secret' in role app; alter role blue set role = app;
		create role green login password 'secret' in role app;
		insert into xacache_watermarks values ('0000002a00000001', 0, false, now());
		alter role blue set datestyle = 'German'; alter role blue set bytea_output = 'escape'; alter role blue set quote_all_identifiers = on`)
	report := doctor(exitOK)
	assert.Contains(t, report, "login blue acts as role app, and can fence")
	assert.Contains(t, report, "login blue cannot fence the sessions of login green")

	tx, err := pgtest.Pool(t, as("green"), 1).Begin(t.Context())
	require.NoError(t, err)
	defer tx.Rollback(context.Background())
	_, err = tx.Exec(t.Context(), "select pg_advisory_xact_lock_shared(42, 1)")
	require.NoError(t, err)
	assert.Contains(t, doctor(exitAttention), "grant pg_signal_backend to blue")
	exec("grant pg_signal_backend to blue")
	assert.NotContains(t, doctor(exitOK), "green")

	gid := txid.ID{Node: 0x2a00000001, Run: 1}.Branch("postgres").String()
	exec(`insert into xacache_commits values ('0000002a00000001', 1, '\xff' || '0000002a00000001-1-0'::bytea)`)
	_, err = tx.Exec(t.Context(), "prepare transaction '"+gid+"'")
	require.NoError(t, err)
	assert.Contains(t, txctl(t, exitOK, "", "doctor", "--older-than", "1h", "--postgres", as("blue")), "grant green to blue")
	exec("rollback prepared '" + gid + "'")

	// The group may call the function, and may end none of the login's sessions.
	exec("revoke execute on function pg_terminate_backend from public; grant execute on function pg_terminate_backend to app; alter role blue noinherit;" +
		"revoke app from blue; grant app to blue")
	assert.Contains(t, doctor(exitAttention), "login blue cannot fence its own sessions")

	exec("alter function pg_catalog.pg_xact_status rename to gone")
	assert.Contains(t, doctor(exitAttention), "lacks PostgreSQL's transaction ids")
}
