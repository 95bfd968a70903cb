package disk

import (
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// A log file is padded once it has had this many syncs, each of less than smallWrite.
	syncsBeforePadding = 16
	smallWrite         = 16 << 10
	maxPadding         = 256 << 10
)

// page is written by itself, so that the kernel does not cache the padding in larger units than a sync dirties.
var page [4 << 10]byte

// logFile is one of pebble's log files. A sync that makes a file longer must also commit the file system's
// journal, which takes about three times as long as the data alone. Pebble avoids that only once it has
// log files to reuse, so this one is kept padded with zeros, which pebble reads as the end of the log.
// Each sync also updates the log's seal.
//
// Pebble writes and syncs a log file from one goroutine at a time.
type logFile struct {
	vfs.File
	sealer       *logSealer
	written      seal
	synced, size int64
	smallSyncs   int
}

// asLogFile returns a log file as a logFile, and any other as it is.
func (g *guardFS) asLogFile(name string, file vfs.File) vfs.File {
	if !strings.HasSuffix(name, logSuffix) {
		return file
	}
	g.logSealer.open()
	info, _ := file.Stat() // a guardFile latches its errors
	return &logFile{File: file, sealer: &g.logSealer, written: seal{name: g.PathBase(name)}, size: info.Size()}
}

func (f *logFile) Write(p []byte) (int, error) {
	f.written.extend(p)
	return f.File.Write(p)
}

func (f *logFile) SyncData() error {
	if f.written.length-f.synced < smallWrite {
		if f.smallSyncs++; f.smallSyncs >= syncsBeforePadding && f.written.length > f.size {
			f.pad()
		}
	}
	f.synced = f.written.length
	if err := f.File.SyncData(); err != nil {
		return err
	}
	f.sealer.write(f.written)
	return nil
}

func (f *logFile) pad() {
	const pageBytes = int64(len(page))
	end := f.written.length + min(f.written.length, maxPadding)
	for f.size = f.written.length; f.size < end; {
		n, _ := f.WriteAt(page[f.size%pageBytes:], f.size)
		f.size += int64(n)
	}
}
