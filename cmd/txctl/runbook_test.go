package main

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// Each test follows a procedure of docs/runbook.md.

func TestStuckBranch(t *testing.T) {
	s := newShop(t, postgres.Auto)
	id := s.interrupt(2, step.Decided, s.stock)
	s.txctl(exitAttention, "recover")
	assert.Regexp(t, `(?s)In doubt: +1.*Problem: +stock`, s.txctl(exitAttention, "status"))
	assert.Regexp(t, id+` +in-doubt +\S+s +commit +stock: prepared, orders: committed`, s.txctl(exitOK, "list"))
	assert.Contains(t, s.txctl(exitOK, "show", "xa:2019648360:"+id+":stock"), "as soon as it reaches stock")

	// The first waits for the branch, and the second for the first.
	waiters := make(chan error, 2)
	for range cap(waiters) {
		go func() {
			_, err := s.stock.pool.Exec(t.Context(), `update item set value = value`)
			waiters <- err
		}()
	}
	require.Eventually(t, func() bool {
		return s.stock.number(t, `select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`) == 2
	}, patience, 10*time.Millisecond)
	s.stock.turnOnFsync(t)
	assert.Regexp(t, id+` +`+s.log.Node()+` .* not here +\d+ \d+\n`, txctl(t, exitAttention, "", "doctor", "--postgres", s.stock.dsn))
	assert.Regexp(t, id+` .*s +here `, txctl(t, exitAttention, "", "doctor", "--postgres", s.orders.dsn))

	assert.Contains(t, s.txctl(exitRefused, "resolve", id, "rollback"), "add --force")
	s.stock.proxy.Accept()
	s.awaitRecovery()
	s.txctl(exitOK, "recover")
	require.NoError(t, <-waiters)
	require.NoError(t, <-waiters)
	s.expect(2, 2, 2)
	s.txctl(exitNotFound, "resolve", id, "commit")
}

func TestResourceThatIsGoneForGood(t *testing.T) {
	s := newShop(t, postgres.TwoPhase)
	id := s.interrupt(2, step.Decided, s.stock)
	assert.Contains(t, txctl(t, exitRefused, "n\n", "resolve", id, "commit", "--url", s.url), "Stop waiting for stock")
	require.ErrorIs(t, s.readError(), xa.ErrInDoubt)

	s.txctl(exitOK, "resolve", id, "commit")
	assert.Equal(t, absent, s.cached("item"))
	assert.Contains(t, s.show(id).Branches, ops.Branch{Resource: "stock", State: "outcome unknown"})
	s.txctl(exitOK, "forget", id)
	require.NoError(t, s.values.Put(t.Context(), "item", 1)) // as a load from stock could

	s.stop() // The decision is gone, so only the verdict keeps the branch from a presumed abort.
	s.stock.proxy.Accept()
	s.start()
	s.awaitRecovery()
	s.expect(2, 2, absent)
}

func TestDecidingDatabaseThatIsGone(t *testing.T) {
	for name, c := range map[string]struct {
		verdict string
		stock   int
		ending  string // of stock's branch, once orders is back
	}{
		"a right verdict": {"rollback", 1, "rolled back"},
		"a wrong verdict": {"commit", 2, "committed by an operator"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t, postgres.Auto)
			id := s.interrupt(2, step.Prepared, s.orders)
			assert.Equal(t, ops.Unknown, s.show(id).Decision)
			assert.Contains(t, s.txctl(exitOK, "resolve", id, c.verdict), "The decision is in orders")
			s.expect(1, c.stock, absent)

			s.orders.proxy.Accept()
			s.txctl(exitAttention, "recover")
			assert.Contains(t, s.show(id).Branches, ops.Branch{Resource: "stock", State: c.ending})
			s.txctl(exitOK, "forget", id)
			require.NoError(t, s.write(3))
			s.restart()
			s.awaitRecovery()
			s.txctl(exitOK, "status")
			s.expect(3, 3, 3)
		})
	}
}

func TestWritingOffADatabase(t *testing.T) {
	s := newShop(t, postgres.Auto)
	id := s.interrupt(2, step.Decided, s.orders, s.stock)
	s.stop()
	s.stock.proxy.Accept()
	s.start()
	assert.Equal(t, []string{"orders"}, s.show(id).WaitingFor)
	assert.Contains(t, s.txctl(exitRefused, "write-off", "orders"), "resolve each")
	s.txctl(exitOK, "resolve", id, "rollback")
	require.ErrorIs(t, s.readError(), xa.ErrInDoubt)
	s.txctl(exitOK, "write-off", "orders")
	s.expect(2, 1, absent)
	require.NoError(t, s.values.Put(t.Context(), "item", 7))

	s.stop() // It comes back after all, with the record that says commit.
	s.orders.proxy.Accept()
	s.start()
	s.awaitRecovery()
	shown := s.show(id)
	assert.Equal(t, [2]string{"heuristic", "commit"}, [2]string{string(shown.State), string(shown.Decision)})
	assert.Contains(t, shown.Branches, ops.Branch{Resource: "stock", State: "rolled back by an operator"})
	s.expect(2, 1, 7)
}

