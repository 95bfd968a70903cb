package postgres_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// Each database has its own pg_catalog, so one can be made to lack what other servers do.
func TestServerThatLacksWhatWeRelyOnIsRefusedByName(t *testing.T) {
	t.Parallel()
	const noLock = "alter function pg_catalog.pg_advisory_xact_lock_shared(int, int) rename to gone;"
	for name, test := range map[string]struct{ change, lacks string }{
		"no locks": {noLock, "advisory locks"},
		"locks that do nothing": {
			noLock + "create function pg_catalog.pg_advisory_xact_lock_shared(int, int) returns void language sql as ''", "advisory locks",
		},
		"no ids": {"alter function pg_catalog.pg_current_xact_id_if_assigned rename to gone", "transaction ids"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.admin("create or replace function pg_catalog.version() returns text language sql as $$ select 'OtherDB 1.0' $$;" + test.change)
			requireRefusal := func(err error) {
				t.Helper()
				require.ErrorContains(t, err, `"OtherDB 1.0", lacks PostgreSQL's `+test.lacks)
			}

			// With no manager, nothing has asked the server before the first transaction.
			m := f.start()
			_, err := f.db.Exec(m.ctx, credit, 1, 1)
			if err == nil {
				err = m.end().commit()
				require.ErrorIs(t, err, xa.ErrRolledBack)
			} else {
				require.NoError(t, m.end().rollback())
			}
			requireRefusal(err)

			managed := f.via(t, f.dsn, postgres.Config{})
			tm := manage(t, managed)
			requireRefusal(tm.Recovery().Report().Err())
			requireRefusal(tm.Run(t.Context(), func(ctx context.Context) error { return ways["Exec"](ctx, managed.db, increment) }))
			assert.Zero(t, f.balance(1))
		})
	}
}

func TestRefusalEndsOnceTheServerIsFit(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.admin("alter function pg_catalog.pg_xact_status rename to gone")
	require.ErrorContains(t, f.extra.Enroll(t.Context(), thisRun), "lacks")
	f.admin("alter function pg_catalog.gone rename to pg_xact_status")
	_, err := f.db.Recover(t.Context())
	require.NoError(t, err)
	require.NoError(t, f.credited().commit())
}
