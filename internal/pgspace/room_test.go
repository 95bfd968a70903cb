package pgspace

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/tuple"
)

func TestExpiryAmongTheOldestEntriesMakesRoomAtOnce(t *testing.T) {
	m := newManualAlone(t)
	m.here.limits.Entries = 2 * batchSize
	m.fill(2*batchSize, jobTerm, forever)
	require.ErrorIs(t, m.write(m.here, 1, 0), tuple.ErrFull)
	m.here.mu.Lock()
	later := time.Now().Add(time.Hour)
	m.here.usage.due, m.here.usage.refuses = later, later
	m.here.mu.Unlock()

	m.exec("update @entries set expires = 1 where id = 1")
	require.NoError(t, m.write(m.here, 1, 0))
}