func TestForcingAStoppedService(t *testing.T) {
	for name, protocol := range map[string]postgres.Protocol{"a record": postgres.Auto, "a decision": postgres.TwoPhase} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t, protocol)
			require.NoError(t, s.values.Put(t.Context(), "other", 7))
			id := s.interrupt(2, step.Decided, s.stock)
			s.stop()
			assert.Contains(t, s.show(id).Branches, ops.Branch{Resource: "stock", State: "prepared"})
			s.txctl(exitRefused, "resolve", id, "rollback")
			s.txctl(exitOK, "resolve", id, "rollback", "--force", "--dry-run")
			if protocol == postgres.Auto {
				assert.Contains(t, txctl(t, exitRefused, "", "recover", "--dir", s.dir, "--postgres", "orders="+s.stock.dsn), "no trace")
			}
			require.Equal(t, 1, s.stock.prepared(t), "nothing so far has run recovery")

			s.txctl(exitOK, "resolve", id, "rollback", "--force")
			s.stock.proxy.Accept()
			s.start()
			s.awaitRecovery()
			s.expect(2, 1, absent)
			assert.Equal(t, 7, s.cached("other"))
			assert.Contains(t, s.show(id).Branches, ops.Branch{Resource: "stock", State: "rolled back by an operator"})
		})
	}
}

func TestHeuristicOutcome(t *testing.T) {
	s := newShop(t, postgres.TwoPhase)
	id := s.interrupt(2, step.Decided, s.stock)
	_, err := s.stock.pool.Exec(t.Context(), "rollback prepared 'xa:2019648360:"+id+":stock'")
	require.NoError(t, err)
	s.stock.proxy.Accept()
	s.txctl(exitAttention, "recover")
	assert.Regexp(t, id+` +heuristic .*stock: rolled back by an operator`, s.txctl(exitOK, "list", "--state", "heuristic"))
	s.expect(2, 1, absent)

	require.NoError(t, s.write(2))
	s.stop()
	txctl(t, exitRefused, "", "forget", id, "--dir", s.dir)
	txctl(t, exitOK, "", "forget", id, "--dir", s.dir, "--yes")
	s.start()
	s.txctl(exitOK, "status")
	s.expect(2, 2, 2)
}

func TestLostLogAndRetiringItsNode(t *testing.T) {
	s := newShop(t, postgres.Auto)
	node, id := s.log.Node(), s.interrupt(2, step.Decided, s.stock)
	s.stop()
	require.NoError(t, os.RemoveAll(s.dir))
	s.txctl(exitFailed, "recover")
	require.NoDirExists(t, s.dir)

	s.stock.proxy.Accept()
	s.start()
	require.NoError(t, s.values.Put(t.Context(), "item", 1)) // as a load from stock could
	assert.Equal(t, ops.Stranger, s.show(id).State)
	retire := []string{"retire", node, "--yes", "--postgres", "orders=" + s.orders.dsn}
	assert.Contains(t, txctl(t, exitRefused, "", retire...), "branches in stock")
	assert.Contains(t, s.txctl(exitRefused, "retire", node), "resolve it first")
	assert.Contains(t, s.txctl(exitRefused, "resolve", id, "rollback"), "the commit record in orders")
	s.txctl(exitOK, "resolve", id, "commit")
	s.expect(2, 2, absent)

	s.txctl(exitRefused, "retire", s.log.Node())
	txctl(t, exitOK, "", append(retire, "--postgres", "stock="+s.stock.dsn)...)
	assert.Zero(t, s.orders.number(t, `select count(*) from (select owner from xacache_commits union select owner from xacache_watermarks) o where owner = '`+node+`'`))
	require.NoError(t, s.write(3))
	s.txctl(exitOK, "status")
}

