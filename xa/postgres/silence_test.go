package postgres_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
)

// pgxpool lets a login run for two minutes whatever its caller does, and keeps its place meanwhile.
func TestOutageDoesNotFillThePoolWithLoginsThatHang(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	proxy, viaProxy := pgtest.Proxy(t, f.dsn)
	f.pool = pgtest.Pool(t, viaProxy, 1)
	db, err := postgres.New(connpool.WithInterval(t.Context(), 100*time.Millisecond), f.pool, postgres.Config{})
	require.NoError(t, err)
	defer db.Close()
	f.db = db
	_, err = db.Recover(t.Context())
	require.NoError(t, err)

	proxy.BlackHole()
	_, database := participant.Of(db)
	answering, stop := database.(interface {
		UntilSilent(context.Context) (context.Context, context.CancelFunc)
	}).UntilSilent(t.Context())
	defer stop()
	<-answering.Done()
	during := f.start()
	ctx, cancel := context.WithTimeout(during.ctx, 100*time.Millisecond)
	defer cancel()
	_, err = db.Exec(ctx, credit, 1, 1)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, db.Rollback(t.Context(), during.xid))
	require.Zero(t, f.pool.Stat().ConstructingConns())

	proxy.Forget()
	proxy.Accept()
	require.NoError(t, f.credited().commit())
	assert.Equal(t, 1, f.balance(1))
}

func TestOwnConnectionsLeaveAStandbyBehindTheSameName(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{"fsync": "off"})
	_, err := pgtest.Pool(t, server.DSN("postgres"), 1).Exec(t.Context(),
		"do $$ begin execute format('copy (select) to %L', current_setting('data_directory') || '/standby.signal'); end $$")
	require.NoError(t, err)
	require.NoError(t, server.Restart(t.Context(), pgserver.Fast))
	standby, err := pgx.ParseConfig(server.DSN("postgres"))
	require.NoError(t, err)

	var stale atomic.Bool
	stale.Store(true)
	f := newFixture(t)
	f = f.via(t, f.dsn, postgres.Config{}, func(config *pgxpool.Config) {
		config.BeforeConnect = func(_ context.Context, login *pgx.ConnConfig) error {
			if stale.Load() {
				*login = *standby.Copy()
			}
			return nil
		}
	})
	_, err = f.db.Recover(t.Context()) // a question that a standby answers
	require.NoError(t, err)
	stale.Store(false)
	assert.NoError(t, f.extra.Enroll(t.Context(), thisRun))
}

func TestOwnConnectionsKeepToThePoolsLifetime(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f = f.via(t, f.dsn+"&application_name=own", postgres.Config{}, func(config *pgxpool.Config) { config.MaxConnLifetime = time.Second })
	const sessions = " from pg_stat_activity where datname = current_database() and application_name = 'own'"
	const birth = "(extract(epoch from backend_start) * 1e6)::int8"
	use := func() {
		_, err := f.db.Recover(t.Context())
		require.NoError(t, err)
	}
	use()
	older := fmt.Sprintf("select count(*)%s and %s <= %d", sessions, birth, f.count("select coalesce(max("+birth+"), 0)"+sessions))
	for deadline := time.Now().Add(patience); f.count(older) > 0; time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "a connection has outlived its lifetime")
		use() // so that none is closed as idle
	}
}
