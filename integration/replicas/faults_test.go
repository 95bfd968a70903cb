//go:build unix

package replicas

import (
	"slices"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/step"
)

// nobody is the victim while all the replicas are well.
const nobody = -1

func (w *world) kill(victim int, at step.Step) {
	w.Logf("killing replica %d at %s", victim, at)
	w.stall(victim, at)
	w.replicas[victim].process.Kill()
	w.goOnWithout(victim)
	w.start(victim)
}

func (w *world) pause(victim int, at step.Step) {
	w.Logf("pausing replica %d at %s", victim, at)
	process := w.replicas[victim].process
	w.stall(victim, at)
	process.Signal(syscall.SIGSTOP)
	w.goOnWithout(victim)
	if victim != withLog {
		w.await("a peer has settled it", func() bool {
			return w.count(0, "xacache_roster where standing = 'admitted' and host = '"+w.replicas[victim].plan.Name+"'") == 0
		})
	}
	process.Send(order{})
	process.Signal(syscall.SIGCONT)
}

func (w *world) cut(victim int, how func(*cutproxy.Proxy)) {
	w.Logf("cutting off replica %d", victim)
	proxy := w.replicas[victim].proxy
	how(proxy)
	w.goOnWithout(victim)
	proxy.Accept()
}

// forget ends a black hole as a NAT that has lost its state does: the old connections never answer again, and
// the server keeps their sessions and locks.
func (w *world) forget(victim int) {
	w.Logf("losing the connections of replica %d in a black hole", victim)
	proxy := w.replicas[victim].proxy
	proxy.BlackHole()
	time.Sleep(maxStaleness * 3 / 2) // the others may be waiting for its row locks, so they need not commit
	proxy.Forget()
	proxy.Accept()
}

func (w *world) crashDatabase() {
	w.Log("crashing the database")
	require.NoError(w, w.server.Restart(w.Context(), pgserver.Immediate))
	for _, pool := range w.pools {
		pool.Reset()
	}
}

// stall returns once a replica is in the middle of a commit over both databases.
func (w *world) stall(victim int, at step.Step) {
	r := w.replicas[victim]
	w.resetProgress()
	r.process.Send(order{StallAt: at})
	w.await("a commit reaches its step", func() bool { return w.progressOf(r).Stalls > 0 })
}

// goOnWithout has the others change keys, and waits until the victim's values of those are past their bound.
func (w *world) goOnWithout(victim int) {
	w.awaitProgress("commits", victim, func(p progress) bool { return p.Commits >= commitsPerRound })
	time.Sleep(maxStaleness * 3 / 2)
}

// keepBusy returns once every replica has got over the last fault, and has shown enough to be judged by.
func (w *world) keepBusy() {
	w.awaitProgress("hits and commits", nobody, func(p progress) bool { return p.leastHits() >= hitsPerRound && p.Commits >= commitsPerRound })
}

// awaitDrained asks for two reports from each replica, since the first may be of an earlier look.
func (w *world) awaitDrained() {
	w.awaitProgress("no job left", nobody, func(p progress) bool { return p.Drains >= 2 })
}

func (p progress) leastHits() uint64 { return slices.Min(p.Hits[:]) }

func (w *world) awaitProgress(what string, victim int, enough func(progress) bool) {
	w.Helper()
	w.resetProgress()
	for i, r := range w.replicas {
		w.await(r.plan.Name+" reports "+what, func() bool { return i == victim || enough(w.progressOf(r)) })
	}
}

func (w *world) resetProgress() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, r := range w.replicas {
		r.progress = progress{}
	}
}

func (w *world) progressOf(r *replica) progress {
	w.mu.Lock()
	defer w.mu.Unlock()
	return r.progress
}

func (w *world) await(what string, done func() bool) {
	w.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		require.True(w, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}
