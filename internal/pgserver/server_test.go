package pgserver

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/throwaway"
)

// requirePrograms is pgtest's rule for a missing server; that package imports this one.
func requirePrograms(t *testing.T) {
	t.Helper()
	for _, find := range []func() (string, error){findPostgres, findBouncer} {
		_, err := find()
		if err != nil && os.Getenv("CI") != "true" {
			t.Skip(err)
		}
		require.NoError(t, err)
	}
}

func start(t *testing.T, settings map[string]string) *Server {
	t.Helper()
	requirePrograms(t)
	server, err := Start(t.Context(), Options{Settings: settings})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, server.Close()) })
	return server
}

// query returns the first column of the first row of the last statement in sql.
func query(t *testing.T, dsn, sql string) string {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), dsn)
	require.NoError(t, err)
	defer conn.Close(t.Context())
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	require.NoError(t, err)
	return string(results[len(results)-1].Rows[0][0])
}

func TestServer(t *testing.T) {
	// Under root, the server's account cannot enter this directory.
	t.Setenv("TMPDIR", t.TempDir())
	server := start(t, map[string]string{"xacache.note": `it's a \ # note`})
	dsn := server.DSN("postgres")

	t.Run("settings are stock unless given", func(t *testing.T) {
		assert.Equal(t, `it's a \ # note`, query(t, dsn, "show xacache.note"))
		assert.Equal(t, "0", query(t, dsn, "show max_prepared_transactions"))
		assert.Equal(t, "on", query(t, dsn, "show fsync"))
	})

	t.Run("only loopback with the password gets in", func(t *testing.T) {
		assert.Equal(t, "127.0.0.1", query(t, dsn, "show listen_addresses"))
		assert.Empty(t, query(t, dsn, "show unix_socket_directories"))
		bouncer, err := StartBouncer(t.Context(), server, BouncerOptions{})
		require.NoError(t, err)
		for _, dsn := range []string{dsn, bouncer.DSN("postgres")} {
			assert.Equal(t, "1", query(t, dsn, "select 1"))
			_, err := pgx.Connect(t.Context(), strings.Replace(dsn, server.password, "wrong", 1))
			assert.ErrorContains(t, err, "authentication failed")
		}
		require.NoError(t, bouncer.Close())
		assert.NoDirExists(t, bouncer.home.Dir)
	})

	t.Run("only an immediate stop needs recovery", func(t *testing.T) {
		const recovery = "automatic recovery in progress"
		require.NoError(t, server.Restart(t.Context(), Fast))
		assert.NotContains(t, server.Log(), recovery)

		query(t, dsn, "create table kept as select 42 as n; select 1")
		require.NoError(t, server.Stop(Immediate))
		require.NoError(t, server.Stop(Immediate))
		require.Error(t, server.ping(t.Context()))
		require.NoError(t, server.Start(t.Context()))
		require.NoError(t, server.Start(t.Context()))
		assert.Contains(t, server.Log(), recovery)
		assert.Equal(t, "42", query(t, dsn, "select n from kept"))
	})

	t.Run("a restart reports a port that was taken", func(t *testing.T) {
		require.NoError(t, server.Stop(Fast))
		squatter, err := net.Listen("tcp", server.Addr())
		require.NoError(t, err)
		assert.ErrorIs(t, server.Start(t.Context()), throwaway.ErrPortTaken)
		require.NoError(t, squatter.Close())
		require.NoError(t, server.Start(t.Context()))
	})

	t.Run("a restore loses later commits", func(t *testing.T) {
		query(t, dsn, "create table balance as select 1 as n; select 1")
		backup, err := server.Backup(t.Context())
		require.NoError(t, err)
		require.Error(t, server.Restore(t.Context(), Backup{}))
		for range 2 {
			assert.Equal(t, "2", query(t, dsn, "update balance set n = n + 1 returning n"))
			require.NoError(t, server.Restore(t.Context(), backup))
			assert.Equal(t, "1", query(t, dsn, "select n from balance"))
		}
	})

	t.Run("Close leaves nothing", func(t *testing.T) {
		require.NoError(t, server.Close())
		assert.NoDirExists(t, server.home.Dir)
		assert.Error(t, server.ping(t.Context()))
		assert.ErrorIs(t, server.Start(t.Context()), errClosed)
	})
}

func TestFailedStartSaysWhyAndLeavesNothing(t *testing.T) {
	requirePrograms(t)
	parent, err := os.MkdirTemp("/tmp", "xacache-test-")
	if err != nil {
		parent = t.TempDir() // Windows
	}
	defer os.RemoveAll(parent)
	require.NoError(t, os.Chmod(parent, 0o755))
	t.Setenv("TMPDIR", parent)

	_, err = Start(t.Context(), Options{Settings: map[string]string{"no_such_setting": "1"}})
	assert.ErrorContains(t, err, `unrecognized configuration parameter "no_such_setting"`)

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = Start(cancelled, Options{})
	assert.ErrorIs(t, err, context.Canceled)

	left, err := os.ReadDir(parent)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func searchOnly(t *testing.T, patterns ...string) {
	t.Helper()
	t.Setenv("PATH", "")
	usual := installDirs
	installDirs = patterns
	t.Cleanup(func() { installDirs = usual })
}

func TestMissingProgramsNameTheirPackages(t *testing.T) {
	searchOnly(t)
	_, err := Start(t.Context(), Options{})
	assert.ErrorIs(t, err, ErrNotInstalled)
	assert.ErrorContains(t, err, "postgresql package")
	_, err = StartBouncer(t.Context(), &Server{}, BouncerOptions{})
	assert.ErrorIs(t, err, ErrNotInstalled)
	assert.ErrorContains(t, err, "pgbouncer package")
}

func TestNewestCompleteInstallationWins(t *testing.T) {
	root := t.TempDir()
	complete := []string{"initdb", "postgres", "pg_ctl"}
	for version, programs := range map[string][]string{"9.6": complete, "15": complete, "17": {"initdb", "pg_ctl"}} {
		dir := filepath.Join(root, version, "bin")
		require.NoError(t, os.MkdirAll(dir, 0o755))
		for _, program := range programs {
			require.NoError(t, os.WriteFile(filepath.Join(dir, program), nil, 0o755))
		}
	}
	searchOnly(t, filepath.Join(root, "*", "bin"))
	dir, err := findPostgres()
	require.NoError(t, err)
	assert.Equal(t, filepath.Join(root, "15", "bin"), dir)
}
