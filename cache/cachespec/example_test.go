package cachespec_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
)

func Example() {
	caches, err := cache.NewManager(cache.ManagerConfig{})
	if err != nil {
		log.Panic(err)
	}
	defer caches.Close()
	spec, err := cachespec.Parse(strings.NewReader(`
		<cache><cache-entry>
			<class>servlet</class>
			<name>/product</name>
			<cache-id><component id="id" type="parameter"/></cache-id>
			<dependency-id>product<component id="id" type="parameter"/></dependency-id>
		</cache-entry></cache>`))
	if err != nil {
		log.Panic(err)
	}
	policy, err := cachespec.New(caches, spec, cachespec.Config{})
	if err != nil {
		log.Panic(err)
	}
	handler := policy.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "teapot") }))
	get := func() {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/product?id=7", nil))
		fmt.Printf("%s (%s)\n", w.Body, w.Header().Get("Cache-Status"))
	}

	get()
	get()
	if err := caches.Invalidate(context.Background(), "product:7"); err != nil {
		log.Panic(err)
	}
	get()
	// Output:
	// teapot (xacache; fwd=uri-miss; stored)
	// teapot (xacache; hit)
	// teapot (xacache; fwd=uri-miss; stored)
}

func ExampleCommand() {
	caches, err := cache.NewManager(cache.ManagerConfig{})
	if err != nil {
		log.Panic(err)
	}
	defer caches.Close()

	sku := []cachespec.Component{{Type: cachespec.TypeField, ID: "SKU"}}
	spec := &cachespec.Spec{Entries: []cachespec.Entry{{
		Class:        cachespec.ClassCommand,
		Names:        []string{"shop.CountStock"},
		CacheIDs:     []cachespec.CacheID{{Components: sku, Timeout: time.Minute}},
		Dependencies: []cachespec.IDRule{{Base: "stock", Components: sku}},
	}}}
	policy, err := cachespec.New(caches, spec, cachespec.Config{})
	if err != nil {
		log.Panic(err)
	}

	type CountStock struct{ SKU string }
	count, err := cachespec.Command(policy, "shop.CountStock", func(ctx context.Context, c CountStock) (int, error) {
		fmt.Println("counting", c.SKU)
		return 12, nil
	})
	if err != nil {
		log.Panic(err)
	}

	ctx := context.Background()
	fmt.Println(count(ctx, CountStock{"tea"}))
	fmt.Println(count(ctx, CountStock{"tea"}))
	if err := caches.Invalidate(ctx, "stock:tea"); err != nil {
		log.Panic(err)
	}
	fmt.Println(count(ctx, CountStock{"tea"}))
	// Output:
	// counting tea
	// 12 <nil>
	// 12 <nil>
	// counting tea
	// 12 <nil>
}
