package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func send(shop http.Handler, method, target, visitor string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
	r.AddCookie(&http.Cookie{Name: "visitor", Value: visitor})
	shop.ServeHTTP(w, r)
	return w
}

// Prices only rise, so a page is stale if it is below what the database showed before it was asked for, and
// ahead if it is above what the database shows afterwards.
func TestTheProductPageIsNeverStale(t *testing.T) {
	dsn := pgtest.Database(t)
	pool := pgtest.Pool(t, dsn, 4)
	committed := func(id int) (cents int) {
		assert.NoError(t, pool.QueryRow(t.Context(), `select cents from shop_product where id = $1`, id).Scan(&cents))
		return cents
	}
	require.NoError(t, run(t.Context(), dsn, func(shop http.Handler) error {
		var writers, readers sync.WaitGroup
		var done atomic.Bool
		var hits atomic.Int64
		for reader := range 4 {
			readers.Go(func() {
				id, visitor := 1+reader%2, fmt.Sprint("visitor", reader)
				for !done.Load() && !t.Failed() {
					before := committed(id)
					w := send(shop, http.MethodGet, fmt.Sprint("/product?id=", id), visitor)
					var name string
					var shown int
					_, err := fmt.Sscanf(w.Body.String(), "%s\n<p>%d cents", &name, &shown)
					assert.NoError(t, err, w.Body.String())
					assert.GreaterOrEqual(t, shown, before, "stale")
					assert.LessOrEqual(t, shown, committed(id), "ahead")
					assert.Contains(t, w.Body.String(), "Welcome, "+visitor)
					if w.Header().Get("Age") != "" {
						hits.Add(1)
					}
				}
			})
		}
		for id := 1; id <= 2; id++ {
			writers.Go(func() {
				for cents := 1000; cents < 1100 && !t.Failed(); cents++ {
					assert.Equal(t, http.StatusOK, send(shop, http.MethodPost, fmt.Sprintf("/price?id=%d&cents=%d", id, cents), "clerk").Code)
					for range 2 {
						assert.Contains(t, send(shop, http.MethodGet, fmt.Sprint("/product?id=", id), "clerk").Body.String(), fmt.Sprint(cents, " cents"))
					}
				}
			})
		}
		writers.Wait()
		done.Store(true)
		readers.Wait()
		assert.Positive(t, hits.Load(), "some pages came from the cache")

		assert.Equal(t, http.StatusBadRequest, send(shop, http.MethodGet, "/product?id=01", "clerk").Code)
		assert.Equal(t, http.StatusNotFound, send(shop, http.MethodPost, "/price?id=3&cents=1", "clerk").Code)
		return nil
	}))
}
