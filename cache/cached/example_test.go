package cached_test

import (
	"context"
	"fmt"
	"log"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cached"
)

func Example() {
	ctx := context.Background()
	caches, err := cache.NewManager(cache.ManagerConfig{})
	if err != nil {
		log.Panic(err)
	}
	defer caches.Close()
	prices, err := cache.Create(caches, "prices", cache.Config[string, int]{AutoCommit: true})
	if err != nil {
		log.Panic(err)
	}
	table := map[string]int{"tea": 3}
	selectPrice := func(_ context.Context, item string) (int, error) {
		fmt.Println("select", item)
		return table[item], nil
	}
	raisePrice := func(_ context.Context, item string) error {
		table[item]++
		return nil
	}

	target := cached.Target[string, string, int]{Cache: prices}
	price := target.Result(cached.ResultOptions{}, selectPrice)
	raise := target.Remove(cached.After, raisePrice)

	fmt.Println(price(ctx, "tea"))
	fmt.Println(price(ctx, "tea"))
	fmt.Println(raise(ctx, "tea"))
	fmt.Println(price(ctx, "tea"))
	// Output:
	// select tea
	// 3 <nil>
	// 3 <nil>
	// <nil>
	// select tea
	// 4 <nil>
}
