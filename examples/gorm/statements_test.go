package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/mariatest"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
	"github.com/xacache/xacache/xa/sqlxa"
)

var errUndo = errors.New("undo")

type note struct{ ID int }

type bench struct {
	tm    *txm.Manager
	sql   *sql.DB
	stock *cache.Cache[int, int]
}

func openBench(t *testing.T, dsn string, refuse bool) bench {
	connector, err := connectorFor(dsn)
	require.NoError(t, err)
	db, err := sqlxa.Open(t.Context(), connector, sqlxa.Config{RefuseMisuse: refuse})
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "caches"})
	require.NoError(t, err)
	t.Cleanup(func() { caches.Close() })
	stock, err := cache.Create(caches, "stock", cache.Config[int, int]{AutoCommit: true})
	require.NoError(t, err)
	tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db, caches}, RefuseMisuse: refuse})
	require.NoError(t, err)
	t.Cleanup(func() { tm.Close() })
	_, err = db.SQL().ExecContext(t.Context(), `create table notes (id int primary key)`)
	require.NoError(t, err)
	return bench{tm, db.SQL(), stock}
}

func (b bench) orm(t *testing.T, prepare bool) *gorm.DB {
	orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: b.sql}), &gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
	require.NoError(t, err)
	return orm
}

func onWorker(work func() error) error {
	var group errgroup.Group
	group.Go(work)
	return group.Wait()
}

const mixed = `select n, case when n % 3 = 0 then null else repeat(n::text, n % 4)::bytea end, jsonb_build_object('n', n), array[n, null]
	from generate_series(1, 30) n`

func TestGORMInsideARowsLoop(t *testing.T) {
	b := openBench(t, pgtest.Database(t), true)
	for _, prepare := range []bool{false, true} {
		orm := b.orm(t, prepare)
		read := func(on *gorm.DB, each func(n int)) (seen []string) {
			rows, err := on.Raw(mixed).Rows()
			require.NoError(t, err)
			defer rows.Close()
			for rows.Next() {
				var n int
				var raw, doc sql.RawBytes
				var list string
				require.NoError(t, rows.Scan(&n, &raw, &doc, &list))
				each(n)
				seen = append(seen, fmt.Sprintf("%d %#v %s %s", n, raw, doc, list))
			}
			require.NoError(t, rows.Err())
			return seen
		}
		want := read(orm, func(int) {})
		loop := func(on *gorm.DB) error {
			assert.Equal(t, want, read(on, func(n int) {
				require.NoError(t, on.Create(&note{n}).Error)
				require.Error(t, on.Transaction(func(tx *gorm.DB) error { return tx.Create(&note{n}).Error }))
				if n == 2 {
					assert.Equal(t, want, read(on, func(int) {}))
				}
			}))
			deleted := on.Exec(`delete from notes`)
			assert.EqualValues(t, 30, deleted.RowsAffected)
			return deleted.Error
		}
		require.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
			return errors.Join(loop(orm.WithContext(ctx)), orm.WithContext(ctx).Transaction(loop))
		}))
	}
}

func TestPgxInsideARowsLoop(t *testing.T) {
	pool, err := pgxpool.New(t.Context(), pgtest.Database(t))
	require.NoError(t, err)
	defer pool.Close()
	db, err := postgres.New(t.Context(), pool, postgres.Config{})
	require.NoError(t, err)
	defer db.Close()
	tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db}})
	require.NoError(t, err)
	defer tm.Close()
	read := func(ctx context.Context, each func()) (seen []any, err error) {
		rows, _ := db.Query(ctx, mixed)
		return pgx.CollectRows(rows, func(row pgx.CollectableRow) (any, error) {
			var n int
			var raw []byte
			var doc map[string]any
			var list []*int
			err := row.Scan(&n, &raw, &doc, &list)
			each()
			values, valuesErr := row.Values()
			return []any{n, raw, doc, list, values}, errors.Join(err, valuesErr)
		})
	}
	want, err := read(t.Context(), func() {})
	require.NoError(t, err)
	require.NoError(t, tm.Run(t.Context(), func(ctx context.Context) error {
		var group errgroup.Group
		for range 4 {
			group.Go(func() error {
				got, err := read(ctx, func() { assert.NoError(t, db.QueryRow(ctx, `select repeat('z', 999)`).Scan(nil)) })
				assert.Equal(t, want, got)
				return err
			})
		}
		return group.Wait()
	}))
	_, err = db.Exec(t.Context(), `create table notes (id int primary key)`)
	require.NoError(t, err)
	assert.ErrorIs(t, tm.Run(t.Context(), func(ctx context.Context) error {
		db.QueryRow(ctx, `insert into notes values (1), ($1) returning id`, 1)
		return nil
	}), xa.ErrRolledBack)
}

