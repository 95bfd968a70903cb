package cachespec_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
)

// bothWays runs a test in a bubble, on a site without transactions and on one with them.
func bothWays(t *testing.T, config cachespec.Config, entries string, test func(*testing.T, *site)) {
	for _, transactions := range []bool{false, true} {
		t.Run(fmt.Sprint("transactions=", transactions), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSite(t, config, entries)
				if transactions {
					s.transactions()
				}
				test(t, s)
			})
		})
	}
}

// begin sends a request, and returns once it is blocked or done.
func (s *site) begin(r *http.Request) <-chan string {
	body := make(chan string, 1)
	go func() { body <- s.text(r) }()
	synctest.Wait()
	return body
}

func TestOneDispatcherInvalidatesByPathInfo(t *testing.T) {
	at := func(path string) string { return component("pathinfo", "", "<value>"+path+"</value>") }
	entries := servlet("org.x.Front.class",
		cacheID(at("/Shelf"), parameter("shelf"), "<timeout>900</timeout>"),
		dependency("shelf", parameter("shelf")),
		invalidation("shelf", with("ignore-value", at("/Unshelve")), parameter("shelf")))
	bothWays(t, cachespec.Config{Servlets: map[string]string{"/do/*": "org.x.Front"}}, entries, func(t *testing.T, s *site) {
		one, two := s.get("/do/Shelf?shelf=1"), s.get("/do/Shelf?shelf=2")
		s.get("/do/Other?shelf=1")
		assert.Equal(t, one, s.get("/do/Shelf?shelf=1"))
		s.do(post("/do/Unshelve", "shelf=1"))
		assert.NotEqual(t, one, s.get("/do/Shelf?shelf=1"))
		assert.Equal(t, two, s.get("/do/Shelf?shelf=2"))
		time.Sleep(901 * time.Second)
		assert.NotEqual(t, two, s.get("/do/Shelf?shelf=2"))
	})
}

func TestEveryIDOfAPageInvalidatesIt(t *testing.T) {
	s := newSite(t, cachespec.Config{}, `<cache-instance name="other">`+items+`</cache-instance>`)
	s.mux.HandleFunc("/item", func(w http.ResponseWriter, r *http.Request) { cachespec.DependOn(r.Context(), "stock"); s.number(w, r) })
	for _, id := range []string{"item:1", "stock", "/item", "/item:id=1:requestType=GET"} {
		before := s.get("/item?id=1")
		s.invalidate("item", "item:2")
		assert.Equal(t, before, s.get("/item?id=1"))
		s.invalidate(id)
		assert.NotEqual(t, before, s.get("/item?id=1"), id)
	}
	assert.Equal(t, []string{"cachespec/other"}, s.caches.Names())
}

func TestInvalidationWaitsForCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, items)
		s.transactions()
		statuses := make(chan int)
		s.mux.HandleFunc("/edit", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(<-statuses) })
		before := s.get("/item?id=1")
		for _, status := range []int{http.StatusConflict, http.StatusOK} {
			edit := s.begin(post("/edit", "id=1"))
			assert.Equal(t, before, s.get("/item?id=1"))
			statuses <- status
			<-edit
			assert.Equal(t, status != http.StatusOK, s.get("/item?id=1") == before)
		}
	})
}

func TestAPageOfARolledBackTransactionIsNotStored(t *testing.T) {
	s := newSite(t, cachespec.Config{}, items)
	plain, tm := s.Handler, s.transactions()
	s.Handler = plain
	failure := errors.New("undo")
	assert.ErrorIs(t, tm.Run(t.Context(), func(ctx context.Context) error {
		assert.Equal(t, "1", s.text(get("/item?id=1").WithContext(ctx)))
		assert.Equal(t, "1", s.text(get("/item?id=1").WithContext(ctx)))
		return failure
	}), failure)
	assert.Equal(t, "2", s.get("/item?id=1"))
}

