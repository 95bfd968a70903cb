package disk

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestReadsSeeWrites(t *testing.T) {
	var logged bytes.Buffer
	dir := t.TempDir()
	o := Options{Logger: slog.New(slog.NewTextHandler(&logged, &slog.HandlerOptions{Level: slog.LevelDebug}))}
	db := openAt(t, dir, o)
	require.NoError(t, db.Write(false, func(b Batch) {
		for key := range strings.FieldsSeq("a b c d e f g") {
			b.Set([]byte(key), []byte(key+key))
		}
		b.Set([]byte("h"), nil)
		b.Delete([]byte("g"))
		b.DeleteRange(nil, []byte("b"))
		b.DeleteRange([]byte("c"), []byte("e"))
		b.DeleteRange([]byte("z"), []byte("a"))
	}))
	for range 2 {
		assert.Equal(t, map[string]string{"b": "bb", "e": "ee", "f": "ff", "h": ""}, contents(t, db))
		part, err := scan(db, "e", "h")
		require.NoError(t, err)
		assert.Equal(t, map[string]string{"e": "ee", "f": "ff"}, part)
		part, err = scan(db, "h", "e")
		require.NoError(t, err)
		assert.Empty(t, part)

		visits := 0
		require.NoError(t, db.Scan(nil, nil, func(_, _ []byte) bool { visits++; return false }))
		assert.Equal(t, 1, visits)

		for key, want := range map[string]bool{"b": true, "h": true, "g": false, "": false} {
			value, found, err := db.Get([]byte(key))
			require.NoError(t, err)
			assert.Equal(t, want, found, key)
			clear(value) // a copy, so the next round still finds the original
		}
		require.NoError(t, db.Compact(t.Context()))
		require.NoError(t, db.Close())
		db = openAt(t, dir, o)
	}
	assert.Equal(t, format, db.pebble.FormatMajorVersion())
	assert.Empty(t, logged.String())
}

func TestInvalidBatchIsRefusedWhole(t *testing.T) {
	db := openOn(t, vfs.NewMem())
	for want, spoil := range map[error]func(Batch){
		errEmptyKey: func(b Batch) { b.Delete(nil) },
		errTooLarge: func(b Batch) { b.Set([]byte("big"), make([]byte, MaxBatchBytes)) },
	} {
		err := db.Write(true, func(b Batch) { set("a", "1")(b); spoil(b); set("b", "2")(b) })
		require.ErrorIs(t, err, want)
		assert.True(t, NotWritten(err))
	}
	assert.Empty(t, contents(t, db))
	assert.NoError(t, db.Write(true, set("larger than a memtable", strings.Repeat("x", 1<<20))))
	assert.False(t, NotWritten(nil))
}

func TestPanicInCallbackLeavesStoreUsable(t *testing.T) {
	db := openOn(t, vfs.NewMem())
	assert.Panics(t, func() { _ = db.Write(true, func(b Batch) { set("lost", "")(b); panic("fill") }) })
	require.NoError(t, db.Write(true, set("a", "1")))
	assert.Panics(t, func() { _ = db.Scan(nil, nil, func(_, _ []byte) bool { panic("visit") }) })
	assert.Equal(t, map[string]string{"a": "1"}, contents(t, db))
	assert.NoError(t, db.Close())
}

