package disk

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"strconv"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble takes damage anywhere in its manifest, or in the last part of its newest log file, for a write torn
// by a crash: it opens the older state before the damage and deletes the rest. A seal file tells the two apart.
// It is one line with a file's name and the length and CRC-32 of its synced part. It is written after the
// sync, so it need not be synced with it: a crash can leave it behind the file or empty, but not ahead.
const (
	sealFile   = "SEAL"
	sealFormat = "%s %d %08x\n"
)

// seal describes the start of a file.
type seal struct {
	name   string
	length int64
	sum    uint32
}

// extend adds the bytes that are about to be appended to the file.
func (s *seal) extend(p []byte) {
	s.length += int64(len(p))
	s.sum = crc32.Update(s.sum, crc32.IEEETable, p)
}

// appendLine spells the seal in sealFormat without allocating. The numbers have a fixed width, so that a line
// can overwrite all of the one before.
func (s seal) appendLine(line []byte) []byte {
	line = append(append(line, s.name...), ' ')
	line = append(appendPadded(line, uint64(s.length), 10, 19), ' ')
	return append(appendPadded(line, uint64(s.sum), 16, 8), '\n')
}

func appendPadded(line []byte, n uint64, base, width int) []byte {
	digits := strconv.AppendUint(make([]byte, 0, 20), n, base)
	for range width - len(digits) {
		line = append(line, '0')
	}
	return append(line, digits...)
}

// readSeal returns what a seal file says. The name is empty if the file is missing or incomplete.
func readSeal(fs vfs.FS, path string) (s seal, _ error) {
	line, err := readFile(fs, path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return seal{}, err
	}
	if parsed, _ := fmt.Sscanf(string(line), sealFormat, &s.name, &s.length, &s.sum); parsed < 3 || line[len(line)-1] != '\n' {
		return seal{}, nil
	}
	return s, nil
}

// check fails if the sealed file has lost or changed any of its synced part.
func (s seal) check(fs vfs.FS, dir, sealName string) error {
	data, err := readFile(fs, fs.PathJoin(dir, s.name))
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%w: %s, which %s names, is missing", errDamaged, s.name, sealName)
	} else if err != nil {
		return err
	}
	if s.length < 0 || s.length > int64(len(data)) || crc32.ChecksumIEEE(data[:s.length]) != s.sum {
		return fmt.Errorf("%w: %s does not match its checksum in %s", errDamaged, s.name, sealName)
	}
	return nil
}

// manifestFile is a new manifest, which is sealed each time it is synced.
type manifestFile struct {
	vfs.File
	fs      *guardFS
	written seal
}

func (f *manifestFile) Write(p []byte) (int, error) {
	f.written.extend(p)
	return f.File.Write(p)
}

func (f *manifestFile) Sync() error {
	if err := f.File.Sync(); err != nil {
		return err
	}
	file, err := f.fs.Create(f.fs.PathJoin(f.fs.dir, sealFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write(f.written.appendLine(nil))
	return errors.Join(err, file.Close())
}

// checkSeals fails if the current manifest or the newest log file has lost or changed anything that was sealed.
func checkSeals(fs vfs.FS, dir string) error {
	store, err := pebble.Peek(dir, fs)
	if err != nil {
		return err
	}
	manifest, err := readSeal(fs, fs.PathJoin(dir, sealFile))
	if err == nil && manifest.name != "" && manifest.name == fs.PathBase(store.ManifestFilename) {
		err = manifest.check(fs, dir, sealFile)
	}
	if err != nil {
		return err
	}
	return checkLogSeal(fs, dir)
}

func readFile(fs vfs.FS, name string) ([]byte, error) {
	file, err := fs.Open(name)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(file)
	return data, errors.Join(err, file.Close())
}
