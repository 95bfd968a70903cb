//go:build unix

package peers

import (
	"bytes"
	"database/sql"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
)

func atEachLevel(t *testing.T, test func(*testing.T, *site, write)) {
	t.Parallel()
	for _, level := range []sql.IsolationLevel{sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable} {
		t.Run(level.String(), func(t *testing.T) {
			s := newSite(t, side)
			w := s.next(home, side)
			w.Isolation = level
			test(t, s, w)
		})
	}
}

// pauseAt stops a new replica at a step of a write. Its row has changed since the write took its snapshot.
func (s *site) pauseAt(at step.Step, w write) (c *child, id string) {
	s.t.Helper()
	c = spawn(s.t, s.deployment(victim), at)
	c.runIntoTrap(w)
	s.awaitHeartbeats(victim)
	c.pause()
	return c, s.idOf(victim)
}

func (c *child) wake() outcome {
	c.t.Helper()
	c.resume()
	c.release()
	return c.outcome()
}

func TestHeartbeatsDoNotDisturbADecision(t *testing.T) {
	atEachLevel(t, func(t *testing.T, s *site, w write) {
		c, _ := s.pauseAt(step.Prepared, w)
		require.Zero(t, c.wake())
		s.expect(w, true)
	})
}

// The survivor has yet to fence, so only the check of the incarnation is in the way.
func TestRevokedReplicaCannotDecide(t *testing.T) {
	atEachLevel(t, func(t *testing.T, s *site, w write) {
		c, id := s.pauseAt(step.Prepared, w)
		r, release := s.openTrapped(step.Revoked)
		result := c.wake()
		require.True(t, result.RolledBack && result.Conflict, "%+v", result)
		s.expect(w, false)

		release()
		require.NoError(t, r.close())
		s.expectHealing(c.write, home, side)
		require.NotEqual(t, id, s.idOf(victim))
	})
}

func TestPauseUntilAPeerHasFinished(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		at        step.Step
		in        []string
		dismissed bool
	}{
		"before the decision":                   {step.Prepared, []string{home, side}, false},
		"before the decision, and for long":     {step.Prepared, []string{home, side}, true},
		"before a decision on a new connection": {step.Prepared, []string{side, third}, false},
		"after the decision":                    {step.Decided, []string{home, side}, false},
		"after the decision, and for long":      {step.Decided, []string{side, third}, true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, side)
			w := s.next(c.in...)
			if c.in[0] != home {
				s.add(third, pgtest.Database(t))
				w.Cache = false
			}
			paused, id := s.pauseAt(c.at, w)
			r := s.openSurvivor()
			if s.awaitSettled(id); c.dismissed {
				s.awaitDismissed(id)
			}
			committed := c.at == step.Decided
			s.expect(w, committed)
			s.expectHealing(s.through(r), c.in...) // so the paused one holds no lock
			require.NoError(t, r.close())

			if result := paused.wake(); committed {
				require.Zero(t, result)
			} else {
				require.True(t, result.RolledBack, "%+v", result)
			}
			s.expectHealing(paused.write, c.in...)
		})
	}
}

// The decision has locked the replica's row, and then waits in a deferred trigger.
func TestPausedDecisionDoesNotBlockItsRevocation(t *testing.T) {
	s := newSite(t, side)
	s.exec(home, `create function stall() returns trigger language plpgsql as 'begin perform pg_sleep(3600); return null; end';
		create constraint trigger stall after update on item initially deferred for each row when (new.value = 1) execute function stall()`)
	c, w := spawn(t, s.deployment(victim), ""), s.next(home, side)
	c.begin(w)
	await(t, "the commit stalls", func() bool {
		return s.number(home, `select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'`) == 1
	})
	c.pause()
	id := s.idOf(victim)
	r := s.openSurvivor()
	s.awaitSettled(id)
	require.NoError(t, r.close())
	s.expect(w, false)
	require.True(t, c.wake().RolledBack)
	s.expectHealing(c.write, home, side)
}

// isDecision matches the batch that carries a commit record.
func isDecision(id string) func([]byte) bool {
	return func(message []byte) bool { return message[0] != 'Q' && bytes.Contains(message, []byte(id+"-")) }
}

func TestLostReplyWhoseRecordIsGone(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		action cutproxy.Action
		in     []string
		want   outcome
	}{
		"a branch shows the commit":   {cutproxy.CutAfter, []string{home, side}, outcome{}},
		"a branch shows the rollback": {cutproxy.CutBefore, []string{home, side}, outcome{RolledBack: true}},
		"nothing shows the commit":    {cutproxy.CutAfter, []string{home}, outcome{Unknown: true}},
		"nothing shows the rollback":  {cutproxy.CutBefore, []string{home}, outcome{Unknown: true}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, side)
			d, w := s.deployment(victim), s.next(c.in...)
			proxy := s.behindProxy(d, home)
			cut := s.open(d, nil)
			s.expectCached(cut)
			id := s.idOf(victim)
			trap := proxy.Arm(cutproxy.Rule{Action: c.action, Match: isDecision(id), OnFire: proxy.Refuse})
			results := make(chan outcome, 1)
			go func() { results <- cut.write(t.Context(), w) }()
			receive(t, trap.Fired())

			r := s.openSurvivor()
			s.awaitDismissed(id)
			require.NoError(t, r.close())
			proxy.Accept()
			result := receive(t, results)
			c.want.Error = result.Error
			require.Equal(t, c.want, result)
			s.expect(w, c.action == cutproxy.CutAfter)
			s.expectCached(cut)
			s.expectHealing(s.through(cut), home, side)
			report := cut.tm.Recovery().Report()
			require.Empty(t, report.Pending)
			require.Empty(t, report.Heuristics)
			require.Zero(t, s.rows(id))
		})
	}
}

// The usual commit is not checked, so its record can arrive after its owner's rows were deleted.
func TestRecordAfterDismissalIsCleanedUp(t *testing.T) {
	s := newSite(t)
	d := s.deployment(victim)
	d.Patience = time.Hour // it sends no heartbeat, and so never learns
	c := spawn(t, d, "")
	id := s.idOf(victim)
	s.exec(home, `update xacache_roster set due = now(), heartbeat = now() - interval '1 hour'`)
	r := s.openSurvivor()
	s.awaitDismissed(id)
	require.NoError(t, r.close())

	w := s.next(home)
	require.Zero(t, c.write(w))
	c.kill()
	require.Equal(t, 1, s.rows(id))
	s.openSurvivor()
	s.awaitDismissed(id)
	s.expect(w, true)
}

func TestDatabaseRestart(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, nil)
	s := &site{t: t, dsns: map[string]string{}, pools: map[string]*pgxpool.Pool{}}
	s.add(home, server.DSN("postgres"))
	s.add(side, pgtest.Database(t))
	w := s.next(home, side)
	c, id := s.pauseAt(step.Prepared, w)
	r, release := s.openTrapped(step.Revoked)

	require.NoError(t, server.Restart(t.Context(), pgserver.Immediate))
	s.pools[home].Reset()
	require.Zero(t, s.number(home, `select count(*) from xacache_roster where id = $1 and standing = 'admitted'`, id))
	release()
	s.awaitSettled(id)
	s.expect(w, false)
	s.expectHealing(s.through(r), home, side)
	require.NoError(t, r.close())
	require.True(t, c.wake().RolledBack)
	s.expectHealing(c.write, home, side)
}
