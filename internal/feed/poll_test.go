package feed

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/change"
)

func TestPollIsBoundedInBytes(t *testing.T) {
	x := newFixture(t)
	ctx, f, exec := t.Context(), x.feed, x.exec
	start, err := f.poll(ctx, new(timeout), change.Position{}, change.Position{}, false)
	require.NoError(t, err)
	for range 5 {
		exec("select xacache_invalidate(repeat('a', $1), repeat('b', $1), repeat('c', $1))", pageBytes/4)
	}
	exec(`insert into xacache_values (expires, epoch, origin, stamp, mark, notice, basis, marks, manager, cache, key, data)
		select now(), 1, 2, 1, size, $1, '1:1:', '{}', 'm', 'c', repeat('k', size)::bytea, 'value' from unnest($2::int[]) as size`,
		noticeToFetch, []int{maxPushedKey, maxPushedKey + 1})

	var pages []int
	for position, more := start.now, true; more; {
		p, err := f.poll(ctx, new(timeout), position, position, false)
		require.NoError(t, err)
		pages, more = append(pages, len(p.changes)), p.isFull()
		position = position.Toward(p.now, p.lastID)
		require.Len(t, p.notices, 2)
		for _, n := range p.notices {
			if assert.Equal(t, n.mark == maxPushedKey, n.push != nil) && n.push != nil {
				assert.Equal(t, len("value"), n.push.size)
			}
		}
	}
	assert.Equal(t, []int{6, 6, 3}, pages, "a transaction is never split")
}