// stock serves a number at /item, after waiting for a turn if the query says so.
func stock(s *site) (level *atomic.Int64, turn chan struct{}) {
	level, turn = &atomic.Int64{}, make(chan struct{})
	s.mux.HandleFunc("/item", func(w http.ResponseWriter, r *http.Request) {
		s.runs.Add(1)
		seen := level.Load()
		if r.URL.Query().Has("wait") {
			<-turn
		}
		fmt.Fprint(w, seen)
	})
	return level, turn
}

func TestOutsideATransactionNoPageOutlivesTheChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, items)
		level, turn := stock(s)
		step := make(chan struct{})
		s.mux.HandleFunc("/edit", func(http.ResponseWriter, *http.Request) {
			<-step
			level.Add(1)
			<-step
			panic(http.ErrAbortHandler)
		})
		assert.Equal(t, "0", s.get("/item?id=1"))
		go func() { assert.Panics(t, func() { s.do(post("/edit", "id=1")) }) }()
		synctest.Wait()
		assert.Equal(t, "0", s.get("/item?id=1"))
		slow := s.begin(get("/item?id=1&wait"))

		step <- struct{}{}
		synctest.Wait()
		assert.Equal(t, "1", s.get("/item?id=1"), "between the change and the handler's return")
		step <- struct{}{}
		synctest.Wait()
		close(turn)
		assert.Equal(t, "0", <-slow)
		assert.Equal(t, "1", s.get("/item?id=1"))
		assert.Equal(t, "xacache; hit", cacheStatus(s.do(get("/item?id=1"))))
	})
}

func TestAnOvertakenPageIsNeitherStoredNorShared(t *testing.T) {
	bothWays(t, cachespec.Config{}, items, func(t *testing.T, s *site) {
		level, turn := stock(s)
		slow := s.begin(get("/item?id=1&wait"))
		level.Add(1)
		s.invalidate("item:1")
		late := s.begin(get("/item?id=1"))
		close(turn)
		assert.Equal(t, []string{"0", "1", "1"}, []string{<-slow, <-late, s.get("/item?id=1")})
		assert.EqualValues(t, 2, s.runs.Load())
	})
}

func TestConcurrentMissesRenderOnce(t *testing.T) {
	bothWays(t, cachespec.Config{}, items, func(t *testing.T, s *site) {
		_, turn := stock(s)
		var clients sync.WaitGroup
		for range 20 {
			clients.Go(func() { assert.Equal(t, "0", s.get("/item?id=1&wait")) })
		}
		synctest.Wait()
		close(turn)
		clients.Wait()
		assert.EqualValues(t, 1, s.runs.Load())
	})
}

// A slow listener on an older cache stretches the moment between a commit and the storing of its page.
func TestWaitersStayUntilTheCommittedPageIsStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, always)
		audit, err := cache.Create(s.caches, "audit", cache.Config[string, bool]{})
		require.NoError(t, err)
		_, err = audit.Listen(cache.Listener[string, bool]{
			Synchronous: true,
			Handle:      func(context.Context, cache.Event[string, bool]) { time.Sleep(time.Millisecond) },
		})
		require.NoError(t, err)
		policy, err := cachespec.New(s.caches, parse(t, `<cache-instance name="newer">`+items+`</cache-instance>`), cachespec.Config{})
		require.NoError(t, err)
		pages := policy.Middleware(s.mux)
		s.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.NoError(t, audit.Put(r.Context(), r.URL.String(), true))
			pages.ServeHTTP(w, r)
		})
		s.transactions()

		_, turn := stock(s)
		maker, waiter := s.begin(get("/item?id=1&wait")), s.begin(get("/item?id=1"))
		close(turn)
		assert.Equal(t, []string{"0", "0"}, []string{<-maker, <-waiter})
		assert.EqualValues(t, 1, s.runs.Load())
	})
}

