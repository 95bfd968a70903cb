package recovery_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/recovery"
	"github.com/xacache/xacache/xa"
)

func TestConditionCountsAgainstReadinessUntilItEnds(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{})
		p.requireRecovery()
		tasks, began := &p.databases[s.orders].Health, time.Now()
		tasks.Record("sweeping", errors.New("an earlier cause"))
		time.Sleep(time.Minute)
		tasks.Record("sweeping", errDown)

		report := p.report()
		assert.Equal(t, []recovery.Condition{{Resource: "orders", Task: "sweeping", Since: began, Err: errDown}}, report.Conditions)
		assert.EqualError(t, report.Err(), `recovery is complete; resource "orders": sweeping: the server is unreachable`)
		assert.ErrorIs(t, report.Err(), errDown)
		assert.ErrorIs(t, report.Err(), xa.ErrInDoubt)

		cured := time.Now().Add(1100 * time.Millisecond)
		time.AfterFunc(time.Until(cured), func() { tasks.Record("sweeping", nil) })
		p.requireRecovery()
		assert.WithinRange(t, time.Now(), cured, cured.Add(100*time.Millisecond))
		assert.Empty(t, p.report().Conditions)
	})
}

func TestConditionThatNeedsAnOperatorLeavesTheServiceReady(t *testing.T) {
	onSite(t, func(t *testing.T, s *site) {
		p := s.start(setup{})
		p.requireRecovery()
		p.databases[s.stock].Health.Record("sweeping", health.NeedsOperator(errors.New("permission denied")))

		report := p.report()
		require.Len(t, report.Conditions, 1)
		assert.True(t, report.Conditions[0].NeedsOperator)
		assert.NoError(t, report.Err())
	})
}
