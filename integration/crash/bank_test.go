//go:build unix

package crash

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
)

// bank outlives the services that run it. It has the databases and the log's directory, and remembers
// what became of each transfer.
type bank struct {
	// deployment is for the next service. A test may change it.
	deployment
	logFS     vfs.FS
	witnesses []witness

	mu      sync.Mutex
	lastID  int64
	results map[int64]result
}

func newBank(t *testing.T, top topology) *bank {
	return newBankIn(t, top, func(e engine) string { return e.create(t) })
}

func newBankIn(t *testing.T, top topology, create func(engine) (dsn string)) *bank {
	b := &bank{deployment: deployment{Durable: top.durable, CompletionTimeout: patience}, results: map[int64]result{}}
	if !top.noLog {
		b.LogDir = t.TempDir()
	}
	for i, config := range top.databases {
		e := engines[config.Engine]
		config.Name, config.DSN, config.PoolSize = fmt.Sprint("db", i), create(e), 4
		b.Databases, b.witnesses = append(b.Databases, config), append(b.witnesses, e.watch(t, config.DSN))
	}
	return b
}

// proxy puts a proxy between later services and one database, until bypass is called.
func (b *bank) proxy(t *testing.T, database int) (proxy *cutproxy.Proxy, bypass func()) {
	config := &b.Databases[database]
	direct := config.DSN
	proxy, config.DSN = pgtest.Proxy(t, direct)
	return proxy, func() { config.DSN = direct }
}

// next returns a new transfer between the first account and the last, so it writes to every database.
func (b *bank) next() transfer { return b.between(0, accounts-1) }

// aside returns a new transfer that shares no account with those of next.
func (b *bank) aside() transfer { return b.between(1, accounts-2) }

func (b *bank) between(from, to int64) transfer {
	id := b.reserve(1)
	return transfer{ID: id, From: from, To: to, Amount: id}
}

// reserve returns the first of count new ids.
func (b *bank) reserve(count int64) int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lastID += count
	return b.lastID - count + 1
}

// note sets what the audit expects of a transfer.
func (b *bank) note(r result) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.results[r.Transfer], b.lastID = r, max(b.lastID, r.Transfer)
}

// expect is note for a transfer whose outcome the test knows better than its caller.
func (b *bank) expect(tr transfer, o outcome) { b.note(result{Transfer: tr.ID, Outcome: o}) }

func (b *bank) count(o outcome) (n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, r := range b.results {
		if r.Outcome == o {
			n++
		}
	}
	return n
}

func (b *bank) prepared(t *testing.T) (ids []string) {
	for _, w := range b.witnesses {
		ids = append(ids, w.prepared(t)...)
	}
	return ids
}

// local is a service in the test's own process.
type local struct {
	*service
	bank *bank
	wire *tripwire
}

// open starts a service that lasts until it is stopped or the test ends.
func (b *bank) open(t *testing.T) *local {
	t.Helper()
	wire := new(tripwire)
	s, err := openService(t.Context(), b.deployment, probes{slog.New(slog.NewTextHandler(t.Output(), nil)), wire.hook, b.logFS})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.close()) })
	return &local{s, b, wire}
}

func (l *local) stop(t *testing.T) {
	t.Helper()
	require.NoError(t, l.close())
}

// try runs a transfer, and holds the audit to what it reports.
func (l *local) try(t *testing.T, tr transfer) result {
	r := l.transfer(t.Context(), tr)
	l.bank.note(r)
	return r
}

func (l *local) commit(t *testing.T, tr transfer) {
	t.Helper()
	requireOutcome(t, l.try(t, tr), committed)
}

// commitAll runs a load of which every transfer must commit.
func (l *local) commitAll(t *testing.T, work load) {
	t.Helper()
	work.FirstID = l.bank.reserve(work.Count)
	l.run(t.Context(), work, nil, func(r result) {
		l.bank.note(r)
		assert.Equal(t, committed, r.Outcome, r.Error)
	})
}

// tryWith runs a transfer that waits at p while the test's goroutine calls meanwhile.
func (l *local) tryWith(t *testing.T, tr transfer, p point, meanwhile func()) result {
	t.Helper()
	reached, resume, done := make(chan struct{}), make(chan struct{}), make(chan result, 1)
	l.wire.at(p, func() {
		close(reached)
		<-resume
	})
	go func() { done <- l.try(t, tr) }()
	func() {
		defer close(resume)
		select {
		case <-reached:
			meanwhile()
		case r := <-done:
			require.FailNow(t, "the transfer ended early", "before %v: %+v", p, r)
		}
	}()
	return <-done
}

func (l *local) reconnect() {
	for _, teller := range l.tellers {
		teller.reconnect()
	}
}

// requireWithheld checks that the cache gives no balance for either account of a transfer.
func (l *local) requireWithheld(t *testing.T, tr transfer) {
	t.Helper()
	for _, account := range []int64{tr.From, tr.To} {
		// A durable cache gives up by itself. One with a loader would go on to ask the database.
		wait, want := patience, xa.ErrInDoubt
		if !l.bank.Durable {
			wait, want = glance, context.DeadlineExceeded
		}
		ctx, cancel := context.WithTimeout(t.Context(), wait)
		balance, found, err := l.balances.Get(ctx, account)
		cancel()
		require.ErrorIs(t, err, want, "account %d is in doubt, and the cache answered %d, %t", account, balance, found)
	}
}

func requireOutcome(t *testing.T, r result, allowed ...outcome) {
	t.Helper()
	require.True(t, slices.Contains(allowed, r.Outcome), "transfer %d: %s, and not one of %q: %s", r.Transfer, r.Outcome, allowed, r.Error)
}
