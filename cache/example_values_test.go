package cache_test

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/cache"
)

func ExampleJSONCodec() {
	ctx := context.Background()
	caches, err := cache.NewManager(cache.ManagerConfig{})
	check(err)
	defer caches.Close()
	settings, err := cache.Create(caches, "settings", cache.Config[string, map[string]any]{
		AutoCommit: true,
		Codec:      cache.JSONCodec[map[string]any]{},
	})
	check(err)
	check(settings.Put(ctx, "ann", map[string]any{"retries": 3}))

	value, _, err := settings.Get(ctx, "ann")
	check(err)
	fmt.Printf("%T %[1]v\n", value["retries"])
	// Output: int 3
}
