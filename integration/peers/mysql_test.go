//go:build unix

package peers

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/step"
)

// There a prepared branch stays with its session, so nobody else can end it before the fence.
func TestPauseWithABranchInMariaDB(t *testing.T) {
	s := newSite(t)
	config := mariatest.Database(t)
	s.mysql = config.FormatDSN()
	db := sql.OpenDB(mariatest.Connector(t, config))
	defer db.Close()
	_, err := db.ExecContext(t.Context(), `create table item as select 0 as value`)
	require.NoError(t, err)

	for _, at := range []step.Step{step.Prepared, step.Decided} {
		s.inTurn(string(at), func(t *testing.T) {
			w, committed := s.next(home), at == step.Decided
			paused, id := s.pauseAt(at, w)
			r := s.openSurvivor()
			s.awaitSettled(id)
			require.NoError(t, r.close())

			var value int
			require.NoError(t, db.QueryRowContext(t.Context(), `select value from item for update nowait`).Scan(&value))
			require.Equal(t, committed, value == w.Value)
			s.expect(w, committed)
			result := paused.wake()
			require.Equal(t, outcome{RolledBack: !committed, Error: result.Error}, result)
			s.expectHealing(paused.write, home)
		})
	}
}
