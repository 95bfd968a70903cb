package manager_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/cutproxy"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
	"github.com/xacache/xacache/xa/sqlxa"
)

func TestLoadOnALostConnectionDoesNotWaitForItsTimeout(t *testing.T) {
	const query = "select 7 as loaded"
	type loader = func(context.Context, int) (int, error)
	for driver, open := range map[string]func(ctx context.Context, t *testing.T, dsn string) (xa.Resource, loader){
		"pgx": func(ctx context.Context, t *testing.T, dsn string) (xa.Resource, loader) {
			db, err := postgres.New(ctx, pgtest.Pool(t, dsn, 2), postgres.Config{})
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, db.Close()) })
			return db, func(ctx context.Context, _ int) (n int, err error) {
				err = db.QueryRow(ctx, query).Scan(&n)
				return n, err
			}
		},
		"sql": func(ctx context.Context, t *testing.T, dsn string) (xa.Resource, loader) {
			config, err := pgx.ParseConfig(dsn)
			require.NoError(t, err)
			db, err := sqlxa.Open(ctx, stdlib.GetConnector(*config), sqlxa.Config{})
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, db.Close()) })
			return db, func(ctx context.Context, _ int) (int, error) {
				var n int
				err := db.SQL().QueryRowContext(ctx, query).Scan(&n)
				return n, err
			}
		},
	} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			proxy, dsn := pgtest.Proxy(t, pgtest.Database(t))
			db, load := open(connpool.WithInterval(t.Context(), 200*time.Millisecond), t, dsn)
			defer proxy.CutAll() // so that the driver's close of the lost connection ends
			caches, err := cache.NewManager(cache.ManagerConfig{LoadTimeout: time.Hour})
			require.NoError(t, err)
			defer caches.Close()
			values, err := cache.Create(caches, "values", cache.Config[int, int]{AutoCommit: true, Loader: load})
			require.NoError(t, err)
			tm, err := txm.Open(t.Context(), txm.Config{Resources: []xa.Resource{db, caches}})
			require.NoError(t, err)
			defer tm.Close()

			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			trap := proxy.Arm(cutproxy.Rule{Action: cutproxy.BlackHoleBefore, Match: cutproxy.Contains(query)})
			result := make(chan error, 1)
			go func() {
				_, _, err := values.Get(ctx, 1)
				result <- err
			}()
			<-trap.Fired()
			proxy.Forget()
			proxy.Accept()
			require.ErrorIs(t, <-result, connpool.ErrLost)

			value, _, err := values.Get(ctx, 1)
			require.NoError(t, err)
			assert.Equal(t, 7, value)
		})
	}
}
