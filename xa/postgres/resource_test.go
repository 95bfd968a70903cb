package postgres_test

import (
	"context"
	"database/sql"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestConfig(t *testing.T) {
	pool := pgtest.Pool(t, pgtest.Database(t), 0)
	for want, config := range map[string]postgres.Config{
		"1 to 64 bytes":    {Name: strings.Repeat("n", 65)},
		"Auto or TwoPhase": {Protocol: 7},
		"KeepValuesOut":    {MaxWriteSetBytes: -1},
		"at most 63 bytes": {Schema: strings.Repeat("s", 64)},
		"a second pool":    {Direct: pool},
	} {
		_, err := postgres.New(t.Context(), pool, config)
		assert.ErrorContains(t, err, want)
	}
	_, err := postgres.New(t.Context(), nil, postgres.Config{})
	assert.ErrorContains(t, err, "pool is nil")

	for config, want := range map[postgres.Config]participant.Traits{
		{}:                            {LastResource: true, MaxWriteSetBytes: 64 << 10},
		{MaxWriteSetBytes: 9}:         {LastResource: true, MaxWriteSetBytes: 9},
		{KeepValuesOut: true}:         {LastResource: true},
		{Protocol: postgres.TwoPhase}: {MaxWriteSetBytes: 64 << 10},
	} {
		db, err := postgres.New(t.Context(), pool, config)
		require.NoError(t, err)
		_, extra := participant.Of(db)
		assert.Equal(t, want, extra.Traits())
		require.NoError(t, db.Close())
	}
	assert.Zero(t, pool.Stat().NewConnsCount())
}

func TestStateMachine(t *testing.T) {
	f := newFixture(t)
	db, m := f.db, f.start()
	ctx, xid := m.ctx, m.xid
	prepare := func() error {
		_, err := db.Prepare(ctx, xid)
		return err
	}
	work := func() error { return ways["Exec"](ctx, db, increment) }

	assert.Equal(t, xa.DuplicateXid, xa.CodeOf(db.Start(ctx, xid, xa.NoFlags)))
	assert.Equal(t, xa.InvalidArgument, xa.CodeOf(db.Start(t.Context(), newXid(thisRun), xa.NoFlags)))
	require.NoError(t, work())
	assert.Equal(t, xa.ProtocolError, xa.CodeOf(prepare()))
	assert.Equal(t, xa.ProtocolError, xa.CodeOf(m.commit()))
	require.NoError(t, db.End(ctx, xid, xa.Suspend))
	require.ErrorIs(t, work(), xa.ErrTxDone)
	require.NoError(t, db.Start(ctx, xid, xa.Resume))
	m.end()
	assert.Equal(t, xa.ProtocolError, xa.CodeOf(db.Commit(ctx, xid, false)))
	require.NoError(t, db.Start(ctx, xid, xa.Join))
	require.NoError(t, work())
	m.end().prepare()
	assert.Equal(t, xa.ProtocolError, xa.CodeOf(prepare()))
	assert.Equal(t, xa.ProtocolError, xa.CodeOf(m.commit()))
	require.NoError(t, db.Commit(ctx, xid, false))
	assert.Equal(t, 2, f.balance(1))

	for _, err := range []error{
		db.Commit(ctx, xid, false), m.commit(), m.rollback(), prepare(), db.Forget(ctx, xid),
		db.End(ctx, xid, xa.Success), db.Start(ctx, xid, xa.Join), db.Savepoint(ctx, xid, 1),
	} {
		assert.Equal(t, xa.UnknownXid, xa.CodeOf(err))
	}
}

func TestFailedBranchVotesNoAndKeepsNoConnection(t *testing.T) {
	f := newFixture(t)
	m := f.start()
	f.exec(m.ctx, credit, 1, 1)
	require.NoError(t, f.db.End(m.ctx, m.xid, xa.Fail))
	_, err := f.db.Prepare(m.ctx, m.xid)
	require.ErrorIs(t, err, xa.ErrRolledBack)
	f.requireNoConnectionHeld()
	require.NoError(t, m.rollback())
	assert.Zero(t, f.balance(1))
}

func TestTwoPhases(t *testing.T) {
	everyWay(t, func(f *fixture) {
		for outcome, finish := range map[participant.Outcome]func(*manual) error{
			participant.Committed:  func(m *manual) error { return f.db.Commit(m.ctx, m.xid, false) },
			participant.RolledBack: (*manual).rollback,
		} {
			m := f.credited().prepare()
			listed, err := f.db.Recover(f.Context())
			require.NoError(f, err)
			require.Equal(f, []xa.Xid{m.xid}, listed)
			receipt := f.extra.Receipt(m.xid)
			_, err = f.extra.Fate(f.Context(), receipt)
			require.ErrorContains(f, err, "in progress")

			require.NoError(f, finish(m))
			fate, err := f.extra.Fate(f.Context(), receipt)
			require.NoError(f, err)
			assert.Equal(f, outcome, fate)
		}
		assert.Equal(f, 1, f.balance(1))
		assert.Zero(f, f.prepared())
		_, err := f.extra.Fate(f.Context(), "4000000000")
		assert.ErrorIs(f, err, participant.ErrNeverBegan)
	})
}

func TestPreparedBranchOutlivesItsDB(t *testing.T) {
	f := newFixture(t)
	closed, abandoned, open := f.credited().prepare(), f.start(), f.start()
	f.exec(abandoned.ctx, credit, 2, 1)
	f.extra.Abandon(abandoned.end().prepare().xid)
	assert.EqualValues(t, 1, f.pool.Stat().AcquiredConns())
	f.exec(open.ctx, "insert into account values (3, 0)")
	open.end()

	require.NoError(t, f.db.Close())
	f.requireNoConnectionHeld()
	assert.ErrorIs(t, open.commit(), xa.ErrRolledBack)
	assert.ErrorContains(t, f.db.Start(open.ctx, newXid(thisRun), xa.NoFlags), "closed")

	f.admin("begin; prepare transaction 'a stranger in " + closed.xid.GlobalID() + "'")
	newFixture(t).credited().prepare() // in another database
	next := f.via(t, f.dsn, postgres.Config{})
	listed, err := next.db.Recover(t.Context())
	require.NoError(t, err)
	require.Equal(t, []xa.Xid{closed.xid, abandoned.xid}, listed)
	require.NoError(t, next.db.Commit(t.Context(), closed.xid, false))
	require.NoError(t, next.db.Rollback(t.Context(), abandoned.xid))
	assert.Equal(t, []int{1, 0, 2}, []int{f.balance(1), f.balance(2), f.count("select count(*) from account")})
}

func TestReadOnlyVote(t *testing.T) {
	f := newFixture(t)
	unused, reader := f.start(), f.start()
	f.exec(reader.ctx, credit, 9, 1)
	for _, m := range []*manual{unused, reader} {
		vote, err := f.db.Prepare(m.ctx, m.end().xid)
		require.NoError(t, err)
		assert.Equal(t, xa.VoteReadOnly, vote)
	}
	f.requireNoConnectionHeld()
	assert.Zero(t, f.prepared())
}

func TestWrote(t *testing.T) {
	f := newFixture(t)
	for _, test := range []struct {
		sql           string
		isolation     sql.IsolationLevel
		wrote, isOpen bool
	}{
		{sql: "select 1", isOpen: true},
		{sql: "update account set balance = 1 where false", isOpen: true},
		{sql: "notify news", isOpen: true},
		{sql: "update account set balance = 1", wrote: true, isOpen: true},
		{sql: "with w as (update account set balance = 2) select 1", wrote: true, isOpen: true},
		{sql: "create table other ()", wrote: true, isOpen: true},
		{sql: "select 1", isolation: sql.LevelSerializable},
		{sql: "select pg_notify('news', '')", isolation: sql.LevelSerializable, wrote: true, isOpen: true},
	} {
		m := f.startIn(thisRun, sql.TxOptions{Isolation: test.isolation})
		f.exec(m.ctx, test.sql)
		wrote, err := f.extra.Wrote(m.ctx, m.end().xid)
		require.NoError(t, err)
		assert.Equal(t, test.wrote, wrote, test.sql)
		assert.Equal(t, test.isOpen, f.pool.Stat().AcquiredConns() == 1, test.sql)
		require.NoError(t, m.commit())
	}
}

// votes are the calls that can find out that a branch must roll back.
var votes = map[string]func(*manual) error{
	"Commit": (*manual).commit,
	"CommitLast": func(m *manual) error {
		return m.f.extra.CommitLast(m.ctx, m.xid, thisRun.Owner(), &participant.Record{Seq: serial.Add(1)})
	},
	"Prepare": func(m *manual) error {
		_, err := m.f.db.Prepare(m.ctx, m.xid)
		return err
	},
}

func TestRefusedCommitIsARollback(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin("create table once (n int unique deferrable initially deferred)")
	for name, vote := range votes {
		m := f.start()
		f.exec(m.ctx, "insert into once values (1), (1)")
		err := vote(m.end())
		assert.Equal(t, xa.RolledBackIntegrity, xa.CodeOf(err), name)
		requireCode(t, "23505", err)

		skewed := [2]*manual{}
		for i := range skewed {
			skewed[i] = f.startIn(thisRun, sql.TxOptions{Isolation: sql.LevelSerializable})
			f.exec(skewed[i].ctx, "update account set balance = (select sum(balance) from account) where id = $1", i+1)
		}
		require.NoError(t, skewed[0].end().commit())
		err = vote(skewed[1].end())
		require.ErrorIs(t, err, xa.ErrConflict, name)
		require.ErrorIs(t, err, xa.ErrRolledBack, name)

		cancelled := f.credited()
		ctx, cancel := context.WithCancel(cancelled.ctx)
		cancel()
		cancelled.ctx = ctx
		require.ErrorIs(t, vote(cancelled), xa.ErrRolledBack, name)
		f.requireNoConnectionHeld()
	}
	assert.Zero(t, f.count("select count(*) from xacache_commits"))
}

func TestInterruptedCommitIsUnknown(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin(`create function wait() returns trigger language plpgsql as $$ begin perform from account where id = 2 for update; return null; end $$;
		create constraint trigger wait after update on account deferrable initially deferred for each row execute function wait()`)
	defer f.lockAccount(2)()
	for name, vote := range votes {
		for _, signal := range []string{"pg_cancel_backend", "pg_terminate_backend"} {
			m := f.credited()
			voting := inBackground(func() error { return vote(m) })
			f.awaitBlocked()
			f.admin("select " + signal + "(pid) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'")
			err := f.await(voting)
			assert.Equal(t, xa.Unavailable, xa.CodeOf(err), "%s, %s: %v", name, signal, err)
			assert.NotErrorIs(t, err, xa.ErrRolledBack)
			f.requireNoConnectionHeld()
		}
	}
}

func TestPreparedTransactionsDisabledOrExhausted(t *testing.T) {
	for slots, setting := range []string{"0", "1"} {
		f := fixtureOn(t, pgtest.Start(t, map[string]string{"max_prepared_transactions": setting}).DSN("postgres"))
		require.NoError(t, f.extra.FenceEarlierRuns(t.Context(), thisRun))
		assert.Equal(t, slots == 0, f.extra.Traits().CannotPrepare)
		for range slots {
			f.admin("begin; prepare transaction 'other'")
		}
		m := f.credited()
		err := votes["Prepare"](m)
		require.ErrorIs(t, err, xa.ErrRolledBack)
		require.ErrorContains(t, err, "set max_prepared_transactions")
		require.NoError(t, m.rollback())
	}
}

func TestServerRestartFailsNothingOfOurOwn(t *testing.T) {
	base := newFixture(t)
	proxy, dsn := pgtest.Proxy(t, base.dsn)
	direct := pgtest.Pool(t, dsn, 4)
	for _, config := range []postgres.Config{{}, {Direct: direct}} {
		f := base.via(t, dsn, config)
		var group errgroup.Group
		for range 8 { // to leave several idle connections
			group.Go(func() error { return f.extra.Enroll(t.Context(), thisRun) })
		}
		require.NoError(t, group.Wait())
		m := f.credited().prepare()
		proxy.CutAll()
		require.NoError(t, f.db.Commit(m.ctx, m.xid, false))
		proxy.CutAll()
		_, err := f.db.Recover(t.Context())
		require.NoError(t, err)
	}
	assert.Equal(t, 2, base.balance(1))
}

func TestPhaseTwoNeedsNoPoolConnection(t *testing.T) {
	base := newFixture(t)
	// Behind the bouncer, the waiting writer has the only server connection.
	bounced := base.via(t, pgtest.Bouncer(t, base.dsn, 1), postgres.Config{Direct: pgtest.Pool(t, base.dsn, 1)})
	for _, f := range []*fixture{bounced, base.via(t, base.dsn, postgres.Config{}, func(c *pgxpool.Config) { c.MaxConns = 2 })} {
		first, second := f.credited().prepare(), f.start()
		waiting := inBackground(func() error { return ways["Exec"](second.ctx, f.db, increment) })
		f.awaitBlocked()
		_, err := f.db.Recover(t.Context())
		require.NoError(t, err)
		require.NoError(t, f.await(inBackground(func() error { return f.db.Commit(first.ctx, first.xid, false) })))
		require.NoError(t, f.await(waiting))
		require.NoError(t, second.end().commit())
	}
	assert.Equal(t, 4, base.balance(1))
}

func TestPreparedBranchGivesItsConnectionBackWithDirect(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{Direct: pgtest.Pool(t, base.dsn, 1)})
	m := f.credited().prepare()
	assert.Zero(t, f.pool.Stat().AcquiredConns())
	require.NoError(t, f.db.Commit(m.ctx, m.xid, false))
	assert.Equal(t, 1, f.balance(1))
}
