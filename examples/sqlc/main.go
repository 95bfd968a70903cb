// Command sqlc is an HTTP service on pgx whose queries sqlc generated. It keeps balances in a durable cache
// that commits with the database. The generated code in store knows nothing of that.
//
//	DATABASE_URL=postgres://… go run ./sqlc
//	curl -d '{"ID": 1, "Balance": 100}' localhost:8080/accounts
//	curl -d '{"ID": 2}' localhost:8080/accounts
//	curl -d '{"From": 1, "To": 2, "Amount": 30}' localhost:8080/transfers
//	curl localhost:8080/accounts/2
package main

//go:generate sqlc generate

import (
	"context"
	_ "embed"
	"errors"
	"flag"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/examples/sqlc/store"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

//go:embed schema.sql
var schema string

func main() {
	addr, logDir := flag.String("addr", "localhost:8080", "where to listen"), flag.String("log", "txlog", "the log's directory")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	listener, err := net.Listen("tcp", *addr)
	if err == nil {
		err = serve(ctx, listener, os.Getenv("DATABASE_URL"), *logDir)
	}
	if stop(); err != nil {
		log.Fatal(err)
	}
}

// serve returns once ctx has ended.
func serve(ctx context.Context, listener net.Listener, dsn, logDir string) error {
	defer listener.Close()
	pool, err := pgxpool.New(ctx, dsn)
	if err != nil {
		return err
	}
	defer pool.Close()
	db, err := postgres.New(ctx, pool, postgres.Config{Name: "bank-db"})
	if err != nil {
		return err
	}
	defer db.Close()
	queries := store.New(db) // where it was store.New(pool)

	txlog, err := wal.Open(logDir, wal.Options{})
	if err != nil {
		return err
	}
	defer txlog.Close()
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "bank-cache", Log: txlog})
	if err != nil {
		return err
	}
	defer caches.Close()
	balances, err := cache.Create(caches, "balances", cache.Config[int64, int64]{
		MaxEntries: 100_000, Durable: true, AutoCommit: true,
		Loader: func(ctx context.Context, id int64) (int64, error) {
			balance, err := queries.Balance(ctx, id)
			if errors.Is(err, pgx.ErrNoRows) {
				err = cache.ErrNotFound
			}
			return balance, err
		},
	})
	if err != nil {
		return err
	}
	tm, err := txm.Open(ctx, txm.Config{Log: txlog, Resources: []xa.Resource{db, caches}})
	if err != nil {
		return err
	}
	defer tm.Close()
	if _, err := db.Exec(ctx, schema); err != nil {
		return err
	}

	server := &http.Server{Handler: bank{tm, queries, balances}.routes(), ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		return server.Shutdown(context.WithoutCancel(ctx))
	}
}
