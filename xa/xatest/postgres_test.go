package xatest_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
	"github.com/xacache/xacache/xa/xatest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Wrap(m)) }

func TestPostgres(t *testing.T) {
	for _, name := range []string{"pool", "direct"} {
		t.Run(name, func(t *testing.T) {
			dsn := pgtest.Database(t)
			pool, config := pgtest.Pool(t, dsn, 4), postgres.Config{}
			if name == "direct" {
				config.Direct = pgtest.Pool(t, dsn, 2)
			}
			_, err := pool.Exec(t.Context(), `create table work (key text primary key)`)
			require.NoError(t, err)

			xatest.Run(t, xatest.Config[*postgres.DB]{
				Open:  func(ctx context.Context) (*postgres.DB, error) { return postgres.New(ctx, pool, config) },
				Close: (*postgres.DB).Close,
				Write: func(ctx context.Context, db *postgres.DB, key string) error {
					_, err := db.Exec(ctx, `insert into work values ($1)`, key)
					return err
				},
				Written: func(ctx context.Context, db *postgres.DB, key string) (found bool, err error) {
					err = db.QueryRow(ctx, `select exists (select from work where key = $1)`, key).Scan(&found)
					return found, err
				},
			})
		})
	}
}
