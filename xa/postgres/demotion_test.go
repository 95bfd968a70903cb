package postgres_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
)

func TestReaderStaysReadyWhenItsServerBecomesAStandby(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{"fsync": "off"})
	f := fixtureOn(t, server.DSN("postgres"))
	_, err := f.db.Recover(t.Context())
	require.NoError(t, err)
	reader := f.start()
	f.exec(reader.ctx, "select from account")

	f.admin("do $$ begin execute format('copy (select) to %L', current_setting('data_directory') || '/standby.signal'); end $$")
	require.NoError(t, server.Restart(t.Context(), pgserver.Fast))
	require.NoError(t, reader.rollback())

	curable := func(c health.Condition) bool { return !health.IsForOperator(c.Err) }
	time.Sleep(time.Second) // a fence that is outstanding shows by then
	for deadline := time.Now().Add(2 * patience); slices.ContainsFunc(f.extra.Conditions(), curable); time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "%v", f.extra.Conditions())
	}
}
