package postgres_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// leaveOpen are the ways to hold on to results. Each returns a function that finishes with them.
var leaveOpen = map[string]func(ctx context.Context, db *postgres.DB) (finish func() error){
	"rows": func(ctx context.Context, db *postgres.DB) func() error {
		rows, _ := db.Query(ctx, "select generate_series(1, $1::int)", 100)
		rows.Next()
		return func() error {
			_, err := pgx.CollectRows(rows, pgx.RowTo[int])
			return err
		}
	},
	"row": func(ctx context.Context, db *postgres.DB) func() error {
		row := db.QueryRow(ctx, "select 1")
		return func() error { return row.Scan(new(int)) }
	},
	"batch": func(ctx context.Context, db *postgres.DB) func() error {
		return db.SendBatch(ctx, batchOf("select $1::int")).Close
	},
}

func TestGoroutinesShareATransaction(t *testing.T) {
	f := newFixture(t)
	m := f.start()
	var group errgroup.Group
	for _, run := range ways {
		for range 5 {
			group.Go(func() error { return run(m.ctx, f.db, increment) })
		}
	}
	require.NoError(t, group.Wait())
	require.NoError(t, m.end().commit())
	assert.Equal(t, 5*len(ways), f.balance(1))
}

func TestQueryWhileResultsAreOpen(t *testing.T) {
	f := newFixture(t)
	for name, open := range leaveOpen {
		m := f.start()
		finish := open(m.ctx, f.db)
		f.exec(m.ctx, credit, 1, 1)
		require.NoError(t, finish(), name)

		finish = open(m.ctx, f.db)
		f.exec(m.ctx, credit, 1, 1)
		m.timeOut()
		require.ErrorIs(t, finish(), xa.ErrTimeout, name)
	}
}

func TestCommitWithResultsLeftOpen(t *testing.T) {
	f := newFixture(t)
	for name, open := range leaveOpen {
		m := f.start()
		f.exec(m.ctx, credit, 1, 1)
		finish := open(m.ctx, f.db)
		require.NoError(t, f.await(inBackground(m.end().commit)), name)
		f.requireUnlocked(1)
		f.requireNoConnectionHeld()
		require.ErrorIs(t, finish(), xa.ErrTxDone, name)
	}
	assert.Equal(t, len(leaveOpen), f.balance(1))
}

func TestCommitWaitsForARunningStatement(t *testing.T) {
	f := newFixture(t)
	unlock := f.lockAccount(1)
	m := f.start()
	// The sleep outlasts the time for which a commit waits for unread results.
	running := inBackground(func() error {
		return ways["QueryRow"](m.ctx, f.db, increment+" + length(pg_sleep(0.5)::text)")
	})
	f.awaitBlocked()
	committing := inBackground(m.end().commit)
	unlock()
	require.NoError(t, f.await(running))
	require.NoError(t, f.await(committing))
	assert.Equal(t, 1, f.balance(1))
}

func TestTimeoutInterruptsABlockedStatement(t *testing.T) {
	everyWay(t, func(f *fixture) {
		defer f.lockAccount(1)()
		for _, name := range []string{"Exec", "QueryRow", "batch unread"} {
			m := f.start()
			f.exec(m.ctx, credit, 2, 1)
			blocked := inBackground(func() error { return ways[name](m.ctx, f.db, increment) })
			f.awaitBlocked()
			m.timeOut()
			require.ErrorIs(f, f.await(blocked), errTimedOut, name)
			f.requireUnlocked(2)
			f.requireNoConnectionHeld()
		}
		assert.Zero(f, f.balance(2))
	})
}

func TestTimeoutEndsAStatementThatIgnoresCancellation(t *testing.T) {
	f := newFixture(t)
	defer f.lockAccount(1)()
	m := f.start()
	f.exec(m.ctx, credit, 2, 1)
	blocked := inBackground(func() error {
		_, err := f.db.Exec(m.ctx, `do $$ begin loop begin
			update account set balance = 1 where id = 1; exit;
		exception when query_canceled then null; end; end loop; end $$`)
		return err
	})
	f.awaitBlocked()
	m.timeOut()
	require.ErrorIs(t, f.await(blocked), errTimedOut)
	f.requireUnlocked(2)
}

func TestTimeoutFreesWhatUnclosedResultsHold(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, oneConnection)
	for _, open := range leaveOpen {
		m := f.start()
		f.exec(m.ctx, credit, 1, 1)
		open(m.ctx, f.db)
		m.timeOut()
		f.requireUnlocked(1)
		f.requireNoConnectionHeld()
	}
	require.NoError(t, f.credited().commit())
	assert.Equal(t, 1, f.balance(1))
}

// The race detector is the judge, as is the balance.
func TestTimeoutRacesWithWork(t *testing.T) {
	f := newFixture(t)
	for _, run := range ways {
		for range 3 {
			m := f.start()
			working := make(chan struct{}, 1)
			var group errgroup.Group
			for range 2 {
				group.Go(func() error {
					for {
						if err := run(m.ctx, f.db, increment); err != nil {
							return err
						}
						select {
						case working <- struct{}{}:
						default:
						}
					}
				})
			}
			<-working
			m.timeOut()
			require.ErrorIs(t, group.Wait(), errTimedOut)
		}
	}
	assert.Zero(t, f.balance(1))
}

func TestWorkAfterTheEndNeverTouchesTheDatabase(t *testing.T) {
	base := newFixture(t)
	proxy, dsn := pgtest.Proxy(t, base.dsn)
	f := base.via(t, dsn, postgres.Config{})
	timedOut := f.start()
	f.exec(timedOut.ctx, credit, 2, 1)
	timedOut.timeOut()
	committed := f.credited()
	require.NoError(t, committed.commit())
	ended := f.credited()

	before := proxy.RoundTrips()
	for name, run := range ways {
		require.ErrorIs(t, run(timedOut.ctx, f.db, increment), xa.ErrTimeout, name)
		require.ErrorIs(t, run(committed.ctx, f.db, increment), xa.ErrTxDone, name)
		require.ErrorIs(t, run(ended.ctx, f.db, increment), xa.ErrTxDone, name)
	}
	assert.Equal(t, before, proxy.RoundTrips())
}

func TestExhaustedPoolIsNamed(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, oneConnection)
	holder := f.credited()

	impatient := f.start()
	_, err := f.db.Exec(brief(t, impatient.ctx), credit, 2, 1)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorContains(t, err, "RequiresNew")
	require.NoError(t, holder.commit())
	assert.ErrorIs(t, impatient.end().commit(), xa.ErrRolledBack, "its statement never ran")
}
