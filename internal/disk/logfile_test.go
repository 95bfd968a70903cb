package disk

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/stretchr/testify/require"
)

func TestPowerCutInAPaddedLogFile(t *testing.T) {
	var padded atomic.Bool
	cuts := &powerCuts{t: t}
	options := small(cuts.before(func(op errorfs.Op) bool {
		if op.Kind == errorfs.OpFileWriteAt && strings.HasSuffix(op.Path, logSuffix) {
			padded.Store(true)
		}
		return padded.Load()
	}))
	options.MemTableBytes = 32 << 10 // so that a padded file is also followed by another
	db := openAt(t, storeDir, options)
	for n := 1; n <= 5*syncsBeforePadding; n++ {
		cuts.write(db, n, true)
	}
	require.NoError(t, db.Close())
	cuts.requireSyncedStepsSurvive()
}
