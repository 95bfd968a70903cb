//go:build unix

package peers

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/step"
)

func (s *site) retire(r *replica, id string) error {
	desk, _ := ops.Of(r.tm.Recovery())
	_, err := desk.Do(s.t.Context(), ops.Request{Action: ops.Retire, Target: id})
	return err
}

func TestReplicaWithADiskIsOnlyReported(t *testing.T) {
	s := newSite(t, side)
	d, w := s.deployment("disk"), s.next(home, side)
	d.Dir = t.TempDir()
	c := spawn(t, d, step.Decided)
	c.runIntoTrap(w)
	c.kill()
	id := s.idOf("disk")

	// A diskless replica that died later is gone altogether, so the survivor has had its chance.
	spawn(t, s.deployment(victim), "").kill()
	later := s.idOf(victim)
	r := s.openSurvivor()
	s.awaitDismissed(later)
	require.Equal(t, 1, s.prepared())
	require.Equal(t, 1, s.records(id))
	require.Equal(t, 3, s.rows(id))
	await(t, "its branch is reported", func() bool { return len(r.tm.Recovery().Report().Strangers) == 1 })
	require.ErrorContains(t, s.retire(r, id), "still prepared")

	c = spawn(t, d, step.Decided)
	s.expect(w, true)
	require.Equal(t, id, s.idOf("disk"))
	s.expectCached(r)

	c.runIntoTrap(s.next(home, side))
	c.kill()
	require.Equal(t, 1, s.held())
	var gid string
	require.NoError(t, s.pools[side].QueryRow(t.Context(), `select gid from pg_prepared_xacts where database = current_database()`).Scan(&gid))
	s.exec(side, "commit prepared '"+gid+"'")
	await(t, "an operator can retire it", func() bool { return s.retire(r, id) == nil })
	require.Zero(t, s.rows(id))
	s.expectCached(r)
}

func TestReplicaWithADiskSettlesAPeer(t *testing.T) {
	s := newSite(t, side)
	w := s.next(home, side)
	id := s.killAt(step.Decided, w)
	d := s.deployment(survivor)
	d.Dir = t.TempDir()
	r := s.open(d, nil)
	s.awaitDismissed(id)
	s.expect(w, true)
	require.NoError(t, r.close())

	// Nothing of the peer's has got into its log, where it would pass for a lost commit.
	r = s.open(d, nil)
	s.expectHealing(s.through(r), home, side)
	desk, _ := ops.Of(r.tm.Recovery())
	status, err := desk.Status(t.Context())
	require.NoError(t, err)
	require.Empty(t, status.Loss)
}

func TestLivePeersAreLeftAlone(t *testing.T) {
	s := newSite(t, side)
	r := s.openSurvivor()
	for name, dir := range map[string]string{"diskless": "", "disk": t.TempDir()} {
		s.inTurn(name, func(t *testing.T) {
			d, w := s.deployment(name), s.next(home, side)
			d.Dir, d.Patience = dir, time.Hour
			c := spawn(t, d, step.Prepared)
			c.runIntoTrap(w)
			for range 6 { // long enough for two sweeps
				s.awaitHeartbeats(survivor)
			}
			report, err := r.tm.Recovery().Pass(t.Context())
			require.NoError(t, err)
			require.Empty(t, report.Strangers)
			c.release()
			require.Zero(t, c.outcome())
			s.expect(w, true)
			require.ErrorContains(t, s.retire(r, s.idOf(name)), "is a live replica")
		})
	}
}