func TestWaitersNeverGetAnotherUsersPage(t *testing.T) {
	for _, header := range [][2]string{{"Cache-Control", "private"}, {"Vary", "Cookie"}} {
		bothWays(t, cachespec.Config{}, always, func(t *testing.T, s *site) {
			turn := make(chan struct{})
			s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
				<-turn
				w.Header().Set(header[0], header[1])
				fmt.Fprint(w, r.Header.Get("Cookie"))
			})
			ann, bob, eve := s.begin(get("/a", "Cookie", "u=ann")), s.begin(get("/a", "Cookie", "u=bob")), s.begin(get("/a", "Cookie", "u=eve"))
			close(turn)
			assert.Equal(t, []string{"u=ann", "u=bob", "u=eve"}, []string{<-ann, <-bob, <-eve})
		})
	}
}

func TestAWaiterTakesOverFromARequestThatFails(t *testing.T) {
	for _, panics := range []bool{false, true} {
		bothWays(t, cachespec.Config{}, always, func(t *testing.T, s *site) {
			s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
				fmt.Fprint(w, "half")
				if s.runs.Add(1) > 1 {
					fmt.Fprint(w, " and half")
				} else if <-r.Context().Done(); panics {
					panic("gone")
				}
			})
			ctx, cancel := context.WithCancel(t.Context())
			go func() {
				defer func() { assert.Equal(t, panics, recover() != nil) }()
				s.do(get("/a").WithContext(ctx))
			}()
			synctest.Wait()
			second, third := s.begin(get("/a")), s.begin(get("/a"))
			cancel()
			assert.Equal(t, []string{"half and half", "half and half"}, []string{<-second, <-third})
			assert.EqualValues(t, 2, s.runs.Load())
		})
	}
}

func TestAWaitIsBounded(t *testing.T) {
	bothWays(t, cachespec.Config{MaxWait: time.Second}, items, func(t *testing.T, s *site) {
		_, turn := stock(s)
		stuck, start := s.begin(get("/item?id=1&wait")), time.Now()
		assert.Contains(t, cacheStatus(s.do(get("/item?id=1"))), "taking too long")
		assert.Equal(t, time.Second, time.Since(start))
		close(turn)
		<-stuck
	})
}

func TestAnUnreadableInvalidationErrsOnTheSafeSide(t *testing.T) {
	s := newSite(t, cachespec.Config{MaxRequestBytes: 50}, items, always)
	item, unrelated := s.get("/item?id=1"), s.get("/a")
	s.do(post("/edit", "id=1&pad="+strings.Repeat("x", 50)))
	assert.NotEqual(t, item, s.get("/item?id=1"))
	assert.Equal(t, unrelated, s.get("/a"))
}

func TestWithoutTheCacheReadsGoOnAndChangesAreRefused(t *testing.T) {
	s := newSite(t, cachespec.Config{}, items)
	require.NoError(t, s.caches.Close())
	assert.Equal(t, "1", s.get("/item?id=1"))
	assert.Equal(t, http.StatusServiceUnavailable, s.do(post("/edit", "id=1")).Code)
	assert.EqualValues(t, 1, s.runs.Load())
}

func TestExternalCachesArePurgedAfterCommit(t *testing.T) {
	var s *site
	var purged []string
	s = newSite(t, cachespec.Config{ExternalCaches: map[string]func(context.Context, []string) error{
		"front": func(_ context.Context, ids []string) error {
			assert.NotEqual(t, "xacache; hit", cacheStatus(s.do(get("/item?id=1"))), "a refill from outside gets the new page")
			purged = append(purged, ids...)
			return errors.New("logged, and no more")
		},
	}}, items)
	tm := s.transactions()
	s.mux.HandleFunc("/edit", func(w http.ResponseWriter, r *http.Request) {
		assert.Empty(t, purged)
		if r.FormValue("fail") != "" {
			w.WriteHeader(http.StatusConflict)
		}
	})
	s.get("/item?id=1")
	s.do(post("/edit", "id=1&fail=1"))
	assert.Equal(t, http.StatusOK, s.do(post("/edit", "id=1")).Code)
	require.NoError(t, tm.Run(t.Context(), func(ctx context.Context) error { return s.caches.Invalidate(ctx, "item:1") }))
	require.NoError(t, s.policy.Close())
	require.NoError(t, s.policy.Close())
	s.invalidate("item:2")
	assert.Equal(t, []string{"item:1", "item:1"}, purged)
}
