package wal_test

import (
	"errors"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/wal"
)

const (
	childDirVariable = "XACACHE_WAL_TEST_DIR"
	lockedExitCode   = 3
)

// TestMain doubles as the second process, which reports by its exit code how Open went.
func TestMain(m *testing.M) {
	dir := os.Getenv(childDirVariable)
	if dir == "" {
		m.Run()
		return
	}
	switch _, err := wal.Open(dir, wal.Options{}); {
	case errors.Is(err, wal.ErrLocked):
		os.Exit(lockedExitCode)
	case err != nil:
		os.Exit(1)
	}
}

func open(t *testing.T, dir string) *wal.Log {
	t.Helper()
	log, err := wal.Open(dir, wal.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, log.Close()) })
	return log
}

func openInAnotherProcess(t *testing.T, dir string) (exitCode int) {
	t.Helper()
	child := exec.CommandContext(t.Context(), os.Args[0])
	child.Env = append(os.Environ(), childDirVariable+"="+dir)
	if err := child.Run(); child.ProcessState == nil {
		require.NoError(t, err)
	}
	return child.ProcessState.ExitCode()
}

func TestLogBelongsToOneProcessAtATime(t *testing.T) {
	dir := t.TempDir()
	log := open(t, dir)
	_, err := wal.Open(dir, wal.Options{})
	assert.ErrorIs(t, err, wal.ErrLocked)
	assert.Equal(t, lockedExitCode, openInAnotherProcess(t, dir))
	assert.NoError(t, log.Err())

	require.NoError(t, log.Close())
	assert.Error(t, log.Err())
	assert.Zero(t, openInAnotherProcess(t, dir))
	assert.Equal(t, log.Node(), open(t, dir).Node(), "the other process never closed it")
}

func TestOpenNeedsADirectory(t *testing.T) {
	_, err := wal.Open("", wal.Options{})
	assert.ErrorContains(t, err, "name one that survives restarts")
}
