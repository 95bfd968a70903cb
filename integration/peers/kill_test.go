//go:build unix

package peers

import (
	"bytes"
	"context"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa/postgres"
)

// killAt kills a new replica at a step of a write, and returns its id.
func (s *site) killAt(at step.Step, w write) (id string) {
	s.t.Helper()
	c := spawn(s.t, s.deployment(victim), at)
	c.runIntoTrap(w)
	c.kill()
	return s.idOf(victim)
}

func TestKillAtEachStep(t *testing.T) {
	t.Parallel()
	steps := []struct {
		step.Step
		prepared, committed bool
	}{
		{step.Guarded, false, false}, {step.BranchPrepared, true, false}, {step.Prepared, true, false},
		{step.Decided, true, true}, {step.BranchCommitted, false, true}, {step.Applied, false, true},
	}
	for name, shape := range map[string]struct {
		protocol postgres.Protocol
		in       []string
		bouncer  bool
	}{
		"auto":         {postgres.Auto, []string{home, side}, false},
		"two-phase":    {postgres.TwoPhase, []string{home, side}, false},
		"without-home": {postgres.Auto, []string{side, third}, false},
		"pgbouncer":    {postgres.Auto, []string{home, side}, true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, side)
			if s.protocol = shape.protocol; shape.in[0] != home {
				s.add(third, pgtest.Database(t))
			}
			if shape.bouncer {
				s.dsns[home], s.dsns[side] = pgtest.Bouncer(t, s.dsns[home], 4), pgtest.Bouncer(t, s.dsns[side], 4)
			}
			for _, at := range steps {
				s.inTurn(string(at.Step), func(t *testing.T) {
					w := s.next(shape.in...)
					w.Cache = shape.in[0] == home
					id := s.killAt(at.Step, w)
					if at.prepared {
						require.Positive(t, s.prepared())
					}
					r := s.openSurvivor()
					s.awaitSettled(id)
					s.expect(w, at.committed)
					s.expectCached(r)
					s.expectHealing(s.through(r), shape.in...)
					require.Empty(t, r.tm.Recovery().Report().Heuristics)
				})
			}
			r := s.openSurvivor()
			await(t, "only the survivor is left", func() bool { return s.number(home, `select count(*) from xacache_roster`) == 1 })
			require.NoError(t, r.close())
			require.Zero(t, s.number(home, `select (select count(*) from xacache_roster) + (select count(*) from xacache_commits) +
				(select count(*) from xacache_watermarks)`))
		})
	}
}

func TestSurvivorIsKilledWhileItSettles(t *testing.T) {
	s := newSite(t, side, third)
	for _, c := range []struct{ victimAt, survivorAt step.Step }{
		{step.Decided, step.Revoked}, {step.Decided, step.Fenced}, {step.Decided, step.RecordsRead},
		{step.Decided, step.BranchCommitted}, {step.Prepared, step.BranchRolledBack},
	} {
		s.inTurn(string(c.survivorAt), func(t *testing.T) {
			w := s.next(home, side, third)
			id := s.killAt(c.victimAt, w)
			first := spawn(t, s.deployment("first"), c.survivorAt)
			require.True(t, first.next().Caught)
			first.kill()
			firstID := s.idOf("first")

			r := s.openSurvivor()
			s.awaitSettled(id)
			s.expect(w, c.victimAt == step.Decided)
			require.Empty(t, r.tm.Recovery().Report().Heuristics)
			s.awaitSettled(firstID) // or the next case's trap would catch its revocation
		})
	}
}

// The slow survivor goes on after the other has finished, and has deleted the records.
func TestTwoSurvivorsRace(t *testing.T) {
	t.Parallel()
	for _, at := range []step.Step{step.Fenced, step.RecordsRead} {
		t.Run(string(at), func(t *testing.T) {
			s := newSite(t, side)
			w := s.next(home, side)
			id := s.killAt(step.Decided, w)
			slow, release := s.openTrapped(at)
			fast := s.openSurvivor()
			s.awaitDismissed(id)
			require.NoError(t, fast.close())
			require.Equal(t, 1, fast.tm.Recovery().Report().Committed)

			release()
			c := spawn(t, s.deployment("next"), "")
			c.kill()
			s.awaitSettled(s.idOf("next")) // which the slow one gets to only afterwards
			s.expect(w, true)
			require.Zero(t, s.rows(id))
			require.Empty(t, slow.tm.Recovery().Report().Heuristics)
		})
	}
}

func TestPrepareThatWouldLandLate(t *testing.T) {
	s := newSite(t, side)
	d, w := s.deployment(victim), s.next(home, side)
	proxy := s.behindProxy(d, side)
	c := spawn(t, d, "")
	// The outage keeps the victim from fencing its own session.
	held := proxy.Arm(cutproxy.Rule{Action: cutproxy.Hold, Match: cutproxy.Contains("prepare transaction"), OnFire: proxy.Refuse})
	c.begin(w)
	receive(t, held.Fired())
	c.kill()

	id, r := s.idOf(victim), s.openSurvivor()
	s.awaitSettled(id)
	require.NoError(t, r.close())
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	reply, _ := held.Deliver(ctx) // the session should be gone
	require.False(t, bytes.Contains(reply, []byte("PREPARE TRANSACTION")))
	s.expect(w, false)
}

// A replica that cannot hear of its revocation still prepares. Only its own cluster may end that branch.
func TestPrepareAfterDismissal(t *testing.T) {
	s := newSite(t, side, third)
	d, w := s.deployment(victim), s.next(side, third)
	proxy := s.behindProxy(d, home)
	c := spawn(t, d, step.Prepared)
	id := s.idOf(victim)
	proxy.Refuse()
	r := s.openSurvivor()
	s.awaitDismissed(id)
	require.NoError(t, r.close())
	w.Cache = false
	c.runIntoTrap(w)
	c.kill()

	elsewhere := &site{t: t, dsns: s.deployment("").DSNs, pools: map[string]*pgxpool.Pool{}}
	elsewhere.add(home, pgtest.Database(t))
	stranger := elsewhere.openSurvivor()
	spawn(t, elsewhere.deployment(victim), "").kill()
	elsewhere.awaitDismissed(elsewhere.idOf(victim)) // by when it has swept more than once
	require.Len(t, stranger.tm.Recovery().Report().Strangers, 2)
	require.Equal(t, 2, s.prepared())

	s.openSurvivor()
	await(t, "the branches are rolled back", func() bool { return s.prepared() == 0 })
	s.expect(w, false)
}
