package formats

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// The files of a fixture.
const (
	logDir     = "log"
	ordersDump = "orders.sql"
	stockDump  = "stock.sql"
	queueXid   = "queue.xid"
)

const (
	patience = time.Minute
	decades  = 40 * 365 * 24 * time.Hour
)

// The fields of these types are part of the fixtures.
type (
	product struct {
		Name   string
		Cents  int64
		Sizes  map[string]float64
		Added  time.Time
		Parent *product
	}
	job struct {
		Kind  string
		Order int
	}
)

var teapot = product{
	Name: "teapot", Cents: 1250, Sizes: map[string]float64{"litres": 1.5},
	Added: time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC), Parent: &product{Name: "tea set"},
}

type shop struct {
	log      *wal.Log
	orders   *postgres.DB // decides
	stock    *postgres.DB // prepares
	queue    *fakedb.Plain
	caches   *cache.Manager
	products *cache.Cache[string, product]
	balances *cache.Cache[int, int]
	jobs     *space.Space
	tm       *txm.Manager
	close    func()
}

// premises are what outlives a shop.
type premises struct {
	logDir, ordersDSN, stockDSN string
	queue                       *fakedb.Server
}

func newPremises(t *testing.T) premises {
	return premises{t.TempDir(), pgtest.Database(t), pgtest.Database(t), fakedb.NewServer("queue")}
}

// open returns once recovery has finished.
func (p premises) open(ctx context.Context, t *testing.T) *shop {
	s := &shop{queue: fakedb.NewPlain(p.queue, fakedb.Reliable)}
	var err error
	s.log, err = wal.Open(p.logDir, wal.Options{})
	require.NoError(t, err)
	s.orders, err = postgres.New(ctx, pgtest.Pool(t, p.ordersDSN, 4), postgres.Config{Name: "orders"})
	require.NoError(t, err)
	s.stock, err = postgres.New(ctx, pgtest.Pool(t, p.stockDSN, 4), postgres.Config{Name: "stock", Protocol: postgres.TwoPhase})
	require.NoError(t, err)
	s.caches, err = cache.NewManager(cache.ManagerConfig{Name: "caches", Log: s.log})
	require.NoError(t, err)
	s.products, err = cache.Create(s.caches, "products", cache.Config[string, product]{Durable: true, AutoCommit: true, SchemaVersion: 3})
	require.NoError(t, err)
	s.balances, err = cache.Create(s.caches, "balances", cache.Config[int, int]{Durable: true, AutoCommit: true})
	require.NoError(t, err)
	s.jobs, err = space.New(space.Config{Name: "jobs", Log: s.log})
	require.NoError(t, err)
	require.NoError(t, space.Register[job](s.jobs, "job"))

	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.tm, err = txm.Open(ctx, txm.Config{
		Log: s.log, Resources: []xa.Resource{s.orders, s.stock, s.queue, s.caches, s.jobs},
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	require.NoError(t, err)
	s.close = sync.OnceFunc(func() {
		for _, part := range []interface{ Close() error }{s.tm, s.jobs, s.caches, s.stock, s.orders, s.log} {
			assert.NoError(t, part.Close())
		}
	})
	t.Cleanup(s.close)
	require.NoError(t, s.tm.Recovery().Wait(ctx))
	return s
}

// setBalance changes a row and its copy.
func (s *shop) setBalance(ctx context.Context, db *postgres.DB, id, balance int) error {
	if _, err := db.Exec(ctx, `update account set balance = $2 where id = $1`, id, balance); err != nil {
		return err
	}
	return s.balances.Put(ctx, id, balance)
}
