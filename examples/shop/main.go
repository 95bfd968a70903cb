// Command shop serves product pages from a cache that is never behind PostgreSQL. The policy is in
// cachespec.xml.
//
//	DATABASE_URL=postgres://… go run ./shop
//	curl -i 'localhost:8080/product?id=1'
//	curl -d id=1 -d cents=450 localhost:8080/price
package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

//go:embed cachespec.xml
var policyFile []byte

func main() {
	address := flag.String("listen", "localhost:8080", "the address to serve on")
	flag.Parse()
	log.Fatal(run(context.Background(), os.Getenv("DATABASE_URL"), func(handler http.Handler) error {
		log.Printf("see http://%s/product?id=1", *address)
		return (&http.Server{Addr: *address, Handler: handler, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe()
	}))
}

// run keeps the shop open until serve returns.
func run(ctx context.Context, dsn string, serve func(http.Handler) error) (err error) {
	pool, err := pgxpool.New(ctx, dsn)
	if err != nil {
		return err
	}
	defer pool.Close()
	if _, err := pool.Exec(ctx, schema); err != nil {
		return err
	}
	db, err := postgres.New(ctx, pool, postgres.Config{Name: "shop-db"})
	if err != nil {
		return err
	}
	defer db.Close()
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "shop-cache"})
	if err != nil {
		return err
	}
	defer caches.Close()
	tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{db, caches}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, tm.Close()) }()

	spec, err := cachespec.Parse(bytes.NewReader(policyFile))
	if err != nil {
		return err
	}
	policy, err := cachespec.New(caches, spec, cachespec.Config{})
	if err != nil {
		return err
	}
	s := &shop{db: db}
	if s.setPrice, err = cachespec.Command(policy, "shop.SetPrice", s.updatePrice); err != nil {
		return err
	}
	return serve(tm.Middleware(txm.MiddlewareConfig{})(policy.Middleware(s.routes())))
}
