package anomalies_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const (
	appenders        = 6
	appendsPerClient = 150
	keysPerCache     = 5
	tick             = time.Millisecond // of a fake clock
)

var errAbort = errors.New("aborted on purpose")

type lists = cache.Cache[int, []int]

// appendRun is clients that read and append in two caches: a volatile one that loses entries to eviction and
// expiry, and a durable one that loses them to expiry and keeps few in memory.
type appendRun struct {
	tm       *txm.Manager
	level    isolation.Level
	caches   [2]*lists
	elements atomic.Int64
}

func TestListAppend(t *testing.T) {
	seed := seed(t)
	for i, level := range levels {
		t.Run(level.String(), func(t *testing.T) {
			found := runAppends(t, seed, level, 1)
			assert.Empty(t, forbiddenAt(level, found))
			if level != isolation.Serializable {
				assert.NotEmpty(t, forbiddenAt(levels[i+1], found), "the run is too tame to show what the next level forbids")
			}
		})
	}
	t.Run("Serializable over two managers", func(t *testing.T) {
		assert.Empty(t, runAppends(t, seed, isolation.Serializable, 2))
	})
}

func runAppends(t *testing.T, seed uint64, level isolation.Level, managers int) (found []anomaly) {
	synctest.Test(t, func(t *testing.T) {
		store, err := logstore.Open("log", disk.Options{FS: vfs.NewMem()})
		require.NoError(t, err)
		closeLater(t, store)
		log := (*wal.Log)(store)

		r := &appendRun{level: level}
		var resources []xa.Resource
		var caches *cache.Manager
		for i := range r.caches {
			if i < managers {
				caches = newCaches(t, fmt.Sprint("manager", i), log)
				resources = append(resources, caches)
			}
			r.caches[i] = newCache(t, caches, fmt.Sprint("lists", i), cache.Config[int, []int]{
				Isolation: level, Durable: i == 1, MaxEntries: []int{keysPerCache - 1, 2}[i], ExpireAfterWrite: 15 * tick,
			})
		}
		// Others run while a commit holds its guards.
		r.tm = newManager(step.WithHook(t.Context(), func(reached step.Step, _ string) {
			if reached == step.Guarded {
				time.Sleep(tick)
			}
		}), t, log, resources...)

		histories := make([][]transaction, appenders)
		var clients sync.WaitGroup
		for client := range histories {
			clients.Go(func() {
				random := rand.New(rand.NewPCG(seed, uint64(client)))
				for range appendsPerClient {
					histories[client] = append(histories[client], r.transact(t, random))
				}
			})
		}
		clients.Wait()

		history := slices.Concat(histories...)
		found = check(history)
		committed := slices.DeleteFunc(history, func(tx transaction) bool { return !tx.committed || len(tx.appends) == 0 })
		assert.Greater(t, len(committed), appenders*appendsPerClient/10, "too few writers committed")
		for _, c := range r.caches {
			assert.Positive(t, c.Stats().Evictions)
		}
		assert.Positive(t, r.caches[0].Stats().Expirations+r.caches[1].Stats().Expirations)
	})
	return found
}

func (r *appendRun) transact(t *testing.T, random *rand.Rand) (tx transaction) {
	err := r.tm.Run(t.Context(), func(ctx context.Context) error {
		for range 1 + random.IntN(4) {
			time.Sleep(tick * time.Duration(random.IntN(2)))
			c, key := r.caches[random.IntN(len(r.caches))], random.IntN(keysPerCache)
			if random.IntN(5) < 2 {
				list, err := r.append(ctx, c, key)
				if err != nil {
					return err
				}
				tx.appends = append(tx.appends, list)
			} else if list, found, err := c.Get(ctx, key); err != nil {
				return err
			} else if found {
				tx.reads = append(tx.reads, list)
			}
		}
		if random.IntN(8) == 0 {
			return errAbort
		}
		return nil
	})
	if !errors.Is(err, errAbort) && !errors.Is(err, xa.ErrConflict) {
		assert.NoError(t, err)
	}
	tx.committed = err == nil
	return tx
}

// append uses a plain Get and Put where the level itself must prevent a lost update.
func (r *appendRun) append(ctx context.Context, c *lists, key int) (list []int, err error) {
	element := int(r.elements.Add(1))
	if !r.level.Rules().ValidatesWrites {
		err = c.Invoke(ctx, key, func(entry *cache.MutableEntry[int, []int]) error {
			list = append(entry.Value(), element)
			entry.Set(list)
			return nil
		})
		return list, err
	}
	if list, _, err = c.Get(ctx, key); err != nil {
		return nil, err
	}
	list = append(list, element)
	return list, c.Put(ctx, key, list)
}
