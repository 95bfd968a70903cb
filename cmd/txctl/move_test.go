package main

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// moveOrders stops the shop, and takes a dump of its orders to a new server that has used fewer transaction ids.
func (s *shop) moveOrders() {
	t := s.t
	s.stop()
	dsn := pgtest.Start(t, map[string]string{"max_prepared_transactions": "2", "fsync": "off"}).DSN("postgres")
	var programs string
	require.NoError(t, s.orders.pool.QueryRow(t.Context(), `select setting from pg_config where name = 'BINDIR'`).Scan(&programs))
	dump, err := exec.CommandContext(t.Context(), filepath.Join(programs, "pg_dump"), "--format=custom", s.orders.dsn).Output()
	require.NoError(t, err)
	restore := exec.CommandContext(t.Context(), filepath.Join(programs, "pg_restore"), "--dbname", dsn)
	restore.Stdin = bytes.NewReader(dump)
	output, err := restore.CombinedOutput()
	require.NoError(t, err, "%s", output)
	s.orders = &database{name: s.orders.name, dsn: dsn, viaProxy: dsn, pool: pgtest.Pool(t, dsn, 4)}
}

func TestMovedDatabase(t *testing.T) {
	moved := func(t *testing.T, protocol postgres.Protocol) *shop {
		s := newShop(t, protocol)
		_, err := s.orders.pool.Exec(t.Context(), `do $$ begin for i in 1..100 loop perform pg_current_xact_id(); commit; end loop; end $$`)
		require.NoError(t, err)
		require.NoError(t, s.write(2))
		s.moveOrders()
		s.start()
		return s
	}
	goesOn := func(s *shop) {
		s.awaitRecovery()
		s.txctl(exitOK, "status")
		s.expect(2, 2, 2)
		require.NoError(s.t, s.write(3))
		s.restart()
		s.expect(3, 3, 3)
	}
	t.Run("with commit records, which show that nothing was lost", func(t *testing.T) { goesOn(moved(t, postgres.Auto)) })
	t.Run("without, so that an operator must say so", func(t *testing.T) {
		s := moved(t, postgres.TwoPhase)
		require.ErrorIs(t, s.readError(), xa.ErrInDoubt)
		assert.Contains(t, s.txctl(exitAttention, "status"), "accept-loss")
		s.txctl(exitOK, "accept-loss", "--keep-entries")
		goesOn(s)
	})
}
