package pgspace

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/tuple"
)

// Release 1 sends and reads names as text in its session's encoding.
func TestNamesAreSharedWithRelease1UnderAnotherClientEncoding(t *testing.T) {
	t.Parallel()
	const name, typeName = "café", "注文"
	dsn := pgtest.Database(t)
	m := newManual(t, pgtest.Pool(t, dsn+"&client_encoding=LATIN1", 2), "")
	m.here = m.open(name)
	take := func(s *Store) (types []string) {
		found, err := s.Find(m.ctx, tuple.Query{Patterns: anything, Limit: 10, Take: true, NoWait: true})
		require.NoError(t, err)
		for _, e := range found {
			types = append(types, e.Type)
		}
		return types
	}

	m.here.Reconsider(typeName)
	m.exec("select @write(%s, '{null}', array[%s], array['{}'], array[''::bytea], '{}', 0)", pgrules.QuoteText(name), pgrules.QuoteText(typeName))
	assert.Equal(t, []string{typeName}, take(m.here), "what release 1 writes to a space that was empty when we opened it")
	m.exec("delete from @entries")

	require.NoError(t, m.here.Write(m.ctx, []tuple.Entry{{Type: typeName}}))
	var gotName, gotType string
	assert.NoError(t, m.pool.QueryRow(m.ctx, m.here.sql("select space, type from @entries")).Scan(&gotName, &gotType))
	assert.Equal(t, []string{name, typeName}, []string{gotName, gotType}, "what release 1 reads")

	other := newManual(t, pgtest.Pool(t, dsn, 2), "").open(name)
	other.Reconsider(typeName)
	assert.Equal(t, []string{typeName}, take(other), "what a process with the default encoding takes")
}

func TestASchemaKeepsItsMeaningWhenASessionChangesItsEncoding(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Database(t), 2)
	_, err := pool.Exec(t.Context(), `create schema "café"`)
	require.NoError(t, err)
	m := newManual(t, pool, "café")
	m.churn()
	b, err := m.here.join(m.ctx)
	require.NoError(t, err)
	defer b.solo.End(m.ctx)
	_, err = b.session.Call(m.ctx, "set local idle_in_transaction_session_timeout = 0; set local client_encoding = LATIN1",
		func([][]string) pgrules.Effect { return pgrules.Locked })
	require.NoError(t, err)
	require.NoError(t, b.write(m.ctx, []tuple.Entry{{}}, []string{"job"}, amount{}))
	q := search{Query: tuple.Query{Patterns: anything, Limit: 1, Take: true}, branch: b, last: never}
	_, err = q.try(m.ctx)
	require.NoError(t, err)
	assert.Len(t, q.found, 1)
}
