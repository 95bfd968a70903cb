package recovery_test

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
)

func TestBacklogOfRecordsIsTrimmedInBatchesThatOutliveAnOutage(t *testing.T) {
	const backlog, batch = 4500, 2000
	onSite(t, func(t *testing.T, s *site) {
		s.disk = vfs.NewMem() // one that can crash copies a file at each sync
		p := s.start(setup{})
		for i := range backlog { // the clock stands still, so no trim comes between
			require.NoError(t, p.write(i+1, s.orders))
		}
		p.at(step.TrimDeleted, func() { s.down.Store(s.orders, true) })
		awaitTrim()
		assert.Equal(t, backlog-batch, s.orders.Records(p.log.Node()))
		assert.ErrorContains(t, p.report().Err(), "2500 finished commit records have yet to be deleted")

		s.down.Delete(s.orders)
		awaitTrim()
		assert.Zero(t, s.orders.Records(p.log.Node()))
		require.NoError(t, p.report().Err())
		p.requireCached(backlog)
	})
}

func TestStartGetsThroughRecordsThatTakeLongerThanItsTimeout(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		s.start(setup{}).crashWriting(step.Decided, 7)
		s.readTime = 15 * time.Second
		p := s.start(setup{})
		require.ErrorContains(t, p.report().Err(), "not read in time")
		p.requireRecovery()
		p.requireCached(7)
	})
}
