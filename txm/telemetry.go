package txm

import (
	"context"
	"errors"
	"time"

	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/xa"
)

func (t *Transaction) trace() *telemetry.Trace { return t.traced.Load() }

// startTrace comes after the transaction has its id, and so after a timeout or Close can reach it.
func (t *Transaction) startTrace(ctx context.Context) {
	trace := t.manager.node.Telemetry.Begin(ctx, t.ID())
	t.mu.Lock()
	over := t.over
	if !over {
		t.traced.Store(trace)
	}
	t.mu.Unlock()
	if over {
		trace.End(ctx, telemetry.RolledBack)
	}
}

// endTrace comes after over is set.
func (t *Transaction) endTrace(status Status, cause error) {
	trace := t.trace()
	if trace == nil {
		return
	}
	trace.Failed(cause)
	t.mu.Lock()
	trace.Failed(t.interrupted)
	trace.Failed(t.doom)
	t.mu.Unlock()
	outcome := telemetry.Unknown
	switch {
	case errors.Is(cause, xa.ErrHeuristic):
		outcome = telemetry.Heuristic
	case status == StatusCommitted:
		outcome = telemetry.Committed
	case status == StatusRolledBack:
		outcome = telemetry.RolledBack
	}
	trace.End(t.parent, outcome)
}

func (c *commit) protocol() telemetry.Protocol {
	switch {
	case c.Last != nil:
		return telemetry.LastResource
	case c.Logged:
		return telemetry.TwoPhase
	}
	return telemetry.OnePhase
}

// observe starts the metrics that belong to no one transaction.
func (m *Manager) observe() (stop func() error, err error) {
	recorder := m.node.Telemetry
	stopGauges, err := recorder.Observe(m.gauges)
	if err != nil || m.node.Store == nil {
		return stopGauges, err
	}
	stopSyncs := m.node.Store.Disk().ObserveSyncs(recorder.Synced)
	return func() error {
		stopSyncs()
		return stopGauges()
	}, nil
}

func (m *Manager) gauges() telemetry.Gauges {
	report := m.recoverer.Report()
	gauges := telemetry.Gauges{Active: m.live.len(), InDoubt: len(report.Pending), Heuristic: len(report.Heuristics)}
	for _, pending := range report.Pending {
		since := pending.Since
		if since.IsZero() {
			since = m.live.epoch // it is from an earlier run, so at least this old
		}
		gauges.OldestInDoubt = max(gauges.OldestInDoubt, time.Since(since))
	}
	return gauges
}
