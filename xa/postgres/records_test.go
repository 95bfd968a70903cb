package postgres_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

type (
	page   = participant.Page
	record = participant.Record
)

func (f *fixture) commitRecord(run txid.Run, seq uint64, data []byte) {
	f.Helper()
	m := f.credited()
	require.NoError(f, f.extra.CommitLast(m.ctx, m.xid, run.Owner(), &record{Seq: seq, Data: data}))
}

func (f *fixture) records(run txid.Run) page {
	f.Helper()
	all, err := f.extra.ReadRecords(f.Context(), run.Owner(), 0, math.MaxUint64)
	require.NoError(f, err)
	return all
}

func (f *fixture) trim(run txid.Run, through uint64, keep ...uint64) (earlier page) {
	f.Helper()
	require.NoError(f, f.extra.Trim(f.Context(), run.Owner(), through, keep, func(p page) error {
		earlier = p
		return nil
	}))
	return earlier
}

func withSetting(name, value string) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) { config.ConnConfig.RuntimeParams[name] = value }
}

func exerciseRecords(f *fixture) {
	ctx, other, odd := f.Context(), txid.Run{Node: 2}, []byte("\x00'\\\xff")
	require.Equal(f, page{}, f.records(thisRun))
	require.NoError(f, f.extra.Enroll(ctx, thisRun))
	require.NoError(f, f.extra.Enroll(ctx, other))
	require.Equal(f, page{Enrolled: true}, f.records(thisRun))
	for _, seq := range []uint64{10, 9, math.MaxInt64, 2} {
		f.commitRecord(thisRun, seq, odd)
	}
	f.commitRecord(other, 9, nil)
	require.Equal(f, 5, f.balance(1))

	some, err := f.extra.ReadRecords(ctx, thisRun.Owner(), 9, 10)
	require.NoError(f, err)
	require.Equal(f, page{Enrolled: true, Records: []record{{Seq: 9, Data: odd}, {Seq: 10, Data: odd}}}, some)

	veto := errors.New("veto")
	require.Same(f, veto, f.extra.Trim(ctx, thisRun.Owner(), 10, nil, func(page) error { return veto }))
	require.Equal(f, page{Enrolled: true, Records: []record{{Seq: 2}, {Seq: 10}}}, f.trim(thisRun, 10, 9))
	require.NoError(f, f.extra.Enroll(ctx, thisRun))
	require.Equal(f, page{Enrolled: true, Watermark: 10, Records: []record{{Seq: 9}}}, f.trim(thisRun, 11))
	require.Equal(f, page{Enrolled: true, Watermark: 11, Records: []record{{Seq: math.MaxInt64, Data: odd}}}, f.records(thisRun))

	require.NoError(f, f.extra.Retire(ctx, thisRun.Owner()))
	require.Equal(f, page{}, f.records(thisRun))
	require.Len(f, f.records(other).Records, 1)
	require.NoError(f, f.extra.Retire(ctx, other.Owner()))
}

func TestRecords(t *testing.T) { everyWay(t, exerciseRecords) }

func TestRecordsInASchemaOfAnyName(t *testing.T) {
	base, schema := newFixture(t), `It's "our" \ $1; schema`
	exerciseRecords(base.via(t, base.dsn, postgres.Config{Schema: schema}))
	assert.Zero(t, base.count("select count(*) from "+pgx.Identifier{schema, "xacache_commits"}.Sanitize()))
}

func TestSchemaIsResolvedOnce(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, withSetting("search_path", "later, public"))
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin("create schema later;" + postgres.DDL("later"))
	f.commitRecord(thisRun, 1, nil)
	assert.Equal(t, 1, f.count("select count(*) from public.xacache_commits"))

	lost := base.via(t, base.dsn, postgres.Config{}, withSetting("search_path", "nowhere"))
	assert.ErrorContains(t, lost.extra.Enroll(t.Context(), thisRun), "set Schema")
}

func TestConcurrentCreation(t *testing.T) {
	base := newFixture(t)
	var group errgroup.Group
	for node := range txid.Node(8) {
		f := base.via(t, base.dsn, postgres.Config{Schema: "fresh"}, withSetting("default_transaction_isolation", "serializable"))
		group.Go(func() error { return f.extra.Enroll(t.Context(), txid.Run{Node: node}) })
	}
	require.NoError(t, group.Wait())
	assert.Equal(t, 8, base.count("select count(*) from fresh.xacache_watermarks"))
}

// newRole returns a role that may use only the accounts, and the way to log in as it.
func (f *fixture) newRole() (name string, login func(*pgxpool.Config)) {
	name = fmt.Sprintf("role_%d", rand.Uint64())
	f.admin("create role " + name + " login password 'secret'; grant all on account to " + name)
	return name, func(config *pgxpool.Config) { config.ConnConfig.User, config.ConnConfig.Password = name, "secret" }
}

