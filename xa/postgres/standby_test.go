package postgres_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
)

// A standby has none of the primary's sessions, and may have yet to replay a commit.
func TestStandbyIsNotAskedWhatCommitted(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{"fsync": "off"})
	dsn := server.DSN("postgres")
	f := fixtureOn(t, dsn)
	require.NoError(t, f.extra.Enroll(t.Context(), thisRun))
	f.admin("do $$ begin execute format('copy (select) to %L', current_setting('data_directory') || '/standby.signal'); end $$")
	require.NoError(t, server.Restart(t.Context(), pgserver.Fast))
	f.outside.Reset()

	direct := pgtest.Pool(t, dsn, 1)
	f = f.via(t, dsn, postgres.Config{Direct: direct})
	questions := func() []error {
		_, records := f.extra.ReadRecords(t.Context(), thisRun.Owner(), 1, 1)
		_, fate := f.extra.Fate(t.Context(), "3")
		return []error{records, fate, f.extra.Fence(t.Context(), newXid(thisRun))}
	}
	for _, err := range questions() {
		assert.ErrorContains(t, err, "standby")
	}
	assert.Zero(t, direct.Stat().TotalConns(), "only a new connection can find the primary")

	require.NoError(t, f.extra.FenceEarlierRuns(t.Context(), thisRun), "a manager that only reads can start")
	reader := f.start()
	f.exec(reader.ctx, "select from account")
	require.NoError(t, reader.end().commit())

	f.admin("select pg_promote()")
	for _, err := range questions() {
		assert.NoError(t, err)
	}
}
