package recovery_test

import (
	"flag"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/logstore"
)

var commits = flag.Int("commits", 8000, "how many commits TestFinishedRecordsAreReclaimed makes; try 1000000")

func TestFinishedRecordsAreReclaimed(t *testing.T) {
	const (
		perSecond = 200
		// Room for pebble's own log files and manifest. The default run writes several times as much.
		maxLogBytes = 640 << 10
	)
	inBothProtocols(t, func(t *testing.T, s *site, base setup) {
		s.disk = vfs.NewMem() // one that can crash copies a file at each sync
		p := s.start(base)
		store := (*logstore.Store)(p.log)
		for i := range *commits {
			require.NoError(t, p.write(i+1, s.orders, s.stock))
			if i%perSecond == 0 {
				require.LessOrEqual(t, s.orders.Records(p.log.Node()), 2*perSecond)
				time.Sleep(time.Second) // pebble's background work ends meanwhile
				require.Less(t, directoryBytes(t, s.disk, "log"), int64(maxLogBytes), "after %d commits", i)
			}
		}
		awaitTrim()
		p.requireCached(*commits)
		assert.Zero(t, s.orders.Records(p.log.Node()))
		keys := 0
		require.NoError(t, store.Disk().Scan(nil, nil, func(_, _ []byte) bool { keys++; return true }))
		assert.Less(t, keys, 16, "only the entry and what describes the log and its resources")
	})
}

func directoryBytes(t *testing.T, fs vfs.FS, dir string) (total int64) {
	names, err := fs.List(dir)
	require.NoError(t, err)
	for _, name := range names {
		if info, err := fs.Stat(fs.PathJoin(dir, name)); err == nil { // unless it has just been deleted
			total += info.Size()
		}
	}
	return total
}
