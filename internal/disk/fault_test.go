package disk

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func isLogSync(op errorfs.Op) bool {
	return op.Kind == errorfs.OpFileSyncData && path.Ext(op.Path) == ".log"
}

// progress is what one writer was told: its steps up to synced must survive, and none past limit may.
type progress struct{ synced, limit int }

// workload opens, fills, compacts and closes a store twice, and stops at the first error.
func workload(fs vfs.FS) (writers [3]progress) {
	const steps = 12
	for session := range 2 {
		db, err := Open(storeDir, small(fs))
		if err != nil {
			return writers
		}
		var running sync.WaitGroup
		for writer := range writers {
			running.Go(func() {
				told := &writers[writer]
				for n := session*steps + 1; n <= (session+1)*steps; n++ {
					err := db.Write(n%3 == 0, step(writer, n))
					if !NotWritten(err) {
						told.limit = n
					}
					if err != nil {
						return
					}
					if n%3 == 0 {
						told.synced = n
					}
				}
			})
		}
		running.Wait()
		_ = db.Compact(context.Background()) // Close reports any failure
		if db.Close() != nil {
			return writers
		}
	}
	return writers
}

func seeded(t *testing.T) *rand.Rand {
	t.Helper()
	seed := rand.Uint64()
	t.Log("seed", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// A bubble fails the test if anything hangs or is left running.
func TestFailEachOperation(t *testing.T) {
	for name, fails := range map[string]func(index, first int64) bool{
		"once":         func(index, first int64) bool { return index == first },
		"from then on": func(index, first int64) bool { return index >= first },
	} {
		t.Run(name, func(t *testing.T) {
			rng := seeded(t)
			var hit sync.Map
			for first, reached := int64(0), true; reached && !t.Failed(); first++ {
				synctest.Test(t, func(t *testing.T) {
					fs := vfs.NewCrashableMem()
					var count atomic.Int64
					writers := workload(hooked(fs, func(op errorfs.Op) error {
						if !fails(count.Add(1)-1, first) {
							return nil
						}
						hit.Store(path.Ext(op.Path), true)
						return syscall.ENOSPC
					}))
					reached = count.Load() > first
					// What is left is reopened with none, half or all of its unsynced data.
					cut := vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * rng.IntN(3), RNG: rng}
					db, err := Open(storeDir, small(fs.CrashClone(cut)))
					require.NoError(t, err, "operation %d", first)
					defer db.Close()
					all := contents(t, db)
					for writer, told := range writers {
						n := survivors(t, all, writer)
						require.GreaterOrEqual(t, n, told.synced, "operation %d", first)
						require.LessOrEqual(t, n, told.limit, "operation %d", first)
					}
				})
			}
			for _, kind := range []string{".log", ".sst", ".dbtmp"} {
				_, ok := hit.Load(kind)
				assert.True(t, ok, "no operation on a %s file failed", kind)
			}
		})
	}
}

func TestPowerCutAtEachOperation(t *testing.T) {
	cuts := &powerCuts{t: t}
	fs := cuts.before(func(errorfs.Op) bool { return true })
	for session := range 3 {
		db := openOn(t, fs)
		for n := session*25 + 1; n <= (session+1)*25; n++ {
			cuts.write(db, n, n%5 == 0)
		}
		require.NoError(t, db.Close())
	}
	cuts.requireSyncedStepsSurvive()
}

func TestEmptySyncedWriteIsABarrier(t *testing.T) {
	fs := vfs.NewCrashableMem()
	db := openOn(t, fs)
	require.NoError(t, db.Write(false, set("a", "1")))
	require.Empty(t, contents(t, openOn(t, afterPowerCut(fs))))
	require.NoError(t, db.Write(true, func(Batch) {}))
	assert.Equal(t, map[string]string{"a": "1"}, contents(t, openOn(t, afterPowerCut(fs))))
}

func TestFailedSyncLatchesAndFreezes(t *testing.T) {
	var (
		broken atomic.Bool
		logged bytes.Buffer
	)
	fs := vfs.NewCrashableMem()
	o := small(hooked(fs, func(op errorfs.Op) error {
		if isLogSync(op) && broken.CompareAndSwap(true, false) {
			return syscall.EIO
		}
		return nil
	}))
	o.Logger = slog.New(slog.NewTextHandler(&logged, nil))
	db := openAt(t, storeDir, o)
	broken.Store(true)
	err := db.Write(true, set("in doubt", "1"))
	require.ErrorIs(t, err, ErrFailed)
	require.ErrorIs(t, err, syscall.EIO)
	assert.False(t, NotWritten(err))
	<-db.Failed()
	frozen := snapshot(t, fs, storeDir)

	_, _, getErr := db.Get([]byte("in doubt"))
	writeErr := db.Write(true, set("refused", "2"))
	assert.True(t, NotWritten(writeErr))
	_, openErr := Open(storeDir, o)
	assert.ErrorIs(t, openErr, ErrLocked)
	for _, err := range []error{getErr, writeErr, db.Scan(nil, nil, nil), db.Compact(t.Context()), db.Err(), db.Close(), db.Close()} {
		assert.ErrorIs(t, err, syscall.EIO)
	}
	assert.ErrorIs(t, db.Err(), ErrClosed)
	assert.Equal(t, frozen, snapshot(t, fs, storeDir))
	assert.Equal(t, 1, strings.Count(logged.String(), "\n"), logged.String())

	// The write reached the file and was never synced, as after kill -9. Once read, it has to stay.
	want := map[string]string{"in doubt": "1"}
	require.Empty(t, contents(t, openOn(t, afterPowerCut(fs))))
	require.Equal(t, want, contents(t, openOn(t, fs)))
	assert.Equal(t, want, contents(t, openOn(t, afterPowerCut(fs))))
}

func TestWritersWaitForCompactionUntilItEnds(t *testing.T) {
	for name, outcome := range map[string]error{"succeeds": nil, "fails": syscall.EIO} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				release := make(chan struct{})
				db := openOn(t, hooked(vfs.NewMem(), func(op errorfs.Op) error {
					if op.Kind != errorfs.OpFileReadAt {
						return nil
					}
					<-release
					return outcome
				}))
				done := make(chan error, 3)
				for writer := range cap(done) {
					go func() {
						var err error
						for n := 1; n <= 200 && err == nil; n++ {
							err = db.Write(false, step(writer, n))
						}
						done <- err
					}()
				}
				synctest.Wait()
				assert.Empty(t, done)
				close(release)
				for range cap(done) {
					assert.ErrorIs(t, <-done, outcome)
				}
			})
		})
	}
}

func TestFailedReadIsNotLatched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var broken atomic.Bool
		db := openOn(t, hooked(vfs.NewMem(), func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileReadAt && broken.Load() {
				return syscall.EIO
			}
			return nil
		}))
		require.NoError(t, db.Write(true, set("a", "1")))
		require.NoError(t, db.Compact(t.Context()))
		synctest.Wait()
		broken.Store(true)
		_, _, err := db.Get([]byte("a"))
		assert.ErrorIs(t, err, syscall.EIO)
		_, err = scan(db, "", "")
		assert.ErrorIs(t, err, syscall.EIO)
		broken.Store(false)
		assert.Equal(t, map[string]string{"a": "1"}, contents(t, db))
	})
}
