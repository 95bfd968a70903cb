package space_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(closingPools{pgtest.Wrap(m)}) }

// patience bounds every wait for something that must happen. Only a failing test spends it.
const patience = 20 * time.Second

var quiet = slog.New(slog.DiscardHandler)

type job struct {
	Kind string
	ID   int
}

type note struct {
	Text string
	Tags []string
	At   time.Time
}

var (
	anyJob   = space.Any[job]()
	anything = space.Any[any]()
)

func jobWith(id int) space.Template[job] { return space.Like(job{ID: id}) }

// stores has a way to open each kind of space, with the resources and the log that its manager needs. The rule
// tests use only the exported API and the real clock, so a new kind of store needs only a line here.
var stores = map[string]func(*testing.T, space.Config) (*space.Space, txm.Config){
	"volatile": func(t *testing.T, config space.Config) (*space.Space, txm.Config) {
		s := newSpace(t, config)
		return s, txm.Config{Resources: []xa.Resource{s}}
	},
	"durable": func(t *testing.T, config space.Config) (*space.Space, txm.Config) {
		config.Log = openLog(t, t.TempDir())
		s := newSpace(t, config)
		return s, txm.Config{Log: config.Log, Resources: []xa.Resource{s}}
	},
	"shared": func(t *testing.T, config space.Config) (*space.Space, txm.Config) {
		db := rulesDB(t)
		config.Name = newSpaceName()
		return newShared(t, db, config), txm.Config{Resources: []xa.Resource{db}}
	},
}

