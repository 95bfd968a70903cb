package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	caches, err := cache.NewManager(cache.ManagerConfig{})
	check(err)
	defer caches.Close()
	stock, err := cache.Create(caches, "stock", cache.Config[string, int]{MaxEntries: 10_000, AutoCommit: true})
	check(err)
	check(stock.Put(ctx, "pears", 3))

	err = caches.RunLocal(ctx, func(ctx context.Context) error {
		if err := stock.Put(ctx, "pears", 0); err != nil {
			return err
		}
		return errors.New("payment declined") // rolls back
	})
	fmt.Println(err)
	fmt.Println(stock.Get(ctx, "pears"))
	// Output:
	// payment declined
	// 3 true <nil>
}

// A durable cache commits with the other resources of a global transaction, and outlasts the process.
func ExampleCreate_durable() {
	dir, err := os.MkdirTemp("", "cache")
	check(err)
	defer os.RemoveAll(dir)

	ctx := context.Background()
	for range 2 {
		journal, err := wal.Open(dir, wal.Options{})
		check(err)
		caches, err := cache.NewManager(cache.ManagerConfig{Log: journal})
		check(err)
		counts, err := cache.Create(caches, "counts", cache.Config[string, int]{Durable: true})
		check(err)
		tm, err := txm.Open(ctx, txm.Config{Log: journal, Resources: []xa.Resource{caches}})
		check(err)

		check(tm.Run(ctx, func(ctx context.Context) error {
			starts, _, err := counts.Get(ctx, "starts")
			if err != nil {
				return err
			}
			fmt.Println("earlier starts:", starts)
			return counts.Put(ctx, "starts", starts+1)
		}))
		check(errors.Join(tm.Close(), caches.Close(), journal.Close()))
	}
	// Output:
	// earlier starts: 0
	// earlier starts: 1
}

func ExampleManager_Invalidate() {
	ctx := context.Background()
	caches, err := cache.NewManager(cache.ManagerConfig{})
	check(err)
	defer caches.Close()

	type product struct{ Brand string }
	products, err := cache.Create(caches, "products", cache.Config[int, product]{
		AutoCommit: true,
		Loader: func(_ context.Context, id int) (product, error) {
			fmt.Println("loading", id)
			return product{Brand: "acme"}, nil
		},
		Tags: func(_ int, p product) []string { return []string{"brand:" + p.Brand} },
	})
	check(err)

	fmt.Println(products.Get(ctx, 7))
	fmt.Println(products.Get(ctx, 7))
	check(caches.Invalidate(ctx, "brand:acme"))
	fmt.Println(products.Contains(ctx, 7))
	// Output:
	// loading 7
	// {acme} true <nil>
	// {acme} true <nil>
	// false <nil>
}

func ExampleCache_LockAll() {
	ctx := context.Background()
	caches, err := cache.NewManager(cache.ManagerConfig{})
	check(err)
	defer caches.Close()
	seats, err := cache.Create(caches, "seats", cache.Config[string, int]{})
	check(err)

	check(caches.RunLocal(ctx, func(ctx context.Context) error {
		if err := seats.LockAll(ctx, "stalls"); err != nil {
			return err
		}
		return seats.Invoke(ctx, "stalls", func(sold *cache.MutableEntry[string, int]) error {
			sold.Set(sold.Value() + 1)
			fmt.Println("sold:", sold.Value())
			return nil
		})
	}))
	// Output: sold: 1
}

func ExampleCache_Listen() {
	ctx := context.Background()
	caches, err := cache.NewManager(cache.ManagerConfig{})
	check(err)
	defer caches.Close()
	prices, err := cache.Create(caches, "prices", cache.Config[string, int]{AutoCommit: true})
	check(err)

	unregister, err := prices.Listen(cache.Listener[string, int]{
		Synchronous: true,
		OldValues:   true,
		Handle: func(_ context.Context, e cache.Event[string, int]) {
			fmt.Println(e.Kind, e.Key, e.Old, "→", e.Value)
		},
	})
	check(err)
	defer unregister()
	check(prices.Put(ctx, "tea", 3))
	check(prices.Put(ctx, "tea", 4))

	for entry, err := range prices.All(ctx) {
		check(err)
		fmt.Println(entry.Key, entry.Value)
	}
	// Output:
	// Created tea 0 → 3
	// Updated tea 3 → 4
	// tea 4
}
