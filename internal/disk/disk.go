// Package disk is a key-value store on pebble that fails without taking its host down.
//
// The first I/O error in a write, flush or compaction is latched. From then on the directory is
// left as a power cut would leave it, and every call returns that failure until the store is
// closed and opened again.
//
// After a crash or a failure, the batches that survive are a prefix of the commit order, and that
// prefix holds every batch up to the last successful synced Write. Whatever is readable when Open
// returns is durable. A later write is readable before it is durable.
//
// Damaged files give an error, from Open or from the read that meets them. The exception is damage to what was
// synced in about the last second before a power cut, which can pass for a torn write.
package disk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

var (
	// ErrFailed marks the latched failure, which also wraps its cause.
	ErrFailed = errors.New("store has failed")
	// ErrClosed is returned by calls that start after Close was called.
	ErrClosed = errors.New("store is closed")
	// ErrLocked is returned by Open when the directory is already open, in any process.
	ErrLocked = errors.New("directory is in use")
)

// DB is an open store. It is safe for concurrent use.
type DB struct {
	pebble   *pebble.DB
	guard    *guardFS
	state    *state
	throttle *throttle
	readOnly bool
	onSync   atomic.Pointer[func(time.Duration)]

	closed   chan struct{} // closed once closeErr is set
	closeErr error
}

// Open opens the store in dir. It makes a new one if dir is missing or empty.
func Open(dir string, o Options) (*DB, error) {
	db, err := open(dir, o)
	if err != nil {
		return nil, fmt.Errorf("open store %q: %w", dir, err)
	}
	return db, nil
}

func open(dir string, o Options) (*DB, error) {
	o, err := o.withDefaults()
	if err != nil {
		return nil, err
	}
	if dir, err = resolve(o.FS, dir); err != nil {
		return nil, err
	}
	lock, err := claim(o.FS, dir)
	if err != nil {
		return nil, err
	}
	db := &DB{state: newState(), throttle: newThrottle(), closed: make(chan struct{})}
	db.guard = newGuardFS(o.FS, dir, db.state)
	if err := db.start(dir, o); err != nil {
		db.guard.logSealer.close()
		return nil, errors.Join(explain(err), lock.Close())
	}
	go db.shutDown(lock, o.Logger.With("dir", dir))
	return db, nil
}

// start opens pebble, which flushes what it replays, so no unsynced tail stays readable.
func (db *DB) start(dir string, o Options) (err error) {
	options := db.pebbleOptions(o, db.guard)
	upgraded := false
	options.EventListener.FormatUpgrade = func(pebble.FormatMajorVersion) { upgraded = true }
	if db.pebble, err = pebble.Open(dir, options); err != nil {
		return cmp.Or(db.state.failure(), err)
	}
	db.guard.finishOpening()
	if upgraded {
		// A new store's first log file has the oldest format, in which any damage passes for a torn write.
		db.flush()
	}
	if err = db.state.failure(); err != nil {
		_ = db.pebble.Close() // can only repeat the failure
	}
	return err
}

// flush moves every write to a table and starts a new log file.
func (db *DB) flush() {
	if db.state.failure() != nil {
		return
	}
	if err := db.pebble.Flush(); err != nil {
		db.state.fail(err)
	}
}

// shutDown waits for Close or a failure, and closes pebble. After a failure only the lock waits for
// Close, because pebble retries a failed compaction for ever, with no pause.
func (db *DB) shutDown(lock io.Closer, logger *slog.Logger) {
	db.state.drain()
	db.flush() // a table has checksums of its own, while a log file depends on its seal
	if err := db.pebble.Close(); err != nil {
		db.state.fail(err)
	}
	db.guard.logSealer.close()
	if err := db.state.failure(); err != nil {
		logger.Error("store stopped", "error", err)
	}
	<-db.state.closing
	db.closeErr = errors.Join(db.state.failure(), lock.Close())
	close(db.closed)
}

// Close waits for the calls in flight, syncs every write and releases the directory. It returns
// the latched failure, if there is one: unsynced writes may then be lost. Further calls return
// the same result. It must not be called from a Scan or Write callback.
func (db *DB) Close() error {
	db.state.close()
	<-db.closed
	return db.closeErr
}

// Err returns nil while the store is usable, and otherwise an error that matches ErrFailed,
// ErrClosed or both.
func (db *DB) Err() error { return db.state.err() }

// Failed returns a channel that is closed once a failure is latched. Close alone does not close it.
func (db *DB) Failed() <-chan struct{} { return db.state.failed }

// DiskBytes estimates the size of the store's files. It is zero after Close or a failure.
func (db *DB) DiskBytes() int64 {
	if db.state.enter() != nil {
		return 0
	}
	defer db.state.leave()
	return int64(min(db.pebble.Metrics().DiskSpaceUsage(), math.MaxInt64))
}

// Compact reclaims the space of overwritten and deleted keys now. The store does so by itself as
// it is written to. Close and a failure interrupt it.
func (db *DB) Compact(ctx context.Context) error {
	if err := db.state.enter(); err != nil {
		return err
	}
	defer db.state.leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-db.state.stopping:
			cancel()
		case <-ctx.Done():
		}
	}()
	err := db.pebble.Compact(ctx, firstKey, farKey, false)
	if stop := db.Err(); stop != nil {
		return stop
	}
	return err
}
