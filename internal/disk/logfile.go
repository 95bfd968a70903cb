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
//
// Pebble writes and syncs a log file from one goroutine at a time.
type logFile struct {
	vfs.File
	written, synced, size int64
	smallSyncs            int
}

// padded returns a log file as a logFile, and any other as it is.
func padded(name string, file vfs.File) vfs.File {
	if !strings.HasSuffix(name, logSuffix) {
		return file
	}
	info, _ := file.Stat() // a guardFile latches its errors
	return &logFile{File: file, size: info.Size()}
}

func (f *logFile) Write(p []byte) (int, error) {
	f.written += int64(len(p))
	return f.File.Write(p)
}

func (f *logFile) SyncData() error {
	if f.written-f.synced < smallWrite {
		if f.smallSyncs++; f.smallSyncs >= syncsBeforePadding && f.written > f.size {
			f.pad()
		}
	}
	f.synced = f.written
	return f.File.SyncData()
}

func (f *logFile) pad() {
	const pageBytes = int64(len(page))
	end := f.written + min(f.written, maxPadding)
	for f.size = f.written; f.size < end; {
		n, _ := f.WriteAt(page[f.size%pageBytes:], f.size)
		f.size += int64(n)
	}
}
