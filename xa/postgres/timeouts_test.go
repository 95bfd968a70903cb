package postgres_test

import (
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func (f *fixture) awaitSessionsEnded() {
	f.Helper()
	require.Eventually(f, func() bool { return f.fenceLocks() == 0 }, patience, time.Millisecond)
}

func TestIdleTimeoutBeforeAVoteIsARollback(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	// In this mode no statement is prepared first, so it is the vote itself that meets the error.
	f := base.via(t, base.dsn, postgres.Config{}, inMode(pgx.QueryExecModeExec))
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	for name, vote := range votes {
		m := f.start()
		f.exec(m.ctx, credit, 1, 1)
		f.exec(m.ctx, "set local idle_in_transaction_session_timeout = 1")
		f.awaitSessionsEnded()
		err := vote(m.end())
		require.ErrorIs(t, err, xa.ErrRolledBack, name)
		requireCode(t, "25P03", err)
	}
	assert.Zero(t, f.balance(1)+f.prepared())
}

func TestTransactionTimeoutBeforeACommitIsARollback(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	if base.count("select current_setting('server_version_num')::int") < 17_0000 {
		t.Skip("transaction_timeout needs PostgreSQL 17")
	}
	f := base.via(t, base.dsn, postgres.Config{}, withSetting("transaction_timeout", "900"))
	require.NoError(t, f.extra.FenceEarlierRuns(t.Context(), thisRun))
	m := f.credited()
	f.awaitSessionsEnded()
	err := m.commit()
	require.ErrorIs(t, err, xa.ErrRolledBack)
	requireCode(t, "25P04", err)
}

func TestLostReplyOfAnOldTransactionStaysUnknown(t *testing.T) {
	t.Parallel()
	f, proxy := newFixture(t).proxied()
	m := f.start()
	f.exec(m.ctx, credit, 1, 1)
	f.exec(m.ctx, "select pg_sleep(1)") // old enough to be asked whether it lives
	proxy.Arm(cutproxy.Rule{Action: cutproxy.CutAfter, Match: cutproxy.Contains("commit\x00")})
	err := m.end().commit()
	require.Equal(t, xa.Unavailable, xa.CodeOf(err))
	assert.NotErrorIs(t, err, xa.ErrRolledBack)
	assert.Equal(t, 1, f.balance(1))
}
