package disk

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/require"
)

func TestPowerCutInAPaddedLogFile(t *testing.T) {
	type image struct {
		fs     *vfs.MemFS
		synced int
	}
	var (
		mu       sync.Mutex
		images   []image
		synced   atomic.Int64
		paddings atomic.Int64
	)
	rng, fs := seeded(t), vfs.NewCrashableMem()
	options := small(hooked(fs, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWriteAt && strings.HasSuffix(op.Path, logSuffix) {
			paddings.Add(1)
		}
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && paddings.Load() > 0 {
			mu.Lock()
			defer mu.Unlock()
			n := int(synced.Load())
			images = append(images, image{fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rng}), n})
		}
		return nil
	}))
	options.MemTableBytes = 32 << 10 // so that a padded file is also followed by another
	db := openAt(t, storeDir, options)
	for n := 1; n <= 5*syncsBeforePadding; n++ {
		require.NoError(t, db.Write(true, step(0, n)))
		synced.Store(int64(n))
	}
	require.NoError(t, db.Close())

	require.Positive(t, paddings.Load())
	for _, image := range images {
		db := openOn(t, image.fs)
		require.GreaterOrEqual(t, survivors(t, contents(t, db), 0), image.synced)
		require.NoError(t, db.Close())
	}
}