func TestRestoredLog(t *testing.T) {
	s := newShop(t, postgres.TwoPhase)
	backup := filepath.Join(t.TempDir(), "backup")
	s.txctl(exitOK, "log", "backup", backup)
	s.txctl(exitRefused, "log", "backup", backup)
	s.txctl(exitRefused, "accept-loss")
	s.restart() // so that the lost run has the number that the backup would take next
	id := s.interrupt(2, step.Decided, s.stock)
	s.stop()
	s.stock.proxy.Accept()

	s.dir = backup
	assert.Contains(t, s.txctl(exitOK, "log", "verify"), "restored from a backup")
	for range 2 {
		s.restart()
		assert.Contains(t, s.txctl(exitAttention, "recover"), "accept-loss")
		require.ErrorIs(t, s.readError(), logstore.ErrRestored)
		require.Equal(t, 1, s.stock.prepared(t))
	}
	assert.Contains(t, s.txctl(exitOK, "accept-loss", "--dry-run"), "Roll back transaction "+id)
	s.txctl(exitOK, "resolve", id, "commit")
	s.txctl(exitOK, "accept-loss")
	s.expect(2, 2, absent)
	require.NoError(t, s.write(3))
	s.restart()
	s.expect(3, 3, 3)
}

func TestLogBehindTheWatermark(t *testing.T) {
	s := newShop(t, postgres.Auto)
	s.stop()
	snapshot := filepath.Join(t.TempDir(), "snapshot") // made by other means, and so not marked
	require.NoError(t, os.CopyFS(snapshot, os.DirFS(s.dir)))
	for range 3 {
		s.restart()
		require.NoError(t, s.write(2))
	}
	s.restart()
	id := s.interrupt(3, step.Decided, s.stock)
	s.stop()
	s.stock.proxy.Accept()

	s.dir = snapshot
	s.start()
	require.ErrorIs(t, s.readError(), logstore.ErrRestored)
	out := s.txctl(exitOK, "accept-loss")
	assert.Contains(t, out, "Commit transaction "+id)
	assert.Contains(t, out, "Restart the service")
	require.Equal(t, 1, s.stock.prepared(t))
	s.restart()
	s.awaitRecovery()
	s.expect(3, 3, absent)

	watermark := s.orders.number(t, `select watermark from xacache_watermarks`)
	require.NoError(t, s.write(4))
	s.restart()
	assert.Greater(t, s.orders.number(t, `select watermark from xacache_watermarks`), watermark)
	s.txctl(exitOK, "status")
	s.expect(4, 4, 4)
}

func TestDamagedLog(t *testing.T) {
	s := newShop(t, postgres.Auto)
	backup := filepath.Join(t.TempDir(), "backup")
	s.txctl(exitOK, "log", "verify")
	assert.Contains(t, txctl(t, exitFailed, "", "status", "--dir", s.dir), "--url")
	s.stop()

	before := readAll(t, s.dir)
	for _, args := range [][]string{{"status"}, {"list"}, {"log", "verify"}, {"log", "backup", backup}} {
		s.txctl(exitOK, args...)
	}
	require.Equal(t, before, readAll(t, s.dir), "reading changed the log")

	tables, _ := filepath.Glob(filepath.Join(s.dir, "*.sst"))
	require.NotEmpty(t, tables)
	data := []byte(before[filepath.Base(tables[0])])
	data[10] ^= 1
	require.NoError(t, os.WriteFile(tables[0], data, 0o600))
	assert.Contains(t, s.txctl(exitFailed, "log", "verify"), "damaged")

	s.dir = backup
	s.txctl(exitAttention, "status")
	s.txctl(exitOK, "accept-loss", "--keep-entries")
	s.start()
	s.awaitRecovery()
	s.expect(1, 1, 1)
}

func readAll(t *testing.T, dir string) map[string]string {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := map[string]string{}
	for _, entry := range entries {
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		require.NoError(t, err)
		files[entry.Name()] = string(data)
	}
	return files
}

func TestRestoredDatabase(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, nil)
	s := newShopOn(t, postgres.Auto, server.DSN("postgres"))
	s.stop()
	backup, err := server.Backup(t.Context())
	require.NoError(t, err)
	s.start()
	require.NoError(t, s.write(2))
	s.stop()
	require.NoError(t, server.Restore(t.Context(), backup))
	s.orders.pool.Reset()

	s.start()
	s.awaitRecovery()
	require.ErrorIs(t, s.readError(), logstore.ErrLostCommits)
	assert.Contains(t, s.txctl(exitAttention, "status"), `database "orders" was restored`)
	s.txctl(exitOK, "accept-loss")
	s.expect(1, 2, absent)
	require.NoError(t, s.write(3))
	s.restart()
	s.txctl(exitOK, "status")
	s.expect(3, 3, 3)
}
