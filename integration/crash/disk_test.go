//go:build unix

package crash

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestFullDiskUnderTheLog(t *testing.T) {
	forEach(t, those(hasLog), func(t *testing.T, top topology) {
		b := newBank(t, top)
		small := mountSmallDisk(t, b.LogDir)
		ballast := filepath.Join(b.LogDir, "ballast")
		b.LogDir = filepath.Join(b.LogDir, "log")
		c := b.start(t)
		c.warmUp(t)

		cause := syscall.EFBIG
		if small {
			cause = syscall.ENOSPC
			require.ErrorIs(t, os.WriteFile(ballast, make([]byte, smallDiskBytes), 0o600), cause)
		} else {
			c.do(t, order{FailWrites: new(true)})
		}
		var failed result
		await(t, "a transfer fails", func() bool {
			failed = c.try(t, b.next())
			return failed.Outcome != committed
		})
		requireOutcome(t, failed, unknown, rolledBack)
		require.Contains(t, failed.Error, cause.Error())
		refused := c.try(t, b.aside())
		requireOutcome(t, refused, rolledBack)
		require.Contains(t, refused.Error, cause.Error())

		// The same process carries on once there is room.
		c.do(t, order{Close: true})
		if small {
			require.NoError(t, os.Remove(ballast))
		} else {
			c.do(t, order{FailWrites: new(false)})
		}
		c.do(t, order{Open: &b.deployment})
		requireOutcome(t, c.try(t, b.between(2, accounts-3)), committed)
		c.do(t, order{Close: true})
		c.kill(t)
		b.restart(t)
	})
}

// smallDiskBytes is less than pebble reserves for a log file, so that its writes need new space.
const smallDiskBytes = 2 << 20

// mountSmallDisk reports whether this user may mount one. If not, a limit on file sizes stands in for it.
func mountSmallDisk(t *testing.T, dir string) bool {
	if output, err := exec.Command("mount", "-t", "tmpfs", "-o", fmt.Sprint("size=", smallDiskBytes), "tmpfs", dir).CombinedOutput(); err != nil {
		t.Logf("using RLIMIT_FSIZE, since mount says: %v: %s", err, output)
		return false
	}
	t.Cleanup(func() { assert.NoError(t, exec.Command("umount", dir).Run()) })
	return true
}
