package disk

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble charges its memtables to the block cache, so the cache is given room for both, and a
// store's memory budget is CacheBytes + MemTables*MemTableBytes. Batches in flight and the buffers
// of one flush and one compaction come on top. With cgo, the budget is outside the Go heap.
const (
	// DefaultCacheBytes is the default size of the block cache.
	DefaultCacheBytes = 8 << 20
	// DefaultMemTableBytes is the default size of one memtable.
	DefaultMemTableBytes = 4 << 20
	// MemTables is how many memtables the budget allows for: one being filled, one being flushed
	// and one kept for reuse. A Scan also keeps alive the ones that it started on.
	MemTables = 3
	// DefaultMemoryBytes is the memory budget of a store with default options.
	DefaultMemoryBytes = DefaultCacheBytes + MemTables*DefaultMemTableBytes

	// MinMemTableBytes and MaxMemTableBytes bound Options.MemTableBytes.
	MinMemTableBytes = 4 << 10
	MaxMemTableBytes = 1 << 30
)

// format is pinned, because opening a store upgrades it for good.
const format = pebble.FormatValueSeparation

// Options configures a store. The zero value works.
type Options struct {
	// FS is the file system. Nil means the real one.
	FS vfs.FS
	// Logger hears of failures; a healthy store logs nothing. Nil means slog.Default.
	Logger *slog.Logger
	// CacheBytes is the size of the block cache. Zero means DefaultCacheBytes.
	CacheBytes int64
	// MemTableBytes is the size of one memtable, and about that of one of pebble's log files.
	// Up to three of those stay on disk beside the tables. Zero means DefaultMemTableBytes.
	MemTableBytes int64
}

func (o Options) withDefaults() (Options, error) {
	if o.FS == nil {
		o.FS = vfs.Default
	}
	o.Logger = cmp.Or(o.Logger, slog.Default())
	o.CacheBytes = cmp.Or(o.CacheBytes, DefaultCacheBytes)
	o.MemTableBytes = cmp.Or(o.MemTableBytes, DefaultMemTableBytes)
	if o.CacheBytes < 0 {
		return o, fmt.Errorf("CacheBytes is %d: use a positive size, or 0 for the default", o.CacheBytes)
	}
	if o.MemTableBytes < MinMemTableBytes || o.MemTableBytes > MaxMemTableBytes {
		return o, fmt.Errorf("MemTableBytes is %d: use %d to %d, or 0 for the default",
			o.MemTableBytes, MinMemTableBytes, MaxMemTableBytes)
	}
	return o, nil
}

func (db *DB) pebbleOptions(o Options, fs vfs.FS) *pebble.Options {
	options := &pebble.Options{
		FS:                          fs,
		Logger:                      pebbleLogger{o.Logger, db.state},
		FormatMajorVersion:          format,
		CacheSize:                   o.CacheBytes + MemTables*o.MemTableBytes,
		MemTableSize:                uint64(o.MemTableBytes),
		MemTableStopWritesThreshold: MemTables - 1,
		L0CompactionThreshold:       2,             // most keys die young, so merge early
		L0StopWritesThreshold:       math.MaxInt32, // throttle does this
		MaxManifestFileSize:         128 << 10,     // two are kept, and the default lets each grow to 128 MiB
		EventListener: &pebble.EventListener{
			BackgroundError: db.state.fail,
			DataCorruption:  func(info pebble.DataCorruptionInfo) { db.state.fail(explain(info.Details)) },
			FlushEnd:        func(pebble.FlushInfo) { db.throttle.room.Add(-1) },
			CompactionEnd:   func(pebble.CompactionInfo) { signal(db.throttle.progress) },
		},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // deeper levels inherit it
	if inMemory(fs) {
		// The usual scheduler polls ten times a second for a change in a limit that is fixed here. Under
		// a simulated clock, that makes long sleeps slow and hides deadlocks.
		options.Experimental.CompactionScheduler = pebble.NewConcurrencyLimitSchedulerWithNoPeriodicGrantingForTest()
	}
	return options
}

// pebbleLogger drops pebble's progress notes, and latches where pebble would exit.
type pebbleLogger struct {
	logger *slog.Logger
	state  *state
}

func (pebbleLogger) Infof(string, ...any) {}

func (l pebbleLogger) Errorf(format string, args ...any) {
	if l.state.failure() == nil {
		l.logger.Error("pebble reported an error", "error", fmt.Sprintf(format, args...))
	}
}

func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.state.fail(fmt.Errorf(format, args...))
}
