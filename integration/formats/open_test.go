package formats

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/shelf"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa"
)

func TestStoredFixtures(t *testing.T) {
	dirs, err := filepath.Glob("testdata/v*")
	require.NoError(t, err)
	require.NotEmpty(t, dirs)
	for _, dir := range dirs {
		t.Run(filepath.Base(dir), func(t *testing.T) { checkFixture(t, dir) })
	}
}

func checkFixture(t *testing.T, dir string) {
	p := restore(t, dir)
	p.checkLog(t)
	s := p.open(t.Context(), t)

	report := s.tm.Recovery().Report()
	require.NoError(t, report.Err())
	assert.Equal(t, []int{2, 1}, []int{report.Committed, report.RolledBack})
	assert.Empty(t, report.Strangers)
	assert.Empty(t, p.queue.Prepared())
	assert.Empty(t, query(t, p.stockDSN, `select gid from pg_prepared_xacts where database = current_database()`))
	const rows = `select format('%s=%s ', id, balance) from account order by id`
	assert.Equal(t, "1=100 2=200 4=0 ", query(t, p.ordersDSN, rows)+query(t, p.stockDSN, rows))

	s.checkCaches(t)
	s.checkSpace(t)
	require.NoError(t, s.tm.Run(t.Context(), func(ctx context.Context) error { return s.setBalance(ctx, s.orders, 1, 101) }))
	s.close()
	p.checkExpiry(t)
}

func restore(t *testing.T, dir string) premises {
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(dir, name))
		require.NoError(t, err)
		return string(text)
	}
	p := newPremises(t)
	require.NoError(t, os.CopyFS(p.logDir, os.DirFS(filepath.Join(dir, logDir))))
	execute(t, p.ordersDSN, read(ordersDump))
	execute(t, p.stockDSN, read(stockDump))
	xid, err := xa.ParseXid(read(queueXid))
	require.NoError(t, err)
	p.queue.Plant(xid)
	return p
}

func (p premises) checkLog(t *testing.T) {
	log, err := logstore.OpenReadOnly(p.logDir, disk.Options{})
	require.NoError(t, err)
	defer log.Close()
	_, _, err = log.Verify(t.Context())
	require.NoError(t, err)
	decisions, err := log.Decisions()
	require.NoError(t, err)
	require.Len(t, decisions, 1)
}

func (s *shop) checkCaches(t *testing.T) {
	ctx := t.Context()
	balances, err := s.balances.GetAll(ctx, []int{1, 2, 3, 4})
	require.NoError(t, err)
	assert.Equal(t, map[int]int{1: 100, 2: 200, 3: 300, 4: 0}, balances)

	keys, wreath := []string{"cleared", "teapot", "wreath"}, product{Name: "wreath"}
	products, err := s.products.GetAll(ctx, keys)
	require.NoError(t, err)
	assert.Equal(t, map[string]product{"teapot": teapot, "wreath": wreath}, products)

	require.NoError(t, s.caches.Invalidate(ctx, "kitchen"))
	products, err = s.products.GetAll(ctx, keys)
	require.NoError(t, err)
	assert.Equal(t, map[string]product{"wreath": wreath}, products)
}

func (s *shop) checkSpace(t *testing.T) {
	ctx := t.Context()
	var jobs []job
	for entry, err := range space.Contents(ctx, s.jobs, space.Any[job]()) {
		require.NoError(t, err)
		jobs = append(jobs, entry)
	}
	assert.Equal(t, []job{{"pack", 1}, {"pack", 3}, {"ship", 2}}, jobs)

	first, err := space.Take(ctx, s.jobs, space.Detailed(space.Like(job{Order: 1})).NoWait()) // by its stored terms
	require.NoError(t, err)
	assert.Equal(t, 1, first.Rollbacks)
	assert.WithinDuration(t, time.Now().Add(decades), first.Lease.Expires, decades/2)

	events := make(chan space.Event[job], 1)
	_, err = space.Reattach(ctx, s.jobs, "refunds", func(_ context.Context, event space.Event[job]) { events <- event })
	require.NoError(t, err)
	_, err = space.WriteBatch(ctx, s.jobs, []job{{"pack", 4}, {"refund", 1}}, space.Forever)
	require.NoError(t, err)
	select {
	case event := <-events:
		assert.Equal(t, job{"refund", 1}, event.Entry)
		assert.Equal(t, "desk", event.Handback)
	case <-time.After(patience):
		t.Error("the stored registration heard nothing")
	}
}

// checkExpiry looks at the disk, since a cache does not tell when an entry is due.
func (p premises) checkExpiry(t *testing.T) {
	log, err := logstore.Open(p.logDir, disk.Options{})
	require.NoError(t, err)
	defer log.Close()
	area, err := log.Claim("caches", logstore.AreaOptions{Cached: true})
	require.NoError(t, err)
	shelves, err := shelf.List(area)
	require.NoError(t, err)
	due := 0
	for _, s := range shelves {
		bay, err := s.Current()
		require.NoError(t, err)
		require.NoError(t, bay.Deadlines(shelf.Row{}, func(row shelf.Row) bool {
			record, _, err := bay.Get(row.Key)
			require.NoError(t, err)
			assert.Equal(t, row.Deadline, record.Deadline)
			assert.WithinDuration(t, time.Now().Add(decades), time.Unix(0, row.Deadline), decades/2)
			due++
			return true
		}))
	}
	assert.Equal(t, 1, due)
}
