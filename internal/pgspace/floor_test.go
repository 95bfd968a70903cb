package pgspace

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/pgserver"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/tuple"
)

func newManualAlone(t *testing.T) *manual {
	t.Parallel()
	return newManual(t, pgtest.Pool(t, pgtest.Database(t), 4), "")
}

// churn has many entries come and go, and then advances the floors twice.
func (m *manual) churn() {
	m.Helper()
	m.exec("select nextval(%s) from generate_series(1, %d)", m.here.sequence, 2*minAdvance)
	m.advance(jobs)
	m.advance(jobs)
}

// beginWrite leaves a write of the other process uncommitted.
func (m *manual) beginWrite(entries ...tuple.Entry) *branch {
	b, err := m.there.join(m.ctx)
	require.NoError(m, err)
	m.Cleanup(func() { b.solo.End(m.ctx) })
	_, err = b.session.Call(m.ctx, "set local idle_in_transaction_session_timeout = 0", func([][]string) pgrules.Effect { return pgrules.Locked })
	require.NoError(m, err)
	types := make([]string, len(entries))
	for i := range entries {
		entries[i].Terms = m.there.salted(entries[i].Terms)
	}
	require.NoError(m, b.write(m.ctx, entries, types, amount{}))
	return b
}

func TestAFloorWaitsForAnOpenWriter(t *testing.T) {
	var manyTerms []tuple.Term
	for i := range byte(maxMarks + 1) {
		manyTerms = append(manyTerms, tuple.Term{i + 1})
	}
	for name, c := range map[string]struct {
		terms    []tuple.Term
		prepares bool
	}{"plain": {terms: jobs[0]}, "with a coarse mark": {terms: manyTerms}, "that prepares": {jobs[0], true}} {
		t.Run(name, func(t *testing.T) {
			m := newManualAlone(t)
			next := m.listen("")
			b := m.beginWrite(tuple.Entry{Terms: c.terms})
			m.churn()
			commit := func() { require.NoError(t, b.solo.Commit(m.ctx)) }
			if c.prepares {
				_, err := b.query(m.ctx, "prepare transaction 'open writer'")
				require.NoError(t, err)
				commit = func() { m.exec("commit prepared 'open writer'") }
			}
			m.churn()
			fetch := func() bool { heard, err := m.here.fetchEvents(m.ctx); return assert.NoError(t, err) && heard }
			require.False(t, fetch())
			commit()
			m.churn()
			require.True(t, fetch())
			assert.Equal(t, uint64(1), next())
			require.Len(t, m.find(m.ctx, tuple.Query{Patterns: jobs, Take: true}), 1)
			m.churn()
			assert.Greater(t, m.here.floors.ofSpace().id, uint64(4*minAdvance))
		})
	}
}

func TestAFloorAdvancesThoughSomeWriterIsAlwaysOpen(t *testing.T) {
	m := newManualAlone(t)
	first := m.beginWrite(tuple.Entry{Terms: jobs[0]})
	m.churn()
	second := m.beginWrite(tuple.Entry{Terms: jobs[0]})
	first.solo.End(m.ctx)
	m.churn()
	assert.Greater(t, m.here.floors.ofSpace().id, uint64(minAdvance))
	require.NoError(t, second.solo.Commit(m.ctx))
	assert.Len(t, m.find(m.ctx, tuple.Query{Patterns: jobs}), 1)
}

func TestAFloorWaitsForARenewalInProgress(t *testing.T) {
	m := newManualAlone(t)
	m.fill(1, jobTerm, longAgo)
	renewal, err := m.pool.Begin(m.ctx)
	require.NoError(t, err)
	defer renewal.Rollback(m.ctx)
	_, err = renewal.Exec(m.ctx, m.here.sql("insert into @amendments (space, id, expires) select space, id, %s from @entries", forever))
	require.NoError(t, err)
	m.churn()
	require.NoError(t, renewal.Commit(m.ctx))
	m.churn()
	assert.Len(t, m.find(m.ctx, tuple.Query{Patterns: jobs}), 1)
}

func TestAnOlderSnapshotSeesEntriesBelowTheFloor(t *testing.T) {
	m := newManualAlone(t)
	m.fill(1, jobTerm, forever)
	old, err := m.pool.Begin(m.ctx)
	require.NoError(t, err)
	defer old.Rollback(m.ctx)
	_, err = old.Exec(m.ctx, "set transaction isolation level repeatable read; select")
	require.NoError(t, err)
	m.find(m.ctx, tuple.Query{Patterns: jobs, Take: true})
	m.churn()
	require.Greater(t, m.here.floors.ofSpace().id, uint64(1))
	q := search{Query: tuple.Query{Patterns: anything}, branch: newBranch(m.here, nil), last: never}
	var state string
	require.NoError(t, old.QueryRow(m.ctx, "select state from "+q.findSQL("exists", 1, nil, noAbsence)).Scan(&state))
	assert.Equal(t, "found", state)
}

func TestAFloorDoesNotOutlastARestore(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, map[string]string{"fsync": "off"})
	m := newManual(t, pgtest.Pool(t, server.DSN("postgres"), 2), "")
	for _, restore := range []func(){
		func() { m.exec("drop sequence @ids; create sequence @ids") },
		func() {
			m.exec("select setval(%s, 1)", m.here.sequence)
			require.NoError(t, server.Restart(m.ctx, pgserver.Fast))
			m.pool.Reset()
		},
	} {
		m.churn()
		require.Greater(t, m.here.floors.ofSpace().id, uint64(minAdvance))
		restore()
		require.NoError(t, m.here.Write(m.ctx, []tuple.Entry{{Terms: jobs[0], Lease: tuple.Lease{Expires: time.Now().Add(time.Hour).UnixNano()}}}))
		assert.Len(t, m.find(m.ctx, tuple.Query{Patterns: jobs}), 1, "before the floors have advanced")
		m.churn()
		assert.Len(t, m.find(m.ctx, tuple.Query{Patterns: jobs, Take: true}), 1)
	}
}
