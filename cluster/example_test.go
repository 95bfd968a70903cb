package cluster_test

import (
	"context"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func Example() {
	ctx := context.Background()
	pool := must(pgxpool.New(ctx, os.Getenv("DATABASE_URL")))
	defer pool.Close()

	// Each replica would be a process of its own.
	var prices [2]*cache.Cache[string, int]
	for i := range prices {
		db := must(postgres.New(ctx, pool, postgres.Config{}))
		defer db.Close()
		caches := must(cache.NewManager(cache.ManagerConfig{}))
		defer caches.Close()
		node := must(cluster.Join(ctx, db, caches, cluster.Config{}))
		defer node.Close()
		tm := must(txm.Open(ctx, txm.Config{Resources: []xa.Resource{db, caches}}))
		defer tm.Close()
		prices[i] = must(cache.Create(caches, "prices", cache.Config[string, int]{AutoCommit: true, Strict: true, Sharing: cache.Pull}))
	}

	for _, cents := range []int{3, 4} {
		must(0, prices[0].Put(ctx, "tea", cents))
		fmt.Println(prices[1].Get(ctx, "tea"))
	}
	// Output:
	// 3 true <nil>
	// 4 true <nil>
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
