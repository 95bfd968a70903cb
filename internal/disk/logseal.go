package disk

import (
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
)

const (
	logSealFile = "LOGSEAL"
	// logSealDelay is how far behind the log a power cut can leave its seal.
	logSealDelay = time.Second
)

// logSealer keeps the seal of the log file that was synced last. The seal is written before the sync is
// acknowledged, so after the death of the process it covers every acknowledged write. It is synced in the
// background, because a second forced write would double the cost of a commit.
type logSealer struct {
	fs *guardFS

	mu      sync.Mutex
	file    vfs.File // nil until the first log file is made
	line    []byte
	timer   *time.Timer // set while a sync is due or running
	dirty   bool        // the file has been written since the last sync began
	closed  bool
	syncing sync.WaitGroup // counts the timer
}

// open precedes pebble's sync of the directory for a new log file, which thus makes the seal's name durable too.
// Like the other methods it ignores errors, because guardFS latches them.
func (s *logSealer) open() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil && !s.closed {
		s.file, _ = s.fs.OpenReadWrite(s.fs.PathJoin(s.fs.dir, logSealFile), vfs.WriteCategoryUnspecified)
	}
}

// write has no effect after a failed sync of the log, since guardFS then drops every change.
func (s *logSealer) write(synced seal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.line = synced.appendLine(s.line[:0])
	_, _ = s.file.WriteAt(s.line, 0)
	if s.dirty = true; s.timer == nil {
		s.scheduleLocked()
	}
}

func (s *logSealer) scheduleLocked() {
	s.syncing.Add(1)
	s.timer = time.AfterFunc(logSealDelay, s.sync)
}

// sync does not hold the mutex while it waits for the disk, so that no commit waits with it.
func (s *logSealer) sync() {
	defer s.syncing.Done()
	s.mu.Lock()
	s.dirty = false
	s.mu.Unlock()

	_ = s.file.SyncData()

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer = nil; s.dirty && !s.closed {
		s.scheduleLocked()
	}
}

// close does not sync, since a store that closes has moved every write out of its log files.
func (s *logSealer) close() {
	s.mu.Lock()
	s.closed = true
	if s.timer != nil && s.timer.Stop() {
		s.syncing.Done()
	}
	s.mu.Unlock()
	s.syncing.Wait()
	if s.file != nil {
		_ = s.file.Close()
	}
}

// checkLogSeal fails if the sealed log file is damaged or lost. Pebble deletes a log file only after it has made
// a later one, so the file may be absent only if a later one is there.
func checkLogSeal(fs vfs.FS, dir string) error {
	sealed, err := readSeal(fs, fs.PathJoin(dir, logSealFile))
	number, _, isLog := wal.ParseLogFilename(sealed.name)
	if err != nil || !isLog {
		return err
	}
	names, err := fs.List(dir)
	if err != nil {
		return err
	}
	superseded := slices.ContainsFunc(names, func(name string) bool {
		other, _, isLog := wal.ParseLogFilename(name)
		return isLog && other > number
	})
	if superseded && !slices.Contains(names, sealed.name) {
		return nil
	}
	return sealed.check(fs, dir, logSealFile)
}