func openLog(t *testing.T, dir string) *wal.Log {
	t.Helper()
	log, err := wal.Open(dir, wal.Options{Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(func() { _ = log.Close() })
	return log
}

func newSpace(t *testing.T, config space.Config) *space.Space {
	t.Helper()
	config.Logger = quiet
	s, err := space.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

// fixture is a space of jobs and notes, with a transaction manager.
type fixture struct {
	*testing.T
	s   *space.Space
	tm  *txm.Manager
	ctx context.Context // carries no transaction
}

func newFixture(t *testing.T, s *space.Space, config txm.Config) *fixture {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	require.NoError(t, space.Register[job](s, "job"))
	require.NoError(t, space.Register[note](s, "note"))
	config.Logger = quiet
	tm, err := txm.Open(ctx, config)
	require.NoError(t, err)
	t.Cleanup(func() { _ = tm.Close() })
	return &fixture{t, s, tm, ctx}
}

func volatile(t *testing.T, config space.Config) *fixture {
	s, managerConfig := stores["volatile"](t, config)
	return newFixture(t, s, managerConfig)
}

// rule runs a test on each kind of store.
func rule(t *testing.T, name string, test func(*fixture)) { ruleWith(t, name, space.Config{}, test) }

func ruleWith(t *testing.T, name string, config space.Config, test func(*fixture)) {
	for kind, open := range stores {
		t.Run(name+"/"+kind, func(t *testing.T) {
			s, managerConfig := open(t, config)
			test(newFixture(t, s, managerConfig))
		})
	}
}

// shared reports whether a rule is running on a space in PostgreSQL, for the differences that docs/space.md states.
func (f *fixture) shared() bool { return strings.HasSuffix(f.Name(), "/shared") }

func (f *fixture) begin() context.Context {
	f.Helper()
	tx, err := f.tm.Begin(f.ctx)
	require.NoError(f, err)
	return tx
}

func (f *fixture) commit(tx context.Context) {
	f.Helper()
	require.NoError(f, f.tm.Commit(tx))
}

func (f *fixture) rollback(tx context.Context) {
	f.Helper()
	require.NoError(f, f.tm.Rollback(tx))
}

func (f *fixture) write(ctx context.Context, entries ...any) (last space.Lease) {
	f.Helper()
	for _, entry := range entries {
		var err error
		last, err = f.s.Write(ctx, entry, space.Forever)
		require.NoError(f, err)
	}
	return last
}

func (f *fixture) stats() space.Stats {
	f.Helper()
	stats, err := f.s.Stats(f.ctx)
	require.NoError(f, err)
	return stats
}

// until polls on the test's own goroutine.
func (f *fixture) until(what string, done func() bool) {
	f.Helper()
	for ; !done(); time.Sleep(time.Millisecond) {
		require.NoError(f, f.ctx.Err(), "gave up waiting until %s", what)
	}
}

// jobs returns the ids of the jobs that are visible outside any transaction.
func (f *fixture) jobs() (ids []int) {
	f.Helper()
	for _, j := range contents(f, f.ctx, anyJob) {
		ids = append(ids, j.ID)
	}
	return ids
}

//nolint:revive // The fixture comes first, as a *testing.T would.
func contents[T any](f *fixture, ctx context.Context, template space.Template[T]) (values []T) {
	f.Helper()
	for value, err := range space.Contents(ctx, f.s, template) {
		require.NoError(f, err)
		values = append(values, value)
	}
	return values
}

// An operation returns the job that it found, or the zero job if it is sure that there is none.
type operation func(context.Context, *space.Space, space.Template[job]) (job, error)

var (
	read         operation = space.Read[job]
	take         operation = space.Take[job]
	readIfExists           = ifExists(space.ReadIfExists[job])
	takeIfExists           = ifExists(space.TakeIfExists[job])
)

func ifExists(call func(context.Context, *space.Space, space.Template[job]) (job, bool, error)) operation {
	return func(ctx context.Context, s *space.Space, template space.Template[job]) (job, error) {
		j, found, err := call(ctx, s, template)
		if found == (j == job{}) {
			panic("found disagrees with the value")
		}
		return j, err
	}
}

// do returns the id of the job that the operation finds.
func (f *fixture) do(ctx context.Context, op operation, template space.Template[job]) int {
	f.Helper()
	j, err := op(ctx, f.s, template)
	require.NoError(f, err)
	return j.ID
}

// refuse checks that the operation would have to wait.
func (f *fixture) refuse(ctx context.Context, op operation, template space.Template[job]) {
	f.Helper()
	_, err := op(ctx, f.s, template.NoWait())
	require.ErrorIs(f, err, space.ErrNoMatch)
}

// pending is a call that is waiting.
type pending struct {
	f    *fixture
	done chan struct{}
	id   int
	err  error
}

// block starts a call, and returns once it is waiting.
func (f *fixture) block(call func() (int, error)) *pending {
	f.Helper()
	p, before := &pending{f: f, done: make(chan struct{})}, f.stats().Waiters
	go func() {
		defer close(p.done)
		p.id, p.err = call()
	}()
	f.until("the call is waiting", func() bool {
		p.requireWaiting()
		return f.stats().Waiters > before
	})
	return p
}

func (f *fixture) start(ctx context.Context, op operation, template space.Template[job]) *pending {
	f.Helper()
	return f.block(func() (int, error) {
		j, err := op(ctx, f.s, template)
		return j.ID, err
	})
}

func (p *pending) requireWaiting() {
	p.f.Helper()
	select {
	case <-p.done:
		require.Fail(p.f, "the call did not wait", "it returned %d, %v", p.id, p.err)
	default:
	}
}

func (p *pending) result() int {
	p.f.Helper()
	require.NoError(p.f, p.failure())
	return p.id
}

func (p *pending) failure() error {
	<-p.done
	return p.err
}

// inbox collects a registration's events.
type inbox struct {
	space.Registration
	f      *fixture
	events chan space.Event[job]
}

func (f *fixture) newInbox() *inbox { return &inbox{f: f, events: make(chan space.Event[job], 100)} }

func (in *inbox) listen(_ context.Context, e space.Event[job]) { in.events <- e }

func (f *fixture) notify(ctx context.Context, template space.Template[job], options space.NotifyOptions) *inbox {
	f.Helper()
	in := f.newInbox()
	var err error
	in.Registration, err = space.Notify(ctx, f.s, template, space.Forever, options, in.listen)
	require.NoError(f, err)
	return in
}

func (in *inbox) next() space.Event[job] {
	in.f.Helper()
	select {
	case e := <-in.events:
		return e
	case <-in.f.ctx.Done():
		require.Fail(in.f, "no event came")
		return space.Event[job]{}
	}
}

// expect checks the next events. They come in order, so a last id that is written for the purpose shows that
// there were no others.
func (in *inbox) expect(ids ...int) {
	in.f.Helper()
	for _, id := range ids {
		require.Equal(in.f, id, in.next().Entry.ID)
	}
}
