package recovery_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/step"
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
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{})
		restore := s.orders.Backup()
		require.NoError(t, p.write(1, s.orders))
		restore()
		awaitTrim()
		p.requireDistrust("orders")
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
