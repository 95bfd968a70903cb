package disk

import (
	"io"
	"os"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// guardFS hides failed writes from pebble, which would exit, panic or hang on them. The first is
// latched, and from then on every change is dropped and reported as done. That lets commits and
// flushes run to their end, while the directory stays as a power cut would have left it.
//
// The latch is set before the first false success is returned, so nothing that pebble does on the
// strength of one can reach the disk. Errors in reading a file pass through: pebble handles those.
type guardFS struct {
	vfs.FS
	dir   string
	state *state

	logSealer logSealer

	mu     sync.Mutex
	opened bool
	spared []string // the log files that pebble removed while it was opening
}

func newGuardFS(fs vfs.FS, dir string, state *state) *guardFS {
	g := &guardFS{FS: fs, dir: dir, state: state}
	g.logSealer.fs = g
	return g
}

// try runs op unless the store has failed, latches its error, and reports whether it succeeded.
func (g *guardFS) try(op func() error) bool {
	if g.state.failure() != nil {
		return false
	}
	err := op()
	if err != nil {
		g.state.fail(err)
	}
	return err == nil
}

func (g *guardFS) change(op func() error) error {
	g.try(op)
	return nil
}

func (g *guardFS) open(op func() (vfs.File, error)) (vfs.File, error) {
	file := &guardFile{fs: g}
	if !g.try(func() (err error) { file.File, err = op(); return err }) {
		file.File = vfs.NewMemFile(nil) // never written to, as the store has failed
	}
	return file, nil
}

// orderMarker syncs the directory before a manifest marker is made or removed. Pebble syncs once after
// making a manifest, making its marker and removing the old marker, which is safe only on a file
// system that keeps those in order.
func (g *guardFS) orderMarker(name string) {
	if strings.HasPrefix(g.PathBase(name), manifestMarker) {
		g.try(func() error { return syncDir(g.FS, g.dir) })
	}
}

func (g *guardFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	g.orderMarker(name)
	file, err := g.open(func() (vfs.File, error) { return g.FS.Create(name, category) })
	if base := g.PathBase(name); strings.HasPrefix(base, manifestPrefix) {
		file = &manifestFile{File: file, fs: g, written: seal{name: base}}
	}
	return g.asLogFile(name, file), err
}

func (g *guardFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return g.open(func() (vfs.File, error) { return g.FS.OpenReadWrite(name, category, opts...) })
}

func (g *guardFS) OpenDir(name string) (vfs.File, error) {
	return g.open(func() (vfs.File, error) { return g.FS.OpenDir(name) })
}

// ReuseForWrite takes the same two steps as the real file system. The single step of vfs.MemFS
// can deadlock with its CrashClone.
func (g *guardFS) ReuseForWrite(oldname, newname string, category vfs.DiskWriteCategory) (vfs.File, error) {
	g.try(func() error { return g.FS.Rename(oldname, newname) })
	file, err := g.OpenReadWrite(newname, category)
	return g.asLogFile(newname, file), err
}

func (g *guardFS) Rename(oldname, newname string) error {
	return g.change(func() error { return g.FS.Rename(oldname, newname) })
}

func (g *guardFS) Link(oldname, newname string) error {
	return g.change(func() error { return g.FS.Link(oldname, newname) })
}

func (g *guardFS) Remove(name string) error {
	if g.spare(name) {
		return nil
	}
	g.orderMarker(name)
	return g.change(func() error {
		if err := g.FS.Remove(name); !os.IsNotExist(err) {
			return err
		}
		return nil
	})
}

// spare puts off the removal of a log file until finishOpening. Pebble may remove the replayed ones before it
// makes the next, and a crash in between would leave a sound store that looks as if it had lost them.
func (g *guardFS) spare(name string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.opened || !strings.HasSuffix(name, logSuffix) {
		return false
	}
	g.spared = append(g.spared, name)
	return true
}

func (g *guardFS) finishOpening() {
	g.mu.Lock()
	g.opened = true
	g.mu.Unlock()
	for _, name := range g.spared {
		_ = g.Remove(name) // a failure is latched
	}
}

func (g *guardFS) RemoveAll(name string) error {
	return g.change(func() error { return g.FS.RemoveAll(name) })
}

// List hides its error too: pebble.Open leaks goroutines if its last listing fails.
func (g *guardFS) List(dir string) (names []string, _ error) {
	g.try(func() (err error) { names, err = g.FS.List(dir); return err })
	return names, nil
}

// GetDiskUsage only guides pebble's pacing, so its failure is not the store's.
func (g *guardFS) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	usage, err := g.FS.GetDiskUsage(path)
	if err != nil {
		return usage, vfs.ErrUnsupported
	}
	return usage, nil
}

// MkdirAll and Lock have nothing to do, as claim has made the directory and locked it.
func (*guardFS) MkdirAll(string, os.FileMode) error { return nil }
func (*guardFS) Lock(string) (io.Closer, error)     { return io.NopCloser(nil), nil }

func (g *guardFS) Unwrap() vfs.FS { return g.FS }

// guardFile is a file or directory that pebble may write or sync.
type guardFile struct {
	vfs.File
	fs *guardFS
}

func (f *guardFile) Write(p []byte) (int, error) {
	f.fs.try(func() error { _, err := f.File.Write(p); return err })
	return len(p), nil
}

func (f *guardFile) WriteAt(p []byte, offset int64) (int, error) {
	f.fs.try(func() error { _, err := f.File.WriteAt(p, offset); return err })
	return len(p), nil
}

func (f *guardFile) Sync() error     { return f.fs.change(f.File.Sync) }
func (f *guardFile) SyncData() error { return f.fs.change(f.File.SyncData) }

func (f *guardFile) SyncTo(length int64) (full bool, _ error) {
	f.fs.try(func() (err error) { full, err = f.File.SyncTo(length); return err })
	return full, nil
}

// Preallocate is a hint, which some file systems refuse. If space is short, a write will say so.
func (f *guardFile) Preallocate(offset, length int64) error {
	return f.fs.change(func() error { _ = f.File.Preallocate(offset, length); return nil })
}

func (f *guardFile) Stat() (info vfs.FileInfo, _ error) {
	if !f.fs.try(func() (err error) { info, err = f.File.Stat(); return err }) {
		return vfs.NewMemFile(nil).Stat()
	}
	return info, nil
}

func (f *guardFile) Close() error {
	if err := f.File.Close(); err != nil {
		f.fs.state.fail(err)
	}
	return nil
}
