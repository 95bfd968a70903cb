package disk

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble takes damage anywhere in its manifest for a write torn by a crash: it opens the older state
// before the damage and deletes the newer tables. The seal file tells the two apart. It is one line
// with a manifest's name and the length and CRC-32 of its synced part. It is written after the sync,
// so it need not be synced itself: a crash can leave it behind the manifest or empty, but not ahead.
const (
	sealFile   = "SEAL"
	sealFormat = "%s %d %08x\n"
)

// manifestFile is a new manifest, which is sealed each time it is synced.
type manifestFile struct {
	vfs.File
	fs     *guardFS
	name   string
	length int64
	sum    uint32
}

func (f *manifestFile) Write(p []byte) (int, error) {
	f.length += int64(len(p))
	f.sum = crc32.Update(f.sum, crc32.IEEETable, p)
	return f.File.Write(p)
}

func (f *manifestFile) Sync() error {
	if err := f.File.Sync(); err != nil {
		return err
	}
	seal, err := f.fs.Create(f.fs.PathJoin(f.fs.dir, sealFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(seal, sealFormat, f.name, f.length, f.sum)
	return errors.Join(err, seal.Close())
}

// checkSeal fails if the current manifest has lost or changed anything that was sealed.
func checkSeal(fs vfs.FS, dir string) error {
	store, err := pebble.Peek(dir, fs)
	if err != nil {
		return err
	}
	line, err := readFile(fs, fs.PathJoin(dir, sealFile))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	var sealed manifestFile
	parsed, _ := fmt.Sscanf(string(line), sealFormat, &sealed.name, &sealed.length, &sealed.sum)
	if parsed < 3 || line[len(line)-1] != '\n' || sealed.name != fs.PathBase(store.ManifestFilename) {
		return nil
	}
	manifest, err := readFile(fs, store.ManifestFilename)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if sealed.length < 0 || sealed.length > int64(len(manifest)) || crc32.ChecksumIEEE(manifest[:sealed.length]) != sealed.sum {
		return fmt.Errorf("%w: %s does not match its checksum in %s", errDamaged, sealed.name, sealFile)
	}
	return nil
}

func readFile(fs vfs.FS, name string) ([]byte, error) {
	file, err := fs.Open(name)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(file)
	return data, errors.Join(err, file.Close())
}
