package postgres_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func afterConnect(statement string) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) {
		config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, statement)
			return err
		}
	}
}

func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// untilSent returns a context that ends when the text has been sent that many times.
func untilSent(t *testing.T, proxy *cutproxy.Proxy, text string, times int32) context.Context {
	ctx, cancel := context.WithCancel(patiently(t))
	t.Cleanup(cancel)
	var seen atomic.Int32
	proxy.Arm(cutproxy.Rule{Match: func(message []byte) bool {
		if cutproxy.Contains(text)(message) && seen.Add(1) == times {
			cancel()
		}
		return false
	}})
	return ctx
}

func TestLoginThatActsAsAnotherRoleFencesItsSessions(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	group, _ := base.newRole()
	byDefault, loginByDefault := base.newRole()
	byHook, loginByHook := base.newRole()
	base.admin("grant " + group + " to " + byDefault + ", " + byHook + "; alter role " + byDefault + " set role = " + group)
	for name, adjust := range map[string][]func(*pgxpool.Config){
		"the login's default":   {loginByDefault},
		"SET ROLE":              {loginByHook, afterConnect("set role " + group)},
		"session authorization": {afterConnect("set session authorization " + group)},
	} {
		f := base.via(t, base.dsn, postgres.Config{}, adjust...)
		m := f.credited()
		require.NoError(t, f.extra.Fence(patiently(t), m.xid), name)
		require.Error(t, m.commit(), name)

		m = f.start()
		f.exec(m.ctx, "set local role none")
		f.exec(m.ctx, credit, 2, 1)
		require.NoError(t, f.db.Commit(m.ctx, m.end().prepare().xid, false), name)
	}
	assert.Equal(t, []int{0, 3}, []int{base.balance(1), base.balance(2)})
}

func TestSessionThatMayNotBeEndedSparesNoOther(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	_, login := base.newRole()
	proxy, dsn := pgtest.Proxy(t, base.dsn)
	f := base.via(t, dsn, postgres.Config{}, login, func(config *pgxpool.Config) { config.MaxConns = 6 })
	// pg_locks lists sessions in the order of their locks' hashes, so each kind comes before the other.
	for range 4 {
		for _, in := range []*fixture{base, f} {
			in.exec(in.start().ctx, "select 1")
		}
	}
	err := f.extra.FenceEarlierRuns(untilSent(t, proxy, "select pid::", 2), txid.Run{Node: thisRun.Node, Number: thisRun.Number + 1})
	require.Eventually(t, func() bool { return base.fenceLocks() == 4 }, patience, time.Millisecond)
	assert.ErrorContains(t, err, "pg_signal_backend")
	assert.True(t, health.IsForOperator(err))
}

// rotation logs new connections in as the latest user, as a store of secrets does.
type rotation struct{ user atomic.Pointer[string] }

func (r *rotation) adjust(config *pgxpool.Config) {
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		c.User, c.Password = *r.user.Load(), "secret"
		return nil
	}
}

func TestPrepareAfterTheUserHasRotated(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	for _, way := range []string{"plain", "Direct", "tenant"} {
		first, _ := base.newRole()
		second, _ := base.newRole()
		tenant, _ := base.newRole()
		base.admin("grant " + tenant + " to " + first + ", " + second)
		var users rotation
		users.user.Store(&first)
		var config postgres.Config
		if way == "Direct" {
			config.Direct = base.via(t, base.dsn, config, users.adjust).pool
		}
		f := base.via(t, base.dsn, config, users.adjust)
		commit := func() {
			m := f.start()
			f.exec(m.ctx, "select set_config('app.tenant', '7', true)")
			if way == "tenant" {
				f.exec(m.ctx, "set role "+tenant)
			}
			f.exec(m.ctx, credit, 1, 1)
			require.NoError(t, f.db.Commit(m.ctx, m.end().prepare().xid, false), way)
		}
		commit()
		users.user.Store(&second)
		f.pool.Reset() // our own connections still have the first user
		commit()
		commit()
	}
	assert.Equal(t, 9, base.balance(1))
}

func TestBranchOfAnEarlierUserIsFinishedByAMemberOfItsRole(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	first, loginFirst := base.newRole()
	second, loginSecond := base.newRole()
	earlier := base.via(t, base.dsn, postgres.Config{}, loginFirst)
	xid := earlier.credited().prepare().xid
	earlier.extra.Abandon(xid)

	f := base.via(t, base.dsn, postgres.Config{}, loginSecond)
	err := f.db.Commit(t.Context(), xid, false)
	require.Equal(t, xa.ResourceError, xa.CodeOf(err))
	require.ErrorContains(t, err, "grant that role")
	base.admin("grant " + first + " to " + second)
	require.NoError(t, f.db.Commit(t.Context(), xid, false))
	assert.Equal(t, 1, base.balance(1))
}

// A pooler would hand the session, with its new role, to another client.
func TestRoleIsNotSwitchedBehindAPooler(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	role, _ := base.newRole()
	xid := base.credited().prepare().xid
	base.extra.Abandon(xid)
	f := base.via(t, pgtest.Bouncer(t, base.dsn, 1), postgres.Config{})
	f.exec(t.Context(), "set role "+role) // on the pooler's only session
	require.Equal(t, xa.ResourceError, xa.CodeOf(f.db.Commit(t.Context(), xid, false)))
	var current string
	require.NoError(t, f.db.QueryRow(t.Context(), "select current_user").Scan(&current))
	assert.Equal(t, role, current)
}
