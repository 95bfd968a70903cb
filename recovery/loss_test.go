package recovery_test

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa"
)

func (p *process) requireDistrust(database string) {
	p.t.Helper()
	_, err := p.cached()
	require.ErrorIs(p.t, err, logstore.ErrLostCommits)
	require.ErrorContains(p.t, err, database)
}

func TestRestoredDatabaseIsNoticedAtTheNextStart(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, s *site, base setup) {
		p := s.start(base)
		require.NoError(t, p.write(1, s.orders))
		restore := s.orders.Backup()
		require.NoError(t, p.write(2, s.orders))
		p.stop()
		restore()

		for range 2 {
			p = s.start(base)
			p.requireDistrust("orders")
			p.stop()
		}
		base.dropLost = true
		p = s.start(base)
		p.requireCached(0)
		require.NoError(t, p.write(3, s.orders))
		p.stop()
		s.start(base).requireCached(3)
	})
}

func TestRestoredDatabaseIsNoticedWhileRunning(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, s *site, base setup) {
		p := s.start(base)
		restore := s.orders.Backup()
		require.NoError(t, p.write(1, s.orders))
		restore()
		awaitTrim()
		p.requireDistrust("orders")
	})
}

func TestDatabaseRestoredToBetweenPrepareAndCommit(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, s *site, base setup) {
		p := s.start(base)
		var restore func()
		p.at(step.Prepared, func() { restore = s.stock.Backup() })
		require.NoError(t, p.write(1, s.orders, s.stock))
		awaitTrim()
		require.NoError(t, p.values.Put(t.Context(), "another", 1)) // its sync takes the decision out of the log
		p.losePower()
		restore()

		p = s.start(base)
		p.requireDistrust("stock")
		p.requireRecovery()
		assert.Empty(t, s.stock.Prepared())
	})
}

func TestLogThatFailsDuringATrimCausesNoFalseAlarm(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{})
		p.at(step.TrimDeleted, func() { _ = p.log.Close() })
		require.NoError(t, p.write(1, s.orders))
		awaitTrim()
		require.Error(t, p.log.Err())
		p.losePower()
		s.start(setup{}).requireCached(1)
	})
}

func TestLogBehindTheDatabaseDecidesNothing(t *testing.T) {
	for name, trimmed := range map[string]bool{"behind the watermark": true, "behind a record": false} {
		t.Run(name, func(t *testing.T) {
			onSite(t, func(t *testing.T, s *site) {
				p := s.start(setup{})
				require.NoError(t, p.write(1, s.orders))
				p.stop()
				backup := s.disk.CrashClone(vfs.CrashCloneCfg{})
				s.start(setup{}).stop()

				p = s.start(setup{})
				require.NoError(t, p.write(2, s.orders))
				if trimmed {
					awaitTrim()
				}
				p.crashWriting(step.Decided, 3)
				current := s.disk

				s.disk = backup
				for range 3 { // until its run number has passed that of the prepared branch
					p = s.start(setup{})
					assert.ErrorContains(t, p.report().Err(), "the log was restored from a backup")
					_, err := p.cached()
					require.ErrorIs(t, err, logstore.ErrRestored)
					require.ErrorContains(t, err, "orders")
					p.stop()
				}
				p = s.start(setup{cache: noLog})
				err := p.write(4, s.orders)
				assert.ErrorIs(t, err, xa.ErrRolledBack)
				assert.ErrorContains(t, err, "put the current log back")
				time.Sleep(time.Minute)
				p.stop()

				s.disk = current
				s.start(setup{}).requireCached(3)
				assert.Equal(t, 3, s.stock.Value(row))
			})
		})
	}
}
