package anomalies_test

import (
	"context"
	"database/sql"
	"flag"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/racecheck"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa/postgres"
)

var raceReads = flag.Int64("reads", 20_000, "how many cache reads each race makes")

func racedDatabase(t *testing.T, protocol postgres.Protocol) (*postgres.DB, *pgxpool.Pool) {
	db, pool := newDatabase(t, protocol, racecheck.Connections, "")
	require.NoError(t, racecheck.CreateTable(t.Context(), pool))
	return db, pool
}

func TestRaceIsNeverStale(t *testing.T) {
	for name, protocol := range map[string]postgres.Protocol{"Auto": postgres.Auto, "TwoPhase": postgres.TwoPhase} {
		for kind, durable := range map[string]bool{"volatile": false, "durable": true} {
			t.Run(name+" "+kind, func(t *testing.T) {
				db, pool := racedDatabase(t, protocol)
				log := newLog(t)
				caches := newCaches(t, "caches", log)
				subject, err := racecheck.Transactional(newManager(t.Context(), t, log, db, caches), db, pool, caches, durable)
				require.NoError(t, err)
				counts, err := racecheck.Run(t.Context(), subject, func(c racecheck.Counts) bool { return c.Reads >= *raceReads && c.Writes >= 100 })
				require.NoError(t, err)
				stats := caches.Stats()["raced"]
				t.Logf("%+v, hit ratio %.2f", counts, stats.HitRatio())
				assert.Zero(t, counts.Stale)
				assert.Zero(t, counts.Ahead)
				assert.Positive(t, min(stats.Hits, stats.Loads, stats.Evictions, stats.GuardWaits), "the race is too tame: %+v", stats)
			})
		}
	}
}

func TestRaceCatchesAPlainCache(t *testing.T) {
	_, pool := racedDatabase(t, postgres.Auto)
	counts, err := racecheck.Run(t.Context(), racecheck.Plain(pool), func(c racecheck.Counts) bool {
		return c.Reads >= *raceReads && c.Stale > 0 || c.Reads >= 50**raceReads
	})
	require.NoError(t, err)
	t.Logf("%+v", counts)
	assert.Positive(t, counts.Stale)
}

// item is one row, which starts at 1, and a cache that loads it.
type item struct {
	t      *testing.T
	tm     *txm.Manager
	db     *postgres.DB
	cached *numbers
}

func newItem(t *testing.T, connections int) item {
	db, _ := newDatabase(t, postgres.Auto, connections, `create table item as select 1 as value`)
	caches := newCaches(t, "caches", nil)
	i := item{t: t, tm: newManager(t.Context(), t, nil, db, caches), db: db}
	i.cached = newCache(t, caches, "item", cache.Config[int, int]{Loader: func(ctx context.Context, _ int) (value int, err error) {
		err = db.QueryRow(ctx, `select value from item`).Scan(&value)
		return value, err
	}})
	return i
}

func (i item) row(ctx context.Context) (value int) {
	require.NoError(i.t, i.db.QueryRow(ctx, `select value from item`).Scan(&value))
	return value
}

func (i item) get(ctx context.Context) int {
	value, _, err := i.cached.Get(ctx, 0)
	require.NoError(i.t, err)
	return value
}

// update changes the row and removes its key, in the context's transaction or a new one.
func (i item) update(ctx context.Context, value int) {
	require.NoError(i.t, i.tm.Run(ctx, func(ctx context.Context) error {
		if _, err := i.db.Exec(ctx, `update item set value = $1`, value); err != nil {
			return err
		}
		_, err := i.cached.Remove(ctx, 0)
		return err
	}))
}

func (i item) begin(level sql.IsolationLevel) context.Context {
	ctx, err := i.tm.BeginWith(i.t.Context(), txm.Options{Isolation: level})
	require.NoError(i.t, err)
	return ctx
}

// The pool has one connection, so the load cannot have waited for a second.
func TestALoadOfAnUncommittedRowGoesWithTheRollback(t *testing.T) {
	i := newItem(t, 1)
	ctx := i.begin(sql.LevelDefault)
	i.update(ctx, 2)
	assert.Equal(t, 2, i.get(ctx))
	require.NoError(t, i.tm.Rollback(ctx))
	assert.Equal(t, 1, i.get(t.Context()))
}

func TestALoadFromAnOldSnapshotIsNotPublished(t *testing.T) {
	i := newItem(t, 2)
	ctx := i.begin(sql.LevelRepeatableRead)
	require.Equal(t, 1, i.row(ctx))
	i.update(t.Context(), 2)
	assert.Equal(t, 1, i.get(ctx))
	require.NoError(t, i.tm.Commit(ctx))
	assert.Equal(t, 2, i.get(t.Context()))
}

func TestAPutOfARowThatWasOnlyReadYieldsToItsUpdate(t *testing.T) {
	i := newItem(t, 2)
	ctx := i.begin(sql.LevelDefault)
	read := i.row(ctx)
	i.update(t.Context(), 2)
	require.NoError(t, i.cached.Put(ctx, 0, read))
	require.NoError(t, i.tm.Commit(ctx))
	assert.Equal(t, 2, i.get(t.Context()))
}
