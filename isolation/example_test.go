package isolation_test

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
)

func Example() {
	outside := context.Background()
	caches := must(cache.NewManager(cache.ManagerConfig{}))
	defer caches.Close()
	tm := must(txm.Open(outside, txm.Config{}))
	defer tm.Close()

	for _, level := range []isolation.Level{isolation.ReadCommitted, isolation.RepeatableRead} {
		stock := must(cache.Create(caches, level.String(), cache.Config[string, int]{Isolation: level, AutoCommit: true}))
		must(0, stock.Put(outside, "pears", 3))
		must(0, tm.Run(outside, func(ctx context.Context) error {
			first, _, _ := stock.Get(ctx, "pears")
			must(0, stock.Put(outside, "pears", 2)) // another transaction
			second, _, err := stock.Get(ctx, "pears")
			fmt.Println(level, "reads", first, "and then", second)
			return err
		}))
	}
	// Output:
	// ReadCommitted reads 3 and then 2
	// RepeatableRead reads 3 and then 3
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
