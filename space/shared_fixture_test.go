package space_test

import (
	"context"
	"fmt"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// The rule tests share two pools on the server's first database, since new ones would take most of their time.
var (
	rulesPools   []*pgxpool.Pool
	sharedSpaces atomic.Int64
)

func rulesDB(t *testing.T) *postgres.DB {
	if rulesPools == nil {
		dsn, err := url.Parse(pgtest.Database(t))
		require.NoError(t, err)
		dsn.Path = "postgres"
		for range 2 {
			pool, err := pgxpool.New(context.Background(), dsn.String()+"&pool_max_conns=10")
			require.NoError(t, err)
			rulesPools = append(rulesPools, pool)
		}
	}
	return openDB(t, rulesPools[0], postgres.Config{Direct: rulesPools[1]})
}

// closingPools closes them after the tests.
type closingPools struct{ goleak.TestingM }

func (m closingPools) Run() int {
	defer func() {
		for _, pool := range rulesPools {
			pool.Close()
		}
	}()
	return m.TestingM.Run()
}

func openDB(t *testing.T, pool *pgxpool.Pool, config postgres.Config) *postgres.DB {
	t.Helper()
	db, err := postgres.New(t.Context(), pool, config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func newShared(t *testing.T, db *postgres.DB, config space.Config) *space.Space {
	t.Helper()
	config.Logger = quiet
	s, err := cluster.NewSpace(t.Context(), db, config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}

func newSpaceName() string { return fmt.Sprint("space ", sharedSpaces.Add(1)) }

// replica knows of another only through the server, as a process would.
type replica struct {
	*fixture
	db *postgres.DB
}

func replicaOn(t *testing.T, db *postgres.DB, config space.Config) replica {
	return replica{newFixture(t, newShared(t, db, config), txm.Config{Resources: []xa.Resource{db}}), db}
}
