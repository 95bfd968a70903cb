package recovery_test

import (
	"context"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/recovery"
	"github.com/xacache/xacache/xa"
)

func TestDecisionWaitsForAnAbsentResource(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, s *site, base setup) {
		s.start(base).crashWriting(step.Decided, 1)

		lacking := base
		lacking.without = []string{"stock"}
		for range 2 { // a close does not let the decision go either
			p := s.start(lacking)
			awaitTrim()
			report := p.report()
			require.Len(t, report.Pending, 1)
			assert.Equal(t, recovery.Commit, report.Pending[0].Decision)
			assert.Equal(t, []string{"stock"}, report.Pending[0].WaitingFor)
			assert.ErrorIs(t, report.Err(), settle.ErrAbsent)
			_, err := p.cached()
			assert.ErrorIs(t, err, xa.ErrInDoubt)
			p.stop()
		}

		p := s.start(base)
		assert.NoError(t, p.report().Err())
		assert.Equal(t, []int{1}, s.orders.History(row))
		assert.Equal(t, []int{1}, s.stock.History(row))
		p.requireCached(1)
	})
}

func TestNothingIsPresumedAbortedUntilTheDecidingDatabaseAnswers(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.start(setup{}).crashWriting(step.Decided, 1)
		s.down.Store(s.orders, true)
		p := s.start(setup{})
		time.Sleep(time.Minute)
		assert.Equal(t, []recovery.Pending{{
			ID: s.stock.Prepared()[0].GlobalID(), Decision: recovery.InDoubt, WaitingFor: []string{"orders"},
		}}, p.report().Pending)
		assert.ErrorIs(t, p.report().Err(), errDown)

		s.down.Clear()
		p.requireRecovery()
		assert.Equal(t, 1, s.stock.Value(row))
		p.requireCached(1)
	})
}

func TestRecoveryNeedsNoCacheManager(t *testing.T) {
	inBothProtocols(t, func(t *testing.T, s *site, base setup) {
		s.start(base).crashWriting(step.Decided, 1)
		bare := base
		bare.cache = noCache
		p := s.start(bare)
		require.NoError(t, p.report().Err())
		p.stop()
		assert.Zero(t, s.orders.Records(p.log.Node()))

		s.down.Store(s.orders, true) // so the entry can only come from the log
		s.start(base).requireCached(1)
	})
}

func TestNewLogOwnsNothing(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.start(setup{}).crashWriting(step.Decided, 1)
		prepared, oldDisk := s.stock.Prepared(), s.disk
		require.Len(t, prepared, 1)

		s.disk = vfs.NewCrashableMem()
		p := s.start(setup{})
		time.Sleep(time.Minute)
		assert.NoError(t, p.report().Err())
		assert.Equal(t, []recovery.Stranger{{Resource: "stock", Xid: prepared[0]}}, p.report().Strangers)
		p.stop()

		s.disk = oldDisk
		s.start(setup{}).requireCached(1)
		assert.Equal(t, 1, s.stock.Value(row))
	})
}

func TestCacheOnItsOwnLogStaysGuardedPastTheManagersClose(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{cache: ownLog})
		require.NoError(t, p.write(1, s.orders))
		p.at(step.Decided, func() { s.down.Store(s.stock, true) })
		require.NoError(t, p.write(2, s.orders, s.stock))
		require.NoError(t, p.tm.Close())

		_, err := p.cached()
		assert.ErrorIs(t, err, xa.ErrInDoubt, "the row has 2, and the disk 1")
		assert.Error(t, p.values.Put(t.Context(), row, 3), "recovery would overwrite it")

		s.down.Clear()
		p.openManager()
		p.requireCached(2)
	})
}

func TestRunAsVolatileDropsDurableEntriesEvenIfItNeverSettles(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{})
		require.NoError(t, p.write(1, s.orders)) // to be redone
		p.losePower()

		s.down.Store(s.stock, true)
		p = s.start(setup{cache: noLog})
		require.False(t, p.report().Settled)
		require.NoError(t, p.write(2, s.orders))
		p.losePower()

		s.down.Clear()
		p = s.start(setup{})
		p.requireCached(0)
		require.NoError(t, p.write(3, s.orders))
		p.stop()
		s.start(setup{}).requireCached(3)
	})
}

func TestRunAsVolatileDropsDurableEntriesEvenIfUnlisted(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{})
		require.NoError(t, p.write(1, s.orders))
		p.stop()
		p = s.start(setup{cache: noLog, without: []string{"cache"}})
		require.NoError(t, p.write(2, s.orders))
		p.losePower()
		s.start(setup{}).requireCached(0)
	})
}

func TestInterruptedPassDoesNotReportCompletion(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.start(setup{twoPhase: true}).crashWriting(step.Prepared, 1)
		p := s.start(setup{twoPhase: true})
		s.down.Store(s.stock, true)
		report, err := p.tm.Recovery().Pass(t.Context())
		require.NoError(t, err)
		require.ErrorIs(t, report.Err(), errDown)

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		for range 40 { // an ended context gets its turn every other time
			report, err := p.tm.Recovery().Pass(ended)
			require.ErrorIs(t, err, context.Canceled)
			require.ErrorIs(t, report.Err(), errDown)
		}
	})
}
