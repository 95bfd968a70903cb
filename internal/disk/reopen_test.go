package disk

import (
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/require"
)

func TestKillBetweenReplayAndTheNewLogFile(t *testing.T) {
	first := vfs.NewCrashableMem()
	db, err := Open("store", Options{FS: first})
	require.NoError(t, err)
	require.NoError(t, db.Write(true, func(b Batch) { b.Set([]byte("key"), []byte("value")) }))
	second := afterKill(first)
	require.NoError(t, db.Close())

	var third *vfs.MemFS
	db, err = Open("store", Options{FS: errorfs.Wrap(second, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, logSuffix) && third == nil {
			// Gives pebble's clean-up the time to remove what it must not. It waits on a mutex, so a fake
			// clock would never move.
			time.Sleep(100 * time.Millisecond)
			require.NoError(t, syncDir(second, "store")) // the clone would otherwise undo a removal
			third = afterKill(second)
		}
		return nil
	}))})
	require.NoError(t, err)
	require.NoError(t, db.Close())

	db, err = Open("store", Options{FS: third})
	require.NoError(t, err)
	defer db.Close()
	value, _, err := db.Get([]byte("key"))
	require.NoError(t, err)
	require.Equal(t, "value", string(value))
}
