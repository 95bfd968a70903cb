package main

import (
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/wal"
)

func TestResolvingAStrangerInMariaDB(t *testing.T) {
	t.Parallel()
	const id = "00000000000000ab-1-1"
	config, dir := mariatest.DatabaseOn(t, mariatest.Start(t)), t.TempDir()
	log, err := wal.Open(dir, wal.Options{})
	require.NoError(t, err)
	require.NoError(t, log.Close())

	dead, xid := sql.OpenDB(mariatest.Connector(t, config)), fmt.Sprintf("'%s', 'stock', %d", id, txid.Format)
	dead.SetMaxOpenConns(1)
	for _, statement := range []string{"create table item (value int)", "xa start " + xid, "insert into item values (1)", "xa end " + xid, "xa prepare " + xid} {
		_, err := dead.ExecContext(t.Context(), statement)
		require.NoError(t, err)
	}
	require.NoError(t, dead.Close())
	db := sql.OpenDB(mariatest.Connector(t, config))
	defer db.Close()
	count := func(query string) (n int) {
		assert.NoError(t, db.QueryRowContext(t.Context(), query).Scan(&n))
		return n
	}
	require.Eventually(t, func() bool { // the branch is its session's until that has gone
		return count("select count(*) from information_schema.processlist where db = database()") == 1
	}, patience, 10*time.Millisecond)

	flags := []string{"--dir", dir, "--mysql", "stock=" + config.FormatDSN()}
	assert.Regexp(t, id+" +stranger", txctl(t, exitOK, "", append([]string{"list"}, flags...)...))
	txctl(t, exitOK, "y\n", append([]string{"resolve", id, "commit"}, flags...)...)
	assert.Equal(t, 1, count("select count(*) from item"))
}
