package disk

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

const storeDir = "var/data/store"

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDirVariable); dir != "" {
		runChild(dir)
	}
	goleak.VerifyTestMain(m)
}

// small gives options under which a few kilobytes cause flushes and compactions.
func small(fs vfs.FS) Options {
	return Options{FS: fs, MemTableBytes: 8 << 10, CacheBytes: 64 << 10, Logger: slog.New(slog.DiscardHandler)}
}

// hooked calls hook before each operation on fs. An error from it replaces the operation.
func hooked(fs vfs.FS, hook func(errorfs.Op) error) vfs.FS {
	return errorfs.Wrap(fs, errorfs.InjectorFunc(hook))
}

func openAt(t *testing.T, dir string, o Options) *DB {
	t.Helper()
	db, err := Open(dir, o)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func openOn(t *testing.T, fs vfs.FS) *DB {
	t.Helper()
	return openAt(t, storeDir, small(fs))
}

func set(key, value string) func(Batch) {
	return func(b Batch) { b.Set([]byte(key), []byte(value)) }
}

func scan(db *DB, lower, upper string) (map[string]string, error) {
	all := map[string]string{}
	err := db.Scan([]byte(lower), []byte(upper), func(key, value []byte) bool {
		all[string(key)] = string(value)
		return true
	})
	return all, err
}

func contents(t *testing.T, db *DB) map[string]string {
	t.Helper()
	all, err := scan(db, "", "")
	require.NoError(t, err)
	return all
}

// step is a writer's nth batch: a new entry, and the count of its entries.
func step(writer, n int) func(Batch) {
	return func(b Batch) {
		b.Set(fmt.Appendf(nil, "%06d/%d", n, writer), bytes.Repeat([]byte{byte(n)}, 400))
		b.Set(fmt.Appendf(nil, "count/%d", writer), fmt.Append(nil, n))
	}
}

// survivors checks that all holds whole steps 1 to n of the writer and no others, and returns n.
func survivors(t *testing.T, all map[string]string, writer int) (n int) {
	t.Helper()
	if count, ok := all[fmt.Sprint("count/", writer)]; ok {
		_, err := fmt.Sscan(count, &n)
		require.NoError(t, err)
	}
	for i := 1; i <= n; i++ {
		require.Equal(t, string(bytes.Repeat([]byte{byte(i)}, 400)), all[fmt.Sprintf("%06d/%d", i, writer)], "step %d of %d", i, n)
	}
	require.NotContains(t, all, fmt.Sprintf("%06d/%d", n+1, writer))
	return n
}

// snapshot returns the files of dir by name.
func snapshot(t *testing.T, fs vfs.FS, dir string) map[string]string {
	t.Helper()
	names, err := fs.List(dir)
	require.NoError(t, err)
	files := map[string]string{}
	for _, name := range names {
		data, err := readFile(fs, fs.PathJoin(dir, name))
		require.NoError(t, err)
		files[name] = string(data)
	}
	return files
}