// GORM never releases a nested transaction's savepoint.
func TestAWorkerOfAnORMTransactionIsUndoneAfterNestedOnes(t *testing.T) {
	b := openBench(t, pgtest.Database(t), true)
	orm := b.orm(t, false)
	for nested := range 3 {
		assert.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
			_ = orm.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
				for i := range nested {
					require.NoError(t, tx.Transaction(func(tx *gorm.DB) error { return tx.Create(&note{1 + i}).Error }))
				}
				require.NoError(t, onWorker(func() error { return tx.Create(&note{9}).Error }))
				return errUndo
			})
			return nil
		}), "after %d nested transactions", nested)
	}
}

func TestWorkersOfWorkersAreUndoneWithAnORMTransaction(t *testing.T) {
	b := openBench(t, pgtest.Database(t), false)
	orm := b.orm(t, false)
	assert.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
		_ = orm.WithContext(ctx).Transaction(func(*gorm.DB) error {
			require.NoError(t, onWorker(func() error { return onWorker(func() error { return b.stock.Put(ctx, 1, 1) }) }))
			return errUndo
		})
		return nil
	}))
}

func TestAReadBesideAWorkersSavepointIsNoLostWrite(t *testing.T) {
	b := openBench(t, pgtest.Database(t), false)
	orm := b.orm(t, false)
	assert.NoError(t, b.tm.Run(t.Context(), func(ctx context.Context) error {
		return orm.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
			set, read := make(chan struct{}), make(chan struct{})
			var group errgroup.Group
			group.Go(func() error {
				return tx.Transaction(func(*gorm.DB) error { close(set); <-read; return errUndo })
			})
			<-set
			assert.NoError(t, tx.Find(new([]note)).Error)
			close(read)
			assert.ErrorIs(t, group.Wait(), errUndo)
			return nil
		})
	}))
}

func TestAFailureInUnreadRowsStopsTheCommit(t *testing.T) {
	b := openBench(t, mariatest.Database(t).FormatDSN(), true)
	err := b.tm.RunWith(t.Context(), txm.Options{Timeout: time.Minute}, func(ctx context.Context) error {
		_, err := b.sql.ExecContext(ctx, `insert into notes values (1)`)
		require.NoError(t, err)
		require.NoError(t, b.sql.QueryRowContext(ctx, `insert into notes values (2), (1) returning id`).Err())
		return b.stock.Put(ctx, 2, 2)
	})
	assert.ErrorIs(t, err, xa.ErrRolledBack)
	_, cached, err := b.stock.Get(t.Context(), 2)
	require.NoError(t, err)
	assert.False(t, cached, "the cache has a row that the database refused")
}

func TestAnUnreadBatchThatWasNeverSentStopsTheCommit(t *testing.T) {
	pool, err := pgxpool.New(t.Context(), pgtest.Database(t))
	require.NoError(t, err)
	defer pool.Close()
	db, err := postgres.New(t.Context(), pool, postgres.Config{})
	require.NoError(t, err)
	defer db.Close()
	tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db}})
	require.NoError(t, err)
	defer tm.Close()
	_, err = db.Exec(t.Context(), `create table notes (id int primary key)`)
	require.NoError(t, err)
	assert.ErrorIs(t, tm.Run(t.Context(), func(ctx context.Context) error {
		_, err := db.Exec(ctx, `insert into notes values (1)`)
		var batch pgx.Batch
		batch.Queue(`insert into notes values ($1)`, int64(1)<<40) // which pgx cannot encode
		db.SendBatch(ctx, &batch)
		return err
	}), xa.ErrRolledBack)
}
