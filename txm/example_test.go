package txm_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

// openShop returns a manager and a cache. A database would be one more of the Resources.
func openShop(ctx context.Context) (tm *txm.Manager, stock *cache.Cache[string, int], closeShop func()) {
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	stock, err = cache.Create(caches, "stock", cache.Config[string, int]{AutoCommit: true})
	if err != nil {
		log.Fatal(err)
	}
	tm, err = txm.Open(ctx, txm.Config{Resources: []xa.Resource{caches}})
	if err != nil {
		log.Fatal(err)
	}
	return tm, stock, func() { _, _ = tm.Close(), caches.Close() }
}

func ExampleManager_Run() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	err := tm.Run(ctx, func(ctx context.Context) error {
		if err := stock.Put(ctx, "apples", 3); err != nil {
			return err
		}
		return stock.Put(ctx, "pears", 5)
	})
	fmt.Println(err)
	fmt.Println(stock.Get(ctx, "pears"))
	// Output:
	// <nil>
	// 5 true <nil>
}

func ExampleManager_RunWith() {
	ctx := context.Background()
	tm, _, closeShop := openShop(ctx)
	defer closeShop()

	attempts := 0
	err := tm.RunWith(ctx, txm.Options{Timeout: 5 * time.Second, Retries: 5}, func(context.Context) error {
		if attempts++; attempts < 3 {
			return xa.ErrConflict // as a serialization failure would be
		}
		return nil
	})
	fmt.Println(attempts, err)
	// Output: 3 <nil>
}

func ExampleManager_RunWith_nested() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	err := tm.Run(ctx, func(ctx context.Context) error {
		err := tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
			if err := stock.Put(ctx, "gift wrap", 0); err != nil {
				return err
			}
			return errors.New("no ribbon")
		})
		fmt.Println("going on without gift wrap:", err)
		return stock.Put(ctx, "apples", 2)
	})
	fmt.Println(err)
	fmt.Println(stock.Get(ctx, "gift wrap"))
	fmt.Println(stock.Get(ctx, "apples"))
	// Output:
	// going on without gift wrap: no ribbon
	// <nil>
	// 0 false <nil>
	// 2 true <nil>
}

func ExampleRunValue() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	left, err := txm.RunValue(ctx, tm, txm.Options{}, func(ctx context.Context) (int, error) {
		return 7, stock.Put(ctx, "plums", 7)
	})
	fmt.Println(left, err)
	// Output: 7 <nil>
}

func ExampleManager_Begin() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	restock := func(ctx context.Context) error {
		ctx, err := tm.Begin(ctx)
		if err != nil {
			return err
		}
		defer tm.Rollback(ctx) // does nothing after Commit
		if err := stock.Put(ctx, "apples", 10); err != nil {
			return err
		}
		return tm.Commit(ctx)
	}
	fmt.Println(restock(ctx))
	// Output: <nil>
}

func ExampleManager_Suspend() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	err := tm.Run(ctx, func(ctx context.Context) error {
		if err := stock.Put(ctx, "apples", 3); err != nil {
			return err
		}
		outside, tx := tm.Suspend(ctx)
		fmt.Println(stock.Get(outside, "apples"))

		ctx, err := tm.Resume(outside, tx)
		if err != nil {
			return err
		}
		fmt.Println(stock.Get(ctx, "apples"))
		return nil
	})
	fmt.Println(err)
	// Output:
	// 0 false <nil>
	// 3 true <nil>
	// <nil>
}

func ExampleAfterCommit() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	err := tm.Run(ctx, func(ctx context.Context) error {
		if err := stock.Put(ctx, "apples", 3); err != nil {
			return err
		}
		return txm.AfterCommit(ctx, func(ctx context.Context) {
			fmt.Println(stock.Get(ctx, "apples"))
		})
	})
	fmt.Println(err)
	// Output:
	// 3 true <nil>
	// <nil>
}

func ExampleScoped() {
	ctx := context.Background()
	tm, _, closeShop := openShop(ctx)
	defer closeShop()

	journal := &txm.Scoped[*strings.Builder]{
		New:   func(context.Context) (*strings.Builder, error) { return &strings.Builder{}, nil },
		Close: func(notes *strings.Builder, outcome txm.Status) { fmt.Printf("%v:%v\n", outcome, notes) },
	}
	note := func(ctx context.Context, text string) error {
		notes, err := journal.Get(ctx)
		if err == nil {
			notes.WriteString(" " + text)
		}
		return err
	}
	err := tm.Run(ctx, func(ctx context.Context) error {
		return errors.Join(note(ctx, "picked"), note(ctx, "packed"))
	})
	fmt.Println(err)
	// Output:
	// committed: picked packed
	// <nil>
}

func ExampleManager_Middleware() {
	ctx := context.Background()
	tm, stock, closeShop := openShop(ctx)
	defer closeShop()

	transactional := tm.Middleware(txm.MiddlewareConfig{})
	mux := http.NewServeMux()
	mux.Handle("PUT /stock/{item}", transactional(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := stock.Put(r.Context(), r.PathValue("item"), 1); err != nil {
			http.Error(w, "try again later", http.StatusServiceUnavailable) // rolls back
			return
		}
		w.WriteHeader(http.StatusCreated) // sent after the commit
	})))

	response := httptest.NewRecorder()
	mux.ServeHTTP(response, httptest.NewRequest(http.MethodPut, "/stock/figs", nil))
	fmt.Println(response.Code)
	fmt.Println(stock.Get(ctx, "figs"))
	// Output:
	// 201
	// 1 true <nil>
}
