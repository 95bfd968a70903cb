package pgspace

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa/postgres"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

var anything = []tuple.Pattern{{}}

// fixture is one space, as two processes have it.
type fixture struct {
	*testing.T
	ctx         context.Context
	pool        *pgxpool.Pool
	here, there *Store
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	f := &fixture{T: t, ctx: ctx, pool: pgtest.Pool(t, pgtest.Database(t), 2)}
	db, err := postgres.New(ctx, f.pool, postgres.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	open := func() *Store {
		s, err := Open(ctx, db, tuple.Setup{
			Name: "s", Logger: slog.New(slog.DiscardHandler),
			Limits: tuple.Limits{Entries: 1000, Bytes: 1000, EventQueue: 1000, LockWait: time.Hour},
		})
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, s.Close()) })
		return s
	}
	f.here, f.there = open(), open()
	return f
}

func (f *fixture) exec(format string, arguments ...any) {
	f.Helper()
	_, err := f.pool.Exec(f.ctx, f.here.sql(format, arguments...))
	require.NoError(f, err)
}

// pass has time go by with no sign of life, and then lets the stores sweep in turn.
func (f *fixture) pass(period time.Duration, sweepers ...*Store) {
	f.Helper()
	f.exec("update @registrations set heard = heard - %d", period.Microseconds())
	for _, s := range sweepers {
		_, err := s.sweep(f.ctx)
		require.NoError(f, err)
	}
}

func (f *fixture) write(s *Store, count, size int) error {
	return s.Write(f.ctx, slices.Repeat([]tuple.Entry{{Type: "job", Data: make([]byte, size)}}, count))
}

// listen registers here, and returns a function that awaits the sequence number of the next event.
func (f *fixture) listen(name string) (next func() uint64) {
	f.Helper()
	seqs := make(chan uint64, 1000)
	_, err := f.here.Register(f.ctx, tuple.Interest{Name: name, Patterns: anything}, func(_ context.Context, e tuple.Event) { seqs <- e.Seq })
	require.NoError(f, err)
	return func() uint64 {
		select {
		case seq := <-seqs:
			return seq
		case <-f.ctx.Done():
			return 0
		}
	}
}

func ignore(context.Context, tuple.Event) {}

func TestSignsOfLifeKeepAListenerAttached(t *testing.T) {
	f := newFixture(t)
	next := f.listen("")
	for range 3 {
		f.pass(30*time.Second, f.there, f.here)
	}
	require.NoError(t, f.write(f.there, 1, 0))
	require.Equal(t, uint64(1), next())

	f.pass(2*time.Minute, f.there)
	require.NoError(t, f.write(f.there, 1, 0))
	f.pass(0, f.here)
	require.NoError(t, f.write(f.there, 1, 0))
	assert.Greater(t, next(), uint64(2), "the missed event leaves a gap")
}

func TestSignsOfLifeComeByThemselves(t *testing.T) {
	f := newFixture(t)
	f.listen("")
	var registered int64
	require.NoError(t, f.pool.QueryRow(f.ctx, f.here.sql("select heard from @registrations")).Scan(&registered))
	for heard := registered; heard == registered; time.Sleep(lastPause) {
		require.NoError(t, f.pool.QueryRow(f.ctx, f.here.sql("select heard from @registrations")).Scan(&heard))
	}
}

func TestOnlyANamedRegistrationOutlastsADayOfSilence(t *testing.T) {
	f := newFixture(t)
	f.listen("")
	f.listen("audit")
	f.pass(25*time.Hour, f.there, f.here)
	stats, err := f.there.Stats(f.ctx)
	require.NoError(t, err)
	assert.Equal(t, 1, stats.Registrations)
	_, err = f.there.Reattach(f.ctx, "audit", ignore)
	assert.NoError(t, err)
}

func TestRegistrationsAreLimited(t *testing.T) {
	f := newFixture(t)
	f.exec("insert into @registrations (space, id, expires, heard, handback, patterns) "+
		"select $space, -n, %d, @now(), '', '{}' from generate_series(2, %d) n", int64(never), maxRegistrations)
	f.listen("")
	for _, name := range []string{"", "audit"} {
		_, err := f.there.Register(f.ctx, tuple.Interest{Name: name, Patterns: anything}, ignore)
		require.ErrorIs(t, err, tuple.ErrFull)
	}
	f.pass(2*time.Minute, f.here)
	f.listen("audit") // those of a process that died have made room
}

func TestWritesAreLimited(t *testing.T) {
	f := newFixture(t)
	require.ErrorContains(t, f.write(f.here, maxWriteBytes>>20+1, 1<<20), "one call may write")
	require.NoError(t, f.write(f.here, 2, 400))
	for _, s := range []*Store{f.here, f.there} {
		require.ErrorContains(t, f.write(s, 1, 400), "MaxBytes")
	}
	_, err := f.there.Find(f.ctx, tuple.Query{Patterns: anything, Limit: 1, Take: true})
	require.NoError(t, err)
	assert.NoError(t, f.write(f.here, 1, 400), "it counts again before it refuses")
}

func TestEventsOfSeveralFetchesComeOnceEach(t *testing.T) {
	const events = 2*eventsPerFetch + 1
	f := newFixture(t)
	next := f.listen("")
	require.NoError(t, f.write(f.there, events, 0))
	for seq := range uint64(events) {
		require.Equal(t, seq+1, next())
	}
	for left := 1; left > 0; time.Sleep(firstPause) {
		require.NoError(t, f.pool.QueryRow(f.ctx, f.here.sql("select count(*) from @events")).Scan(&left))
	}
	f.here.mu.Lock()
	defer f.here.mu.Unlock()
	for _, r := range f.here.registrations {
		assert.Equal(t, uint64(events), r.seq)
	}
}

// The race that makes FOR KEY SHARE unfit is inside the server and cannot be forced, so this checks the lock's mode.
func TestReadLockIsStrongerThanKeyShare(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.write(f.here, 1, 0))
	reader, err := f.pool.Begin(f.ctx)
	require.NoError(t, err)
	defer reader.Rollback(f.ctx)
	q := search{Query: tuple.Query{Patterns: anything}, branch: newBranch(f.here, nil), last: never}
	_, err = reader.Exec(f.ctx, "select from "+q.findSQL("read", 1, nil, noAbsence))
	require.NoError(t, err)
	_, err = f.pool.Exec(f.ctx, f.here.sql("select from @entries for no key update nowait"))
	assert.ErrorContains(t, err, "55P03")
}