func TestRoleWithoutCreateIsToldWhatToRun(t *testing.T) {
	base := newFixture(t)
	base.admin("revoke create on schema public from public")
	role, login := base.newRole()
	for _, schema := range []string{"", "absent"} {
		f := base.via(t, base.dsn, postgres.Config{Schema: schema}, login)
		require.Equal(t, page{}, f.records(thisRun))
		err := f.extra.Enroll(t.Context(), thisRun)
		requireCode(t, "42501", err)
		_, script, found := strings.Cut(err.Error(), "run:\n")
		require.True(t, found, err)
		f.admin(strings.ReplaceAll(script, "the_role", role) + "update account set balance = 0")
		exerciseRecords(f)
	}
}

func TestRoleWithoutRightsOnTheTablesIsToldWhatToGrant(t *testing.T) {
	base := newFixture(t)
	base.admin(postgres.DDL("") + postgres.DDL(""))
	_, login := base.newRole()
	f := base.via(t, base.dsn, postgres.Config{}, login)
	assert.ErrorContains(t, f.extra.Enroll(t.Context(), thisRun), "grant select, insert, update, delete")
	err := votes["CommitLast"](f.credited())
	assert.ErrorIs(t, err, xa.ErrRolledBack)
	assert.ErrorContains(t, err, "grant select, insert, update, delete")
	assert.Zero(t, f.balance(1))
}

func TestFenceWaitsForASessionThatItMayNotEnd(t *testing.T) {
	base := newFixture(t)
	_, login := base.newRole()
	f, m := base.via(t, base.dsn, postgres.Config{}, login), base.credited()
	_, err := f.db.Recover(t.Context()) // connects
	require.NoError(t, err)
	require.ErrorContains(t, f.extra.Fence(brief(t, t.Context()), m.xid), "pg_signal_backend")
	require.NoError(t, m.commit())
	require.NoError(t, f.extra.Fence(t.Context(), m.xid))
}

func TestBranchThatChangedItsRoleCanBeFinished(t *testing.T) {
	base := newFixture(t)
	role, login := base.newRole()
	tenant, _ := base.newRole()
	base.admin("grant " + tenant + " to " + role)
	f := base.via(t, base.dsn, postgres.Config{}, login)
	m := f.start()
	f.exec(m.ctx, "set local role "+tenant)
	f.exec(m.ctx, credit, 1, 1)
	require.NoError(t, f.db.Commit(m.ctx, m.end().prepare().xid, false))

	hooked := base.via(t, base.dsn, postgres.Config{}, login, func(config *pgxpool.Config) {
		config.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			_, err := conn.Exec(ctx, "set role "+tenant)
			return true, err
		}
	})
	require.NoError(t, hooked.db.Commit(t.Context(), hooked.credited().prepare().xid, false))
	require.NoError(t, f.db.Commit(t.Context(), hooked.credited().prepare().xid, false), "as recovery would")
	assert.Equal(t, 3, f.balance(1))
}

func TestTrimOfAVanishedClientDoesNotIdleForEver(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin(`create table seen (setting text);
		create function note() returns trigger language plpgsql as
			$$ begin insert into seen values (current_setting('idle_in_transaction_session_timeout')); return null; end $$;
		create trigger note before delete on xacache_commits execute function note()`)
	f.trim(thisRun, 1)
	assert.Equal(t, 1, f.count("select count(*) from seen where setting::interval between '1s' and '1min'"))
}

func TestCommitsAreFlushedWhateverTheSessionSays(t *testing.T) {
	base := newFixture(t)
	require.NoError(t, base.extra.Enroll(t.Context(), thisRun))
	base.admin(`create table seen (setting text);
		create function note() returns trigger language plpgsql as
			$$ begin insert into seen values (current_setting('synchronous_commit')); return null; end $$;
		create constraint trigger note after update on account deferrable initially deferred for each row execute function note();
		create constraint trigger note after insert or update on xacache_watermarks deferrable initially deferred for each row execute function note();
		create function relax() returns void language sql as 'set local synchronous_commit = off'`)
	for session, want := range map[string]string{"off": "on", "remote_apply": "remote_apply"} {
		f := base.via(t, base.dsn, postgres.Config{}, withSetting("synchronous_commit", session))
		run := txid.Run{Node: txid.Node(serial.Add(1))}
		require.NoError(t, f.extra.Enroll(t.Context(), run))
		require.NoError(t, f.credited().commit())
		f.commitRecord(run, 1, nil)
		f.trim(run, 1)
		assert.Equal(t, 4, f.count("with gone as (delete from seen returning *) select count(*) from gone where setting = '"+want+"'"))
	}
	for _, test := range []struct {
		relax  string
		commit func(*manual) error
	}{
		{"set local synchronous_commit = off", (*manual).commit},
		{"select relax()", votes["CommitLast"]},
		{"select relax()", func(m *manual) error { return base.extra.CommitLast(m.ctx, m.xid, "", nil) }},
	} {
		m := base.start()
		base.exec(m.ctx, credit, 1, 1)
		base.exec(m.ctx, test.relax)
		require.NoError(t, test.commit(m.end()))
	}
	assert.Equal(t, 3, base.count("select count(*) from seen where setting = 'on'"))
}

