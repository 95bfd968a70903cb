package disk

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/require"
)

// powerCuts collects what power cuts would have left of one writer's steps.
type powerCuts struct {
	t      *testing.T
	synced atomic.Int64 // the last step that must survive

	mu     sync.Mutex
	images []image
}

type image struct {
	fs     *vfs.MemFS
	synced int
}

// before returns a file system that is cut, with half of its unsynced data, before each chosen write.
func (c *powerCuts) before(chosen func(errorfs.Op) bool) vfs.FS {
	rng, fs := seeded(c.t), vfs.NewCrashableMem()
	return hooked(fs, func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && chosen(op) {
			c.mu.Lock()
			defer c.mu.Unlock()
			synced := int(c.synced.Load()) // first, since a later step need not be in the image
			c.images = append(c.images, image{fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rng}), synced})
		}
		return nil
	})
}

func (c *powerCuts) write(db *DB, n int, sync bool) {
	c.t.Helper()
	require.NoError(c.t, db.Write(sync, step(0, n)))
	if sync {
		c.synced.Store(int64(n))
	}
}

func (c *powerCuts) requireSyncedStepsSurvive() {
	c.t.Helper()
	require.NotEmpty(c.t, c.images)
	for _, image := range c.images {
		db := openOn(c.t, image.fs)
		require.GreaterOrEqual(c.t, survivors(c.t, contents(c.t, db), 0), image.synced)
		require.NoError(c.t, db.Close())
	}
}

func afterPowerCut(fs *vfs.MemFS) *vfs.MemFS { return fs.CrashClone(vfs.CrashCloneCfg{}) }

// afterKill keeps the unsynced data too.
func afterKill(fs *vfs.MemFS) *vfs.MemFS {
	return fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(1, 1))})
}
