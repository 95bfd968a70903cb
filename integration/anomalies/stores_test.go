package anomalies_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa/postgres"
)

// store is what a schedule runs on.
type store interface {
	reset(ctx context.Context, rows map[string]int) error
	get(ctx context.Context, key string) (int, error)
	put(ctx context.Context, key string, value int) error
	scan(ctx context.Context, where condition) (map[string]int, error)
	add(ctx context.Context, where condition, amount int) (int, error)
	delete(ctx context.Context, where condition) (int, error)
	// blocked returns how many transactions are waiting for another.
	blocked(t *testing.T) int
}

type condition struct {
	equal   bool // otherwise a multiple
	operand int
}

func parseCondition(args []string) condition {
	if len(args) == 0 {
		return condition{operand: 1}
	}
	operand, _ := strconv.Atoi(args[0][1:])
	return condition{args[0][0] == '=', operand}
}

func (c condition) holds(value int) bool {
	return value == c.operand || !c.equal && value%c.operand == 0
}

func (c condition) sql() string {
	if c.equal {
		return fmt.Sprintf(" where value = %d", c.operand)
	}
	return fmt.Sprintf(" where value %% %d = 0", c.operand)
}

// cacheStore writes with plain puts and removals, which are the calls that protect themselves least.
type cacheStore struct{ *cache.Cache[string, int] }

func newCacheStore(t *testing.T, level isolation.Level) (*txm.Manager, store) {
	caches := newCaches(t, "caches", nil)
	return newManager(t.Context(), t, nil, caches), cacheStore{newCache(t, caches, "test", cache.Config[string, int]{Isolation: level})}
}

func (s cacheStore) reset(ctx context.Context, rows map[string]int) error {
	if err := s.Clear(ctx); err != nil {
		return err
	}
	return s.PutAll(ctx, rows)
}

func (s cacheStore) get(ctx context.Context, key string) (int, error) {
	value, _, err := s.Get(ctx, key)
	return value, err
}

func (s cacheStore) put(ctx context.Context, key string, value int) error {
	return s.Put(ctx, key, value)
}

func (s cacheStore) scan(ctx context.Context, where condition) (map[string]int, error) {
	rows := map[string]int{}
	for entry, err := range s.All(ctx) {
		if err != nil {
			return nil, err
		}
		if where.holds(entry.Value) {
			rows[entry.Key] = entry.Value
		}
	}
	return rows, nil
}

func (s cacheStore) add(ctx context.Context, where condition, amount int) (int, error) {
	rows, err := s.scan(ctx, where)
	if err != nil {
		return 0, err
	}
	for key := range rows {
		rows[key] += amount
	}
	return len(rows), s.PutAll(ctx, rows)
}

func (s cacheStore) delete(ctx context.Context, where condition) (int, error) {
	rows, err := s.scan(ctx, where)
	if err != nil {
		return 0, err
	}
	return len(rows), s.RemoveAll(ctx, slices.Collect(maps.Keys(rows)))
}

func (cacheStore) blocked(*testing.T) int { return 0 }

type postgresStore struct{ *postgres.DB }

func newDatabase(t *testing.T, protocol postgres.Protocol, connections int, schema string) (*postgres.DB, *pgxpool.Pool) {
	pool := pgtest.Pool(t, pgtest.Database(t), connections)
	_, err := pool.Exec(t.Context(), schema)
	require.NoError(t, err)
	db, err := postgres.New(t.Context(), pool, postgres.Config{Protocol: protocol})
	require.NoError(t, err)
	closeLater(t, db)
	return db, pool
}

func newPostgresStore(t *testing.T) (*txm.Manager, store) {
	db, _ := newDatabase(t, postgres.Auto, 5, `create table test (key text primary key, value int not null)`)
	return newManager(t.Context(), t, nil, db), postgresStore{db}
}

func (s postgresStore) reset(ctx context.Context, rows map[string]int) error {
	_, err := s.delete(ctx, parseCondition(nil))
	for key, value := range rows {
		if err == nil {
			err = s.put(ctx, key, value)
		}
	}
	return err
}

func (s postgresStore) get(ctx context.Context, key string) (value int, err error) {
	err = s.QueryRow(ctx, `select value from test where key = $1`, key).Scan(&value)
	return value, err
}

func (s postgresStore) put(ctx context.Context, key string, value int) error {
	count, err := s.change(ctx, `update test set value = $2 where key = $1`, key, value)
	if err == nil && count == 0 {
		_, err = s.change(ctx, `insert into test values ($1, $2)`, key, value)
	}
	return err
}

func (s postgresStore) scan(ctx context.Context, where condition) (map[string]int, error) {
	var key string
	var value int
	found := map[string]int{}
	rows, _ := s.Query(ctx, `select key, value from test`+where.sql())
	_, err := pgx.ForEachRow(rows, []any{&key, &value}, func() error {
		found[key] = value
		return nil
	})
	return found, err
}

func (s postgresStore) add(ctx context.Context, where condition, amount int) (int, error) {
	return s.change(ctx, `update test set value = value + $1`+where.sql(), amount)
}

func (s postgresStore) delete(ctx context.Context, where condition) (int, error) {
	return s.change(ctx, `delete from test`+where.sql())
}

func (s postgresStore) change(ctx context.Context, sql string, args ...any) (int, error) {
	tag, err := s.Exec(ctx, sql, args...)
	return int(tag.RowsAffected()), err
}

func (s postgresStore) blocked(t *testing.T) (count int) {
	require.NoError(t, s.QueryRow(t.Context(), `select count(*) from pg_stat_activity
		where datname = current_database() and wait_event = 'transactionid' and pg_blocking_pids(pid) <> '{}'`).Scan(&count))
	return count
}
