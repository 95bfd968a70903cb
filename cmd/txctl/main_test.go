package main

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/doctor"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
)

func TestBadUsageAndPasswords(t *testing.T) {
	t.Setenv("TXCTL_URL", "")
	other := httptest.NewServer(http.NotFoundHandler())
	defer other.Close()
	addr, empty := other.Listener.Addr().String(), t.TempDir()
	for command, want := range map[string]int{
		"version --json":                           exitOK,
		"completion bash":                          exitOK,
		"status":                                   exitUsage,
		"log":                                      exitUsage,
		"resolve 1 maybe --dir " + empty:           exitUsage,
		"list --state odd --dir " + empty:          exitUsage,
		"status --dir " + empty:                    exitFailed,
		"recover --dir " + empty:                   exitFailed,
		"status --url http://u:hunter2@" + addr:    exitFailed,
		"status --url u:hunter2@" + addr:           exitUsage,
		"doctor postgres://u:hunter2@" + addr:      exitUsage,
		"doctor --postgres postgres://u:hunter2%@": exitUsage,
		"doctor --postgres postgres://u:hunter2@" + addr + "/db?sslmode=require": exitFailed,
		"status --dir " + empty + " --postgres password=hunter2":                 exitUsage,
		"status --dir " + empty + " --mysql db=u:hunter2@tcp(":                   exitUsage,
	} {
		assert.NotContains(t, txctl(t, want, "", strings.Fields(command)...), "hunter2")
	}
	left, err := os.ReadDir(empty)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestAnActiveTransactionIsShownAndLeftAlone(t *testing.T) {
	s := newShop(t, postgres.Auto)
	require.NoError(t, s.tm.Run(t.Context(), func(ctx context.Context) error {
		require.NoError(t, s.values.Put(ctx, "item", 2))
		var listed []ops.Transaction
		require.NoError(t, json.Unmarshal([]byte(s.txctl(exitOK, "list", "--json")), &listed))
		require.Len(t, listed, 1)
		assert.Equal(t, []ops.Branch{{Resource: "cache", State: "working"}}, listed[0].Branches)
		assert.Contains(t, txctl(t, exitOK, "", "__complete", "show", "--url", s.url, ""), listed[0].ID)
		s.txctl(exitRefused, "resolve", listed[0].ID, "rollback", "--force")
		return nil
	}))
	assert.Equal(t, 2, s.cached("item"))
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, nil)
	dsn := server.DSN("postgres")
	pool := pgtest.Pool(t, dsn, 1)
	exec := func(sql string) {
		_, err := pool.Exec(t.Context(), sql)
		require.NoError(t, err)
	}
	txctl(t, exitOK, "", "doctor", "--postgres", dsn)
	var tables int
	require.NoError(t, pool.QueryRow(t.Context(), `select count(*) from pg_tables where schemaname = 'public'`).Scan(&tables))
	assert.Zero(t, tables)

	exec(`create role app login password 'hunter2'; revoke create on schema public from public`)
	app, err := url.Parse(dsn)
	require.NoError(t, err)
	app.User = url.UserPassword("app", "hunter2")
	assert.Contains(t, txctl(t, exitAttention, "", "doctor", "--postgres", app.String()), "may not create")

	exec(postgres.DDL(""))
	txctl(t, exitOK, "", "doctor", "--postgres", dsn)
	assert.Contains(t, txctl(t, exitAttention, "", "doctor", "--postgres", app.String()), "grant select, insert, update, delete")

	exec(`alter table xacache_commits set unlogged`)
	exec(`alter system set fsync = off`)
	require.NoError(t, server.Restart(t.Context(), pgserver.Fast))
	var report doctor.Report
	require.NoError(t, json.Unmarshal([]byte(txctl(t, exitAttention, "", "doctor", "--json", "--postgres", dsn)), &report))
	var failed []string
	for _, finding := range report.Findings {
		if finding.Level == doctor.Error {
			assert.NotEmpty(t, finding.Remedy)
			failed = append(failed, finding.Check)
		}
	}
	assert.Equal(t, []string{"fsync", "tables"}, failed)
}
