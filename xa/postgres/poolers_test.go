package postgres_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa/postgres"
)

func TestSlowTransactionSurvivesASaturatedPooler(t *testing.T) {
	for name, several := range map[string]bool{"one PgBouncer": false, "two behind one name": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t)
			second, err := pgx.ParseConfig(pgtest.Bouncer(t, f.dsn, 1))
			require.NoError(t, err)
			var toSecond atomic.Bool
			f = f.via(t, pgtest.Bouncer(t, f.dsn, 1), postgres.Config{}, inMode(pgx.QueryExecModeExec), func(config *pgxpool.Config) {
				config.BeforeConnect = func(_ context.Context, login *pgx.ConnConfig) error {
					if toSecond.Load() {
						login.Host, login.Port = second.Host, second.Port
					}
					return nil
				}
			})
			_, err = f.db.Recover(t.Context()) // starts the monitor
			require.NoError(t, err)

			slow := f.start()
			f.exec(slow.ctx, credit, 1, 1) // keeps the first pooler's only server connection
			toSecond.Store(several)
			time.Sleep(6 * time.Second)
			require.NoError(t, slow.end().commit())
			require.Equal(t, 1, f.balance(1))
		})
	}
}
