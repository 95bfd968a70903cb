//go:build unix

package crash

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/step"
)

const (
	// quickMonitor stands in for the second after which a ping is overdue.
	quickMonitor = 100 * time.Millisecond
	// forever is a timeout that no test sits out. With it, only finding the lost connections can end a call.
	forever = time.Hour
)

// silentTopologies have both protocols on each driver.
var silentTopologies = []topology{
	autoDurable, twoPhaseDurable,
	{name: "mariadb-prepares", databases: []databaseConfig{{Engine: sqlPostgresEngine}, {Engine: mariaEngine}}, durable: true, steps: stepsWith(1)},
	{name: "mariadb-commits-last", databases: []databaseConfig{{Engine: mariaEngine}, {Engine: sqlPostgresEngine}}, durable: true, steps: stepsWith(1)},
}

// network is the way to all of a bank's databases.
type network []*cutproxy.Proxy

// behindSilentNetwork makes later services reach the databases through proxies, and rely on no timeout.
func (b *bank) behindSilentNetwork(t *testing.T) (n network) {
	b.Timeout, b.CompletionTimeout, b.MonitorInterval = forever, forever, quickMonitor
	for i := range b.Databases {
		proxy, _ := b.proxy(t, i)
		n = append(n, proxy)
	}
	return n
}

func (n network) each(do func(*cutproxy.Proxy)) {
	for _, proxy := range n {
		do(proxy)
	}
}

// comeBackEmpty ends a black hole after a while, with none of the connections from before or during it.
func (n network) comeBackEmpty() {
	time.Sleep(4 * quickMonitor) // long enough for pings and logins to be caught in it
	n.each((*cutproxy.Proxy).Forget)
	n.each((*cutproxy.Proxy).Accept)
}

// start runs a transfer in the background.
func (l *local) start(t *testing.T, tr transfer) <-chan result {
	done := make(chan result, 1)
	go func() { done <- l.try(t, tr) }()
	return done
}

func receive[T any](t *testing.T, what string, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		require.FailNow(t, "gave up waiting until "+what)
	}
	return value
}

// requireHealed checks that the books are right and that the next transfer, which needs the same rows, commits.
// One may fail first, on a connection that is just being found lost.
func (l *local) requireHealed(t *testing.T) {
	t.Helper()
	await(t, "a transfer commits", func() bool {
		return receive(t, "the rows are free", l.start(t, l.bank.next())).Outcome == committed
	})
	l.audit(t)
}

// The network loses every connection at one of a transfer's messages, before the server gets it or after.
func TestBlackHoleAtEachMessage(t *testing.T) {
	forEach(t, silentTopologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		n := b.behindSilentNetwork(t)
		l := b.open(t)
		for i, proxy := range n {
			housekeeping := engines[b.Databases[i].Engine].housekeeping
			for name, action := range map[string]cutproxy.Action{"before": cutproxy.BlackHoleBefore, "after": cutproxy.BlackHoleAfter} {
				inTurn(t, fmt.Sprintf("db%d-%s", i, name), func(t *testing.T) {
					// A late fence or a second look at the server belongs to the last transfer, and not to this one.
					match := func(message []byte) bool {
						return !housekeeping(message) && !containsAny(message, "is_used_lock", "start transaction read write")
					}
					outcomes := l.silenceEachMessage(t, proxy, cutproxy.Rule{Action: action, Match: match})
					require.Contains(t, outcomes, rolledBack)
					if action == cutproxy.BlackHoleAfter {
						require.Equal(t, committed, outcomes[len(outcomes)-1], "a transfer that lost only its last reply")
					}
				})
			}
		}
	})
}

func (l *local) silenceEachMessage(t *testing.T, proxy *cutproxy.Proxy, rule cutproxy.Rule) (outcomes []outcome) {
	for l.requireHealed(t); ; rule.Skip++ {
		trap := proxy.Arm(rule)
		done := l.start(t, l.bank.next())
		select {
		case r := <-done:
			trap.Disarm()
			require.False(t, trap.HasFired(), "the transfer ended in the black hole: %+v", r)
			requireOutcome(t, r, committed)
			return outcomes
		case <-trap.Fired():
		}
		network{proxy}.comeBackEmpty()
		r := receive(t, "the transfer ends", done)
		t.Logf("message %d: %s %s", rule.Skip, r.Outcome, r.Error)
		requireOutcome(t, r, committed, rolledBack)
		outcomes = append(outcomes, r.Outcome)
		l.requireHealed(t)
	}
}

// The network loses every connection between two calls, so nothing is in flight.
func TestBlackHoleAtEachStep(t *testing.T) {
	forEach(t, silentTopologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		n := b.behindSilentNetwork(t)
		l := b.open(t)
		l.requireHealed(t)
		for _, p := range pointsOf(top.steps) {
			inTurn(t, p.String(), func(t *testing.T) {
				silent := make(chan struct{})
				l.wire.at(p, func() {
					n.each((*cutproxy.Proxy).BlackHole)
					close(silent)
				})
				done := l.start(t, b.next())
				receive(t, "the step is reached", silent)
				n.comeBackEmpty()
				r := receive(t, "the transfer ends", done)
				if top.decidedBy(p) || !top.keepsRecords() && p.Step != step.Guarded {
					requireOutcome(t, r, committed)
				} else {
					requireOutcome(t, r, rolledBack)
				}
				l.requireHealed(t)
			})
		}
	})
}

// The caller gives up during the outage, so recovery and the fences must finish the work by themselves.
func TestBlackHoleOutlastsTheTimeouts(t *testing.T) {
	forEach(t, silentTopologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		n := b.behindSilentNetwork(t)
		b.CompletionTimeout = shortCompletion
		l := b.open(t)
		for _, s := range []step.Step{step.Guarded, step.Prepared, step.Decided} {
			inTurn(t, string(s), func(t *testing.T) {
				l.requireHealed(t)
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				l.wire.at(first(s), func() {
					n.each((*cutproxy.Proxy).BlackHole)
					time.AfterFunc(2*quickMonitor, cancel)
				})
				done := make(chan result, 1)
				go func() { done <- l.transfer(ctx, b.next()) }()
				b.note(receive(t, "the transfer ends", done))
				n.comeBackEmpty()
				l.requireHealed(t)
			})
		}
	})
}

func TestCloseDoesNotWaitForASilentNetwork(t *testing.T) {
	forEach(t, silentTopologies, func(t *testing.T, top topology) {
		b := newBank(t, top)
		n := b.behindSilentNetwork(t)
		for _, s := range []step.Step{step.Guarded, step.Prepared, step.Decided} {
			inTurn(t, string(s), func(t *testing.T) {
				l := b.open(t)
				l.requireHealed(t)
				// This transaction is open and idle at the Close.
				idle, err := l.tm.Begin(t.Context())
				require.NoError(t, err)
				aside := b.aside()
				require.NoError(t, l.work(idle, aside))
				b.expect(aside, rolledBack)

				silent := make(chan struct{})
				l.wire.at(first(s), func() {
					n.each((*cutproxy.Proxy).BlackHole)
					close(silent)
				})
				done := l.start(t, b.next())
				receive(t, "the step is reached", silent)
				closed := make(chan error, 1)
				go func() { closed <- l.close() }()
				require.NoError(t, receive(t, "the service has closed", closed))
				receive(t, "the transfer ends", done)

				n.comeBackEmpty()
				l = b.open(t)
				l.requireHealed(t)
				l.commit(t, b.aside())
				l.stop(t)
			})
		}
	})
}
