package disk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// The names of pebble's files, or how they start or end.
const (
	lockFile       = "LOCK"
	logSuffix      = ".log"
	manifestPrefix = "MANIFEST-"
	firstManifest  = manifestPrefix + "000001"
	manifestMarker = "marker.manifest."
	formatMarker   = "marker.format-version."
)

var (
	errInUse   = fmt.Errorf("%w by this process or another: close the store or stop that process, or give each its own directory", ErrLocked)
	errDamaged = errors.New("store is damaged (keep the directory, and restore it from a backup)")
)

// explain adds the remedy to pebble's reports of corruption.
func explain(err error) error {
	if pebble.IsCorruptionError(err) && !errors.Is(err, errDamaged) {
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	return err
}

// resolve makes a real path absolute, so that the store outlives a change of working directory.
func resolve(fs vfs.FS, dir string) (string, error) {
	switch {
	case dir == "":
		return "", errors.New("the path is empty: name a directory")
	case isReal(fs):
		return filepath.Abs(dir)
	}
	return fs.PathJoin(dir), nil
}

// claim makes dir if need be, checks that it is a store or empty, and locks it.
func claim(fs vfs.FS, dir string) (_ io.Closer, err error) {
	if info, err := fs.Stat(dir); err == nil && !info.IsDir() {
		return nil, errors.New("the path is a file: name a directory")
	}
	if err := fs.MkdirAll(dir, 0o700); err != nil {
		return nil, unusable(err)
	}
	lock := new(dirLock)
	defer func() {
		if err != nil {
			err = errors.Join(err, lock.Close())
		}
	}()
	if err := lock.lockDir(fs, dir); err != nil {
		return nil, err
	}
	fresh, err := inspect(fs, dir)
	if err != nil {
		return nil, err
	}
	if err := lock.lockFile(fs, dir); err != nil {
		return nil, err
	}
	if fresh {
		err = syncAncestors(fs, dir)
	} else {
		err = checkSeals(fs, dir)
	}
	if err != nil {
		return nil, err
	}
	return lock, nil
}

func unusable(err error) error {
	return fmt.Errorf("name a directory that this user can read and write: %w", err)
}

// inspect refuses a directory that pebble would mistake for a new or complete store, and tidy.
func inspect(fs vfs.FS, dir string) (fresh bool, err error) {
	names, err := fs.List(dir)
	if err != nil {
		return false, unusable(err)
	}
	slices.Sort(names)
	find := func(match func(name, part string) bool, part string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return match(name, part) })
	}
	// Pebble makes the first manifest, its marker, a log and the format marker, in that order.
	hasManifest, hasFormat := find(strings.HasPrefix, manifestMarker), find(strings.HasPrefix, formatMarker)
	switch {
	case hasFormat && !hasManifest:
		return false, fmt.Errorf("%w: its %s* file is missing", errDamaged, manifestMarker)
	case hasFormat && !find(strings.HasSuffix, logSuffix):
		return false, fmt.Errorf("%w: its *.log files, which hold data, are missing", errDamaged)
	case hasManifest:
		return false, nil
	}
	for _, name := range names {
		if name != lockFile && name != firstManifest && name != sealFile && name != "lost+found" {
			return false, fmt.Errorf("the directory holds %q and is not a store: name a new or empty directory", name)
		}
	}
	return true, nil
}

// syncAncestors makes the path to dir durable. It goes all the way up, because a run that was
// killed may have made any part of it. A directory that allows no sync was not made here.
func syncAncestors(fs vfs.FS, dir string) error {
	for parent := fs.PathDir(dir); parent != dir; dir, parent = parent, fs.PathDir(parent) {
		err := syncDir(fs, parent)
		if err != nil && !errors.Is(err, os.ErrPermission) && !errors.Is(err, errors.ErrUnsupported) &&
			!errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.EROFS) {
			return err
		}
	}
	return nil
}

func syncDir(fs vfs.FS, dir string) error {
	file, err := fs.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// isReal reports whether fs is the operating system's file system, or wraps it.
func isReal(fs vfs.FS) bool { return vfs.Root(fs) == vfs.Default }

func inMemory(fs vfs.FS) bool {
	_, ok := vfs.Root(fs).(*vfs.MemFS)
	return ok
}