func TestCloseWaitsForScanWhoseVisitorCallsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := openOn(t, vfs.NewMem())
		require.NoError(t, db.Write(false, func(b Batch) { set("a", "1")(b); set("c", "3")(b) }))
		closed := make(chan error, 2)
		var seen []string
		require.NoError(t, db.Scan(nil, nil, func(key, _ []byte) bool {
			if seen = append(seen, string(key)); len(seen) == 1 {
				require.NoError(t, db.Write(true, set("b", "2")))
				go func() { closed <- db.Close() }()
				go func() { closed <- db.Close() }()
				synctest.Wait()
			}
			assert.Empty(t, closed)
			_, _, err := db.Get(key)
			assert.ErrorIs(t, err, ErrClosed)
			err = db.Write(true, set("d", "4"))
			assert.ErrorIs(t, err, ErrClosed)
			assert.True(t, NotWritten(err))
			return true
		}))
		assert.Equal(t, []string{"a", "c"}, seen)
		assert.NoError(t, <-closed)
		assert.NoError(t, <-closed)

		assert.ErrorIs(t, db.Err(), ErrClosed)
		assert.ErrorIs(t, db.Scan(nil, nil, nil), ErrClosed)
		assert.ErrorIs(t, db.Compact(t.Context()), ErrClosed)
		assert.Zero(t, db.DiskBytes())
	})
}

func TestCloseAmongBusyCallersKeepsAcceptedWrites(t *testing.T) {
	for range 20 {
		fs := vfs.NewCrashableMem()
		db := openOn(t, fs)
		var accepted [4]int
		var callers sync.WaitGroup
		busy := make(chan struct{}, 1)
		for writer := range accepted {
			callers.Go(func() {
				for db.Write(false, step(writer, accepted[writer]+1)) == nil {
					if accepted[writer]++; accepted[writer] > 10 {
						signal(busy)
					}
				}
			})
		}
		callers.Go(func() { _ = db.Compact(context.Background()) })
		<-busy
		require.NoError(t, db.Close())
		callers.Wait()
		all := contents(t, openOn(t, afterPowerCut(fs)))
		for writer, n := range accepted {
			require.Equal(t, n, survivors(t, all, writer))
		}
	}
}

func TestConcurrentWritesShareASync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var syncs atomic.Int64
		db := openOn(t, hooked(vfs.NewMem(), func(op errorfs.Op) error {
			if isLogSync(op) {
				syncs.Add(1)
				time.Sleep(time.Millisecond)
			}
			return nil
		}))
		syncs.Store(0)
		var writers sync.WaitGroup
		for range 16 {
			writers.Go(func() { assert.NoError(t, db.Write(true, set("a", "1"))) })
		}
		writers.Wait()
		assert.Contains(t, []int64{1, 2}, syncs.Load())
	})
}

// Pebble keeps pools for the whole process, and nothing in them may belong to one bubble.
func TestRunsInOneBubbleAfterAnother(t *testing.T) {
	for range 50 {
		synctest.Test(t, func(t *testing.T) {
			fs := vfs.NewCrashableMem()
			db := openOn(t, fs)
			for n := 1; n <= 40; n++ {
				require.NoError(t, db.Write(n%4 == 0, step(0, n)))
				require.NoError(t, db.Write(false, func(b Batch) { b.DeleteRange([]byte("a"), []byte("b")) }))
			}
			time.Sleep(time.Hour)
			require.NoError(t, db.Compact(t.Context()))
			require.Equal(t, 40, survivors(t, contents(t, openOn(t, afterPowerCut(fs))), 0))
		})
	}
}

func TestChurnLeavesDirectoryBounded(t *testing.T) {
	const memTable, keys, commits = 64 << 10, 100, 20_000
	fs := vfs.NewMem()
	db := openAt(t, storeDir, Options{FS: fs, MemTableBytes: memTable})
	noise, value := rand.NewChaCha8([32]byte{}), make([]byte, 200)
	for n := range commits {
		_, _ = noise.Read(value)
		require.NoError(t, db.Write(false, func(b Batch) {
			b.Set(fmt.Append(nil, "entry/", n%keys), value)
			b.Set(fmt.Appendf(nil, "record/%08d", n), value)
			b.Delete(fmt.Appendf(nil, "record/%08d", n-keys))
		}))
	}
	assert.Positive(t, db.DiskBytes())
	require.NoError(t, db.Close())
	size := 0
	for _, data := range snapshot(t, fs, storeDir) {
		size += len(data)
	}
	assert.Less(t, size, 2<<20, "of 9 MB written")
}
