// Package anomalies_test looks for what the isolation levels forbid, and for stale reads.
package anomalies_test

import (
	"context"
	"flag"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of the random histories; 0 picks one")

// levels go from the weakest to the strongest.
var levels = []isolation.Level{isolation.ReadUncommitted, isolation.ReadCommitted, isolation.RepeatableRead, isolation.Serializable}

func TestMain(m *testing.M) { pgtest.Main(m) }

func seed(t *testing.T) uint64 {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	t.Logf("-seed %d", seed)
	return seed
}

func closeLater(t *testing.T, c interface{ Close() error }) {
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
}

func newLog(t *testing.T) *wal.Log {
	log, err := wal.Open(t.TempDir(), wal.Options{})
	require.NoError(t, err)
	closeLater(t, log)
	return log
}

func newCaches(t *testing.T, name string, log *wal.Log) *cache.Manager {
	caches, err := cache.NewManager(cache.ManagerConfig{Name: name, Log: log})
	require.NoError(t, err)
	closeLater(t, caches)
	return caches
}

func newCache[K comparable, V any](t *testing.T, caches *cache.Manager, name string, config cache.Config[K, V]) *cache.Cache[K, V] {
	config.AutoCommit = true
	c, err := cache.Create(caches, name, config)
	require.NoError(t, err)
	return c
}

func newManager(ctx context.Context, t *testing.T, log *wal.Log, resources ...xa.Resource) *txm.Manager {
	tm, err := txm.Open(ctx, txm.Config{Log: log, Resources: resources})
	require.NoError(t, err)
	closeLater(t, tm)
	return tm
}
