package logstore

import (
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/disk"
)

const logDir = "log"

func optionsOn(fs vfs.FS) disk.Options {
	return disk.Options{FS: fs, MemTableBytes: 32 << 10, CacheBytes: 64 << 10, Logger: slog.New(slog.DiscardHandler)}
}

func openOn(t *testing.T, fs vfs.FS) *Store {
	t.Helper()
	s, err := Open(logDir, optionsOn(fs))
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func afterPowerCut(fs *vfs.MemFS) *vfs.MemFS { return fs.CrashClone(vfs.CrashCloneCfg{}) }

func beginRun(t *testing.T, s *Store) (number uint64, clean bool) {
	t.Helper()
	run, clean, err := s.BeginRun()
	require.NoError(t, err)
	return run.Number, clean
}

func TestNodeIsMadeOnceAndDiffersBetweenLogs(t *testing.T) {
	fs := vfs.NewCrashableMem()
	node := openOn(t, fs).Node()
	assert.Equal(t, node, openOn(t, afterPowerCut(fs)).Node())
	assert.NotEqual(t, node, openOn(t, vfs.NewMem()).Node())
}

func TestSequenceNeverGoesBack(t *testing.T) {
	fs := vfs.NewCrashableMem()
	var last uint64
	for life := range 6 {
		s := openOn(t, fs)
		if life%3 > 0 {
			beginRun(t, s)
		}
		if life%3 == 2 {
			s.seq.Store(s.seqLimit.Load() - 1) // so that this life outruns what it reserved
		}
		for range 3 {
			bound := s.LastSeq()
			seq, err := s.NextSeq()
			require.NoError(t, err)
			require.GreaterOrEqual(t, bound, last)
			require.Greater(t, seq, bound)
			last = seq
		}
		fs = afterPowerCut(fs)
	}
}

func TestRunKnowsHowTheLastOneEnded(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := openOn(t, fs)
	number, clean := beginRun(t, s)
	assert.True(t, clean, "a new log")
	_, _, err := s.BeginRun()
	assert.ErrorContains(t, err, "already has a transaction manager")

	next, clean := beginRun(t, openOn(t, afterPowerCut(fs)))
	assert.False(t, clean, "after a crash")
	assert.Greater(t, next, number)

	require.NoError(t, s.EndRun(false))
	_, clean = beginRun(t, s)
	assert.False(t, clean, "after a close that left work")

	require.NoError(t, s.EndRun(true))
	_, clean = beginRun(t, openOn(t, afterPowerCut(fs)))
	assert.True(t, clean, "after a close that left none")
}

func TestOpenRefusesWhatItCannotRead(t *testing.T) {
	for name, test := range map[string]struct {
		change func(disk.Batch)
		want   string
	}{
		"newer format":   {func(b disk.Batch) { b.Set(formatKey, []byte{FormatVersion + 1}) }, "format version 2, and this release reads up to version 1"},
		"other program":  {func(b disk.Batch) { b.Delete(formatKey) }, "some other program's pebble store"},
		"no header":      {func(b disk.Batch) { b.Delete(headerKey) }, "damaged: it has no header"},
		"damaged header": {func(b disk.Batch) { b.Set(headerKey, []byte("not a header")) }, "fails its checksum"},
	} {
		t.Run(name, func(t *testing.T) {
			fs := vfs.NewMem()
			s := openOn(t, fs)
			require.NoError(t, s.db.Write(true, test.change))
			require.NoError(t, s.Close())
			for range 2 { // the first refusal neither keeps the lock nor changes anything
				_, err := Open(logDir, optionsOn(fs))
				assert.ErrorContains(t, err, test.want)
			}
		})
	}
}

func TestDropMarksSparesKeptLaterAndOtherMarks(t *testing.T) {
	s := openOn(t, vfs.NewMem())
	require.NoError(t, s.Write(false, func(b *Batch) {
		for seq := range uint64(8) {
			b.Mark("db", seq+1)
		}
		b.Mark("db2", 1)
	}))
	require.NoError(t, s.Write(false, func(b *Batch) { b.DropMarks("db", 6, []uint64{2, 3, 6}) }))
	for database, want := range map[string][]uint64{"db": {2, 3, 6, 7, 8}, "db2": {1}} {
		marks, err := s.Marks(database)
		require.NoError(t, err)
		assert.Equal(t, want, marks)
	}
}
