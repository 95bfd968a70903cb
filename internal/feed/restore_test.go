package feed

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/change"
)

// A dump has the rows of unlogged tables too, with ids that the new server has yet to reach.
func TestRestoredValuesAreNotNewsToEveryPoll(t *testing.T) {
	t.Parallel()
	x := newFixture(t)
	x.exec(`update xacache_ticks set home = 1;
		insert into xacache_values select (4000000000 + i)::text::xid8, now(), now() + '1 day', 1, 7, i, i, 2, '1:1:', array[i], 'm', 'c', 'k', ''
		from generate_series(1, 25) as i`)
	require.NoError(t, x.feed.startEpoch(t.Context(), new(timeout), 10))
	x.drain(x.feed.newSweeper())

	first, err := x.feed.poll(t.Context(), new(timeout), change.Position{}, change.Position{}, false)
	require.NoError(t, err)
	next, err := x.feed.poll(t.Context(), new(timeout), first.now, first.now, false)
	require.NoError(t, err)
	assert.Empty(t, next.notices)
	assert.Zero(t, x.count("xacache_values"))
}
