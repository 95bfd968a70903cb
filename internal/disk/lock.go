package disk

import (
	"errors"
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// dirLock holds two locks. Pebble's lock file keeps out pebble's tools and other machines, but on
// Unix it belongs to the process, which can take it twice by two paths and loses it on closing any
// descriptor of the file. So the directory itself is locked first.
type dirLock struct {
	dir  vfs.File
	file io.Closer
}

func (l *dirLock) lockDir(fs vfs.FS, dir string) error {
	if !isReal(fs) {
		return nil
	}
	file, err := vfs.Default.OpenDir(dir)
	if err != nil {
		return unusable(err)
	}
	l.dir = file
	if heldElsewhere(lockDescriptor(file.Fd())) {
		return errInUse
	}
	return nil // where directories cannot be locked, the lock file has to do
}

func (l *dirLock) lockFile(fs vfs.FS, dir string) error {
	if inMemory(fs) {
		dir = fs.PathJoin("/", dir) // it locks by name, and "a" is "/a"
	}
	file, err := fs.Lock(fs.PathJoin(dir, lockFile))
	switch {
	case err == nil:
		l.file = file
		return nil
	case heldElsewhere(err) && !errors.As(err, new(*os.PathError)): // that would be from making the file
		return errInUse
	}
	return unusable(err)
}

func (l *dirLock) Close() (err error) {
	if l.file != nil {
		err = l.file.Close()
	}
	if l.dir != nil {
		unlockDescriptor(l.dir.Fd())
		err = errors.Join(err, l.dir.Close())
	}
	return err
}
