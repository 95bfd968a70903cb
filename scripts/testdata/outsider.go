// Outsider counts its runs in a durable cache, in a transaction, and prints the count.
package main

import (
	"context"
	"fmt"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func main() {
	ctx := context.Background()
	log := must(wal.Open("log", wal.Options{}))
	defer log.Close()
	caches := must(cache.NewManager(cache.ManagerConfig{Log: log}))
	defer caches.Close()
	counts := must(cache.Create(caches, "counts", cache.Config[string, int]{Durable: true}))
	tm := must(txm.Open(ctx, txm.Config{Log: log, Resources: []xa.Resource{caches}}))
	defer tm.Close()

	var runs int
	err := tm.Run(ctx, func(ctx context.Context) (err error) {
		if runs, _, err = counts.Get(ctx, "runs"); err != nil {
			return err
		}
		return counts.Put(ctx, "runs", runs+1)
	})
	fmt.Println(must(runs+1, err))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
