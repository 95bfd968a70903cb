// Package wal is the log: one pebble store that holds a transaction manager's decisions, and the
// prepared write sets and entries of the durable resources in the same process.
//
// Open one [Log], and give it to the transaction manager and to each durable resource. Close it last.
//
// A log belongs to one process at a time. It carries a node id, by which the manager tells its own
// branches from everyone else's, so a log must never be copied to start a second service.
//
// An I/O error never ends the process. The commit that met it reports an unknown outcome, the log
// refuses all further use, and the next Open settles what was left.
package wal

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
)

// ErrLocked is matched by the error of Open when the log is open already, in this process or another.
var ErrLocked = disk.ErrLocked

// Options configure a log. The zero value works.
type Options struct {
	// CacheBytes is the memory for reading entries that a durable cache has evicted. The default is
	// 8 MiB. Write buffers take 12 MiB more.
	CacheBytes int64
	// Logger hears of failures. The default is slog.Default.
	Logger *slog.Logger
}

// Log is an open log. It is safe for concurrent use.
type Log logstore.Store

// Open opens the log in dir, or makes one if dir is missing or empty. It refuses a log written in a
// newer format.
func Open(dir string, options Options) (*Log, error) {
	if dir == "" {
		return nil, errors.New("wal: no directory given; name one that survives restarts")
	}
	store, err := logstore.Open(dir, disk.Options{CacheBytes: options.CacheBytes, Logger: options.Logger})
	if err != nil {
		return nil, fmt.Errorf("wal: %w", err)
	}
	return (*Log)(store), nil
}

// Node returns the id that was made with the log. It starts the id of each of its transactions.
func (l *Log) Node() string { return (*logstore.Store)(l).Node().String() }

// Err returns nil while the log is usable, and otherwise says that it has failed or is closed.
func (l *Log) Err() error { return (*logstore.Store)(l).Err() }

// Close syncs the log and releases its directory. It may be called more than once.
func (l *Log) Close() error { return (*logstore.Store)(l).Close() }
