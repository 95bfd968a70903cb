package disk

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const childDirVariable = "DISK_TEST_CHILD_DIR"

// runChild prints the number of each step that it has synced, until it is killed or meets an error.
func runChild(dir string) {
	db, err := Open(dir, small(nil))
	for n := 1; err == nil; n++ {
		if err = db.Write(true, step(0, n)); err == nil {
			_, err = fmt.Println(n)
		}
	}
	fmt.Println(err)
	os.Exit(1)
}

func startChild(t *testing.T, dir string) (output *bufio.Scanner, kill func()) {
	t.Helper()
	child := exec.Command(os.Args[0])
	child.Env = append(os.Environ(), childDirVariable+"="+dir)
	stdout, err := child.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, child.Start())
	kill = func() { _, _ = child.Process.Kill(), child.Wait() }
	t.Cleanup(kill)
	return bufio.NewScanner(stdout), kill
}

func TestOtherProcessHoldsLockUntilKilled(t *testing.T) {
	dir := t.TempDir()
	output, kill := startChild(t, dir)
	for n := 1; n <= 100; n++ {
		require.True(t, output.Scan())
		require.Equal(t, fmt.Sprint(n), output.Text())
	}
	_, err := Open(dir, Options{})
	require.ErrorIs(t, err, ErrLocked)
	assert.ErrorContains(t, err, dir)
	kill()
	assert.GreaterOrEqual(t, survivors(t, contents(t, openAt(t, dir, Options{})), 0), 100)
}

func TestLockHoldsUnderEverySpelling(t *testing.T) {
	root := t.TempDir()
	t.Chdir(root)
	dir := filepath.Join(root, "new", "store")
	db := openAt(t, dir, Options{})
	require.NoError(t, os.Symlink(dir, "link"))
	for _, spelling := range []string{dir, dir + "/", "new/../new/store", "link"} {
		_, err := Open(spelling, Options{})
		assert.ErrorIs(t, err, ErrLocked, spelling)
	}

	// Reading the lock file, as a backup would, drops a POSIX lock.
	_, err := os.ReadFile(filepath.Join(dir, lockFile))
	require.NoError(t, err)
	output, _ := startChild(t, dir)
	require.True(t, output.Scan())
	assert.Contains(t, output.Text(), "directory is in use")

	require.NoError(t, db.Close())
	openAt(t, "link", Options{})

	fs := vfs.NewMem()
	openOn(t, fs)
	_, err = Open("/"+storeDir+"/", small(fs))
	assert.ErrorIs(t, err, ErrLocked)
}

func TestNewDirectoriesArePrivate(t *testing.T) {
	parent := filepath.Join(t.TempDir(), "new")
	dir := filepath.Join(parent, "store")
	openAt(t, dir, Options{})
	for _, made := range []string{parent, dir} {
		info, err := os.Stat(made)
		require.NoError(t, err)
		assert.Equal(t, os.FileMode(0o700), info.Mode().Perm())
	}
}

func TestOpenRefusesBadInputAndTouchesNothing(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "000001.log")
	require.NoError(t, os.WriteFile(file, []byte("mine"), 0o600))
	for _, c := range []struct {
		dir, want string
		options   Options
	}{
		{dir: "", want: "the path is empty"},
		{dir: file, want: "the path is a file"},
		{dir: filepath.Join(file, "below"), want: "not a directory"},
		{dir: dir, want: `holds "000001.log" and is not a store`},
		{dir: dir, want: "CacheBytes is -1", options: Options{CacheBytes: -1}},
		{dir: dir, want: "MemTableBytes is 1", options: Options{MemTableBytes: 1}},
	} {
		_, err := Open(c.dir, c.options)
		assert.ErrorContains(t, err, c.want)
		assert.Equal(t, map[string]string{"000001.log": "mine"}, snapshot(t, vfs.Default, dir))
	}
}

// The error is injected because root may write anywhere.
func TestUnwritableStoreIsNotReportedAsInUse(t *testing.T) {
	fs := vfs.NewMem()
	require.NoError(t, openOn(t, fs).Close())
	before := snapshot(t, fs, storeDir)
	_, err := Open(storeDir, small(hooked(fs, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpLock || op.Kind == errorfs.OpCreate {
			return &os.PathError{Op: "open", Path: op.Path, Err: syscall.EACCES}
		}
		return nil
	})))
	require.ErrorIs(t, err, os.ErrPermission)
	assert.NotErrorIs(t, err, ErrLocked)
	assert.ErrorContains(t, err, "read and write")
	assert.Equal(t, before, snapshot(t, fs, storeDir))
}

func restore(t *testing.T, files map[string]string) vfs.FS {
	t.Helper()
	fs := vfs.NewMem()
	require.NoError(t, fs.MkdirAll(storeDir, 0o700))
	for name, data := range files {
		file, err := fs.Create(fs.PathJoin(storeDir, name), vfs.WriteCategoryUnspecified)
		require.NoError(t, err)
		_, err = io.WriteString(file, data)
		require.NoError(t, err)
		require.NoError(t, file.Close())
	}
	return fs
}

func flipped(data string, at int) string {
	changed := []byte(data)
	changed[at] ^= 0x10
	return string(changed)
}

func TestDamageToClosedStoreIsHarmlessOrAnError(t *testing.T) {
	fs := vfs.NewMem()
	db := openOn(t, fs)
	for n := 1; n <= 30; n++ {
		require.NoError(t, db.Write(true, step(0, n)))
	}
	want := contents(t, db)
	require.NoError(t, db.Close())
	files := snapshot(t, fs, storeDir)

	detected := 0
	check := func(damage, name string, damaged map[string]string) {
		fs := restore(t, damaged)
		db, err := Open(storeDir, small(fs))
		if err != nil {
			detected++
			left := snapshot(t, fs, storeDir)
			left[name] = files[name]
			repaired := openOn(t, restore(t, left))
			assert.True(t, maps.Equal(want, contents(t, repaired)), "a refused Open after %s lost data", damage)
			assert.NoError(t, repaired.Close())
			return
		}
		defer db.Close()
		if all, err := scan(db, "", ""); err == nil {
			assert.True(t, maps.Equal(want, all), "%s lost data silently", damage)
		} else {
			assert.ErrorIs(t, err, ErrFailed, damage)
		}
	}
	for name, data := range files {
		damaged := maps.Clone(files)
		for at := 0; at < len(data); at += 1 + len(data)/16 {
			damaged[name] = flipped(data, at)
			check(fmt.Sprintf("changing byte %d of %s", at, name), name, damaged)
			damaged[name] = data[:at]
			check(fmt.Sprintf("cutting %s to %d bytes", name, at), name, damaged)
		}
		delete(damaged, name)
		check("removing "+name, name, damaged)
	}
	assert.Positive(t, detected)
}

func TestDamagedLogOfCrashedStoreIsAnError(t *testing.T) {
	fs := vfs.NewCrashableMem()
	db := openAt(t, storeDir, Options{FS: fs})
	for n := 1; n <= 200; n++ {
		require.NoError(t, db.Write(true, step(0, n)))
	}
	files := snapshot(t, afterPowerCut(fs), storeDir)
	isLog := func(name, _ string) bool { return strings.HasSuffix(name, ".log") }
	for name, data := range files {
		if isLog(name, data) && len(data) > 1000 {
			files[name] = flipped(data, 1000)
		}
	}
	_, err := Open(storeDir, small(restore(t, files)))
	assert.ErrorIs(t, err, errDamaged)

	maps.DeleteFunc(files, isLog)
	_, err = Open(storeDir, small(restore(t, files)))
	assert.ErrorIs(t, err, errDamaged)
}