func TestOwnStatementsIgnoreTheSessionsDefaultMode(t *testing.T) {
	base := newFixture(t)
	// A deferrable reader would wait for this branch for ever.
	serializable := base.via(t, base.dsn, postgres.Config{}, withSetting("default_transaction_isolation", "serializable"))
	m := serializable.credited().prepare()
	f := base.via(t, base.dsn, postgres.Config{}, withSetting("default_transaction_isolation", "serializable"),
		withSetting("default_transaction_read_only", "on"), withSetting("default_transaction_deferrable", "on"))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, f.extra.FenceEarlierRuns(ctx, thisRun))
	require.NoError(t, f.extra.Enroll(ctx, thisRun))
	f.trim(thisRun, 3)
	listed, err := f.db.Recover(ctx)
	require.NoError(t, err)
	assert.Equal(t, []xa.Xid{m.xid}, listed)
}

func TestIdleTrimWritesOnlyToShowThatAnAnonymousOwnerLives(t *testing.T) {
	f := newFixture(t)
	anonymous := txid.Run{Node: 1, Number: 1, Anonymous: true}
	versions := func() int {
		return f.count("select sum(xmin::text::int8 + xmax::text::int8)::int8 from xacache_watermarks")
	}
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	require.NoError(t, f.extra.Enroll(t.Context(), anonymous))
	before := versions()
	f.trim(thisRun, 0)
	f.trim(anonymous, 0)
	require.Equal(t, before, versions())

	f.admin("update xacache_watermarks set trimmed_at = now() - interval '2 hours'")
	f.trim(thisRun, 0)
	f.trim(anonymous, 0)
	assert.Equal(t, 1, f.count("select count(*) from xacache_watermarks where anonymous = (trimmed_at > now() - interval '1 hour') and anonymous"))
	assert.Equal(t, 1, f.count("select count(*) from xacache_watermarks where trimmed_at < now() - interval '1 hour'"))
}

func TestAnonymousEnrolmentDeletesWhatTheDeadLeft(t *testing.T) {
	f := newFixture(t)
	dead, alive := txid.Run{Node: 1, Number: 1, Anonymous: true}, txid.Run{Node: 1, Number: 2, Anonymous: true}
	for _, run := range []txid.Run{dead, alive, thisRun} {
		require.NoError(t, f.extra.Enroll(t.Context(), run))
		f.commitRecord(run, 1, nil)
	}
	f.admin("update xacache_watermarks set trimmed_at = now() - interval '25 hours' where owner <> '" + alive.Owner() + "'")
	require.NoError(t, f.extra.Enroll(t.Context(), txid.Run{Node: 1, Number: 3, Anonymous: true}))
	assert.Equal(t, page{}, f.records(dead))
	assert.Len(t, f.records(alive).Records, 1)
	assert.Len(t, f.records(thisRun).Records, 1)
}

func TestTablesThatHaveGone(t *testing.T) {
	f := newFixture(t)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin("drop table xacache_commits, xacache_watermarks")
	require.ErrorIs(t, votes["CommitLast"](f.credited()), xa.ErrRolledBack)
	notEnrolled := errors.New("not enrolled")
	require.Same(t, notEnrolled, f.extra.Trim(t.Context(), thisRun.Owner(), 1, nil, func(p page) error {
		assert.Equal(t, page{}, p)
		return notEnrolled
	}))
	require.NoError(t, f.extra.Retire(t.Context(), thisRun.Owner()))
	assert.Zero(t, f.balance(1))
}

func TestCommitStatementThatTheServerHasLost(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, oneConnection)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.commitRecord(thisRun, 1, nil)
	var name string
	require.NoError(t, f.pool.QueryRow(t.Context(), "select name from pg_prepared_statements where statement like 'insert%'").Scan(&name))
	f.exec(t.Context(), "deallocate "+name)
	require.ErrorIs(t, votes["CommitLast"](f.credited()), xa.ErrRolledBack)
	f.commitRecord(thisRun, 2, nil)
}

func TestReceiptStatementThatTheServerHasLost(t *testing.T) {
	base := newFixture(t)
	f := base.via(t, base.dsn, postgres.Config{}, oneConnection)
	require.NoError(t, f.credited().prepare().rollback())
	var name string
	require.NoError(t, f.pool.QueryRow(t.Context(), "select name from pg_prepared_statements where statement like 'select pg_catalog.pg_current%'").Scan(&name))
	f.exec(t.Context(), "deallocate "+name)
	require.ErrorIs(t, votes["Prepare"](f.credited()), xa.ErrRolledBack)
	require.Zero(t, f.prepared())
	require.NoError(t, f.credited().prepare().rollback())
}

func TestTheTableDoesNotBloat(t *testing.T) {
	const rounds, perRound, size = 12, 8, 512 << 10
	f := newFixture(t)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin("alter table xacache_commits set (autovacuum_enabled = false, toast.autovacuum_enabled = false)")
	for seq := uint64(1); seq <= rounds*perRound; seq++ {
		f.commitRecord(thisRun, seq, bytes.Repeat([]byte{1}, size))
		if seq%perRound == 0 {
			f.trim(thisRun, seq)
		}
	}
	assert.Less(t, f.count("select pg_total_relation_size('xacache_commits')"), rounds*perRound*size/3)
}
