//go:build unix

package peers

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/step"
)

// The network loses a replica's connections in mid-commit. A peer settles it meanwhile, and when the network
// is back the replica must report the same outcome, and go on.
func TestReplicaBehindABlackHole(t *testing.T) {
	t.Parallel()
	for _, at := range []step.Step{step.Guarded, step.Prepared, step.Decided} {
		t.Run(string(at), func(t *testing.T) {
			s := newSite(t, side)
			d := s.deployment(victim)
			proxies := []*cutproxy.Proxy{s.behindProxy(d, home), s.behindProxy(d, side)}
			trap := newTrap(at)
			cutOff := s.open(d, trap.hook)
			t.Cleanup(trap.release)
			w, done := s.next(home, side), make(chan outcome, 1)
			go func() { done <- cutOff.write(t.Context(), w) }()
			receive(t, trap.caught)
			id := s.idOf(victim)
			for _, proxy := range proxies {
				proxy.BlackHole()
			}
			trap.release()

			r := s.openSurvivor()
			s.awaitSettled(id)
			committed := at == step.Decided
			s.expect(w, committed)
			s.expectHealing(s.through(r), home, side) // so the lost sessions hold no lock
			require.NoError(t, r.close())

			for _, proxy := range proxies {
				proxy.Forget()
				proxy.Accept()
			}
			if result := receive(t, done); committed {
				require.Zero(t, result)
			} else {
				require.True(t, result.RolledBack, "%+v", result)
			}
			s.expectHealing(s.through(cutOff), home, side)
			s.expectCached(cutOff)
		})
	}
}
