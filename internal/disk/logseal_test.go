package disk

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func newestLog(files map[string]string) string {
	names := slices.DeleteFunc(slices.Collect(maps.Keys(files)), func(name string) bool { return !strings.HasSuffix(name, logSuffix) })
	return slices.Max(names)
}

// requireDamageRefused damages the first synced bytes of the newest log file in every way, one at a time.
func requireDamageRefused(t *testing.T, files map[string]string, synced int) {
	t.Helper()
	name := newestLog(files)
	data := files[name]
	damages := map[string]string{"an empty file": ""}
	for at := synced - 1; at >= 0; at -= 1 + synced/16 {
		damages[fmt.Sprint("a flipped bit in byte ", at)] = flipped(data, at)
		damages[fmt.Sprint("a cut at byte ", at)] = data[:at]
		damages[fmt.Sprint("zeros from byte ", at)] = data[:at] + strings.Repeat("\x00", len(data)-at)
	}
	refused := func(damage string, damaged map[string]string) {
		fs := restore(t, damaged)
		for _, open := range []func(string, Options) (*DB, error){Open, OpenReadOnly} {
			db, err := open(storeDir, small(fs))
			if err == nil {
				_ = db.Close()
			}
			require.ErrorIs(t, err, errDamaged, damage)
		}
		require.Equal(t, damaged, snapshot(t, fs, storeDir), "the refusal of %s changed the directory", damage)
	}
	damaged := maps.Clone(files)
	for damage, data := range damages {
		damaged[name] = data
		refused(damage, damaged)
	}
	delete(damaged, name)
	damaged["000000.log"] = "" // an old file that pebble keeps for reuse
	refused("the loss of the file", damaged)
}

// writeSteps syncs steps first to last, and returns how much of the newest log file they fill.
func writeSteps(t *testing.T, db *DB, fs vfs.FS, first, last int) (synced int) {
	t.Helper()
	for n := first; n <= last; n++ {
		require.NoError(t, db.Write(true, step(0, n)))
	}
	synctest.Wait()
	files := snapshot(t, fs, storeDir)
	return len(strings.TrimRight(files[newestLog(files)], "\x00"))
}

func TestDamageBeforeTheSyncedEndOfAKilledStoreIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := vfs.NewCrashableMem()
		synced := writeSteps(t, openAt(t, storeDir, Options{FS: fs}), fs, 1, 30)
		requireDamageRefused(t, snapshot(t, afterKill(fs), storeDir), synced)
	})
}

func TestDamageBeforeTheSyncedEndIsRefusedAfterAPowerCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := vfs.NewCrashableMem()
		db := openAt(t, storeDir, Options{FS: fs})
		for first := 1; first < 30; first += 10 {
			synced := writeSteps(t, db, fs, first, first+9)
			time.Sleep(logSealDelay)
			synctest.Wait()
			requireDamageRefused(t, snapshot(t, afterPowerCut(fs), storeDir), synced)
		}
	})
}

// slowSealFS holds back the return of each sync of the log's seal until resume is closed.
type slowSealFS struct {
	vfs.FS
	resume chan struct{}
}

type slowSeal struct {
	vfs.File
	resume chan struct{}
}

func (fs slowSealFS) Unwrap() vfs.FS { return fs.FS }

func (fs slowSealFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	file, err := fs.FS.OpenReadWrite(name, category, options...)
	if err == nil && fs.PathBase(name) == logSealFile {
		file = slowSeal{file, fs.resume}
	}
	return file, err
}

func (f slowSeal) SyncData() error {
	defer func() { <-f.resume }()
	return f.File.SyncData()
}

func TestWriteDuringTheSealsSyncIsSealedInTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs, resume := vfs.NewCrashableMem(), make(chan struct{})
		db := openAt(t, storeDir, Options{FS: slowSealFS{fs, resume}})
		writeSteps(t, db, fs, 1, 1)
		time.Sleep(logSealDelay)
		synctest.Wait()
		synced := writeSteps(t, db, fs, 2, 10)
		close(resume)
		time.Sleep(logSealDelay)
		synctest.Wait()
		requireDamageRefused(t, snapshot(t, afterPowerCut(fs), storeDir), synced)
	})
}

func TestTornTailAfterTheSyncedEndOpens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := vfs.NewCrashableMem()
		synced := writeSteps(t, openAt(t, storeDir, Options{FS: fs}), fs, 1, 30)
		files := snapshot(t, afterKill(fs), storeDir)
		name := newestLog(files)
		files[name] = files[name][:synced] + files[name][:100]
		assert.Equal(t, 30, survivors(t, contents(t, openOn(t, restore(t, files))), 0))
	})
}

// A release that keeps no seal of the log leaves none, or after a downgrade an old one.
func TestStoreOpensWithNoSealOfItsLogOrAnOldOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := vfs.NewCrashableMem()
		db := openOn(t, fs)
		writeSteps(t, db, fs, 1, 3)
		old := snapshot(t, fs, storeDir)[logSealFile]
		require.NotEmpty(t, old)
		writeSteps(t, db, fs, 4, 100)
		files := snapshot(t, afterKill(fs), storeDir)
		require.NotContains(t, files, strings.Fields(old)[0])

		files[logSealFile] = old
		assert.Equal(t, 100, survivors(t, contents(t, openOn(t, restore(t, files))), 0))
		delete(files, logSealFile)
		assert.Equal(t, 100, survivors(t, contents(t, openOn(t, restore(t, files))), 0))
	})
}

func TestFailedSyncIsNotSealed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs, failing := vfs.NewCrashableMem(), new(errorfs.Toggle)
		failing.Injector = errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileSyncData && strings.HasSuffix(op.Path, logSuffix) {
				return syscall.EIO
			}
			return nil
		})
		db := openOn(t, errorfs.Wrap(fs, failing))
		writeSteps(t, db, fs, 1, 3)
		failing.On()
		require.ErrorIs(t, db.Write(true, step(0, 4)), ErrFailed)
		synctest.Wait()

		files := snapshot(t, afterPowerCut(fs), storeDir)
		files[logSealFile] = snapshot(t, fs, storeDir)[logSealFile] // it reached the disk by itself
		assert.Equal(t, 3, survivors(t, contents(t, openOn(t, restore(t, files))), 0))
	})
}

func TestSealIsSyncedOnceASecondWhateverTheCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var syncs atomic.Int64
		fs := vfs.NewMem()
		db := openAt(t, storeDir, Options{FS: hooked(fs, func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileSyncData && strings.HasSuffix(op.Path, logSealFile) {
				syncs.Add(1)
			}
			return nil
		})})
		writeSteps(t, db, fs, 1, 50)
		assert.Zero(t, syncs.Load(), "no commit waits for it")
		time.Sleep(10 * logSealDelay)
		assert.EqualValues(t, 1, syncs.Load())
	})
}
