package wal_test

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/wal"
)

func openArea(t *testing.T, dir string) (*wal.Log, *logstore.Area) {
	log, err := wal.Open(dir, wal.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, log.Close()) })
	area, err := (*logstore.Store)(log).Claim("area", logstore.AreaOptions{})
	require.NoError(t, err)
	return log, area
}

func TestBackupIsOneMomentAndIsHeld(t *testing.T) {
	const keys = 40 // of 64 KiB, so that the copy takes several batches
	log, area := openArea(t, t.TempDir())
	write := func(generation byte) error {
		var set logstore.WriteSet
		for key := range keys {
			set.Set([]byte(strconv.Itoa(key)), append([]byte{generation}, make([]byte, 64<<10)...))
		}
		return area.Write(set, false)
	}
	require.NoError(t, write(0))
	dir := filepath.Join(t.TempDir(), "backup")
	var backup errgroup.Group
	backup.Go(func() error { return log.Backup(t.Context(), dir) })
	for generation := range byte(10) {
		require.NoError(t, write(generation))
	}
	require.NoError(t, backup.Wait())

	restored, copied := openArea(t, dir)
	assert.Equal(t, log.Node(), restored.Node())
	generations := map[byte]int{}
	require.NoError(t, copied.Scan(nil, nil, func(_, value []byte) bool { generations[value[0]]++; return true }))
	require.Len(t, generations, 1)
	for _, count := range generations {
		assert.Equal(t, keys, count)
	}
	held, _ := copied.Blocked([]byte("0"))
	assert.NotNil(t, held)
	held, _ = area.Blocked([]byte("0"))
	assert.Nil(t, held)
}

func TestFailedBackupLeavesNothingAndHarmsNothing(t *testing.T) {
	log, _ := openArea(t, t.TempDir())
	parent := t.TempDir()
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	assert.ErrorIs(t, log.Backup(cancelled, filepath.Join(parent, "backup")), context.Canceled)
	assert.ErrorIs(t, log.Backup(t.Context(), parent), os.ErrExist)
	assert.ErrorIs(t, log.Backup(t.Context(), filepath.Join(parent, "no", "parent")), os.ErrNotExist)
	left, err := os.ReadDir(parent)
	require.NoError(t, err)
	assert.Empty(t, left)
	assert.NoError(t, log.Err())
}
