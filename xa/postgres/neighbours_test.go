package postgres_test

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/txid"
)

// Two services without a log have one node if their resources have the same names.
func TestAnonymousRunWaitsOnlyForTheWritersOfItsFirstLook(t *testing.T) {
	t.Parallel()
	base := newFixture(t)
	f, proxy := base.proxied()
	neighbour := txid.Run{Node: thisRun.Node, Number: 1, Anonymous: true}
	starting := txid.Run{Node: thisRun.Node, Number: 2, Anonymous: true}
	begin := func(statement string, args ...any) *manual {
		m := base.startIn(neighbour, sql.TxOptions{})
		base.exec(m.ctx, statement, args...)
		return m.end()
	}
	reader, writer := begin("select from account"), begin(credit, 1, 1)
	require.ErrorContains(t, f.extra.FenceEarlierRuns(untilSent(t, proxy, "virtualtransaction in", 2), starting), "give this resource a Name")

	later := begin(credit, 2, 1)
	require.NoError(t, writer.commit())
	require.NoError(t, f.extra.FenceEarlierRuns(patiently(t), starting))
	require.NoError(t, reader.commit())
	require.NoError(t, later.commit())
}
