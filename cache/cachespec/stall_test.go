package cachespec_test

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
)

// eachMaker runs a test in a bubble for a page, a command and a call through the transport. Each is made by
// work, which gets the number of its run and no context. A failure comes back as "failed".
func eachMaker(t *testing.T, loadTimeout time.Duration, test func(t *testing.T, s *site, work *func(run int64), ask func(context.Context) string)) {
	for _, class := range []string{"servlet", "command", "JAXRPCClient"} {
		t.Run(class, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSiteOn(t, cache.ManagerConfig{LoadTimeout: loadTimeout}, cachespec.Config{}, entry(class, "/a", cacheID()))
				var work func(int64)
				number := func() string { run := s.runs.Add(1); work(run); return fmt.Sprint(run) }
				s.mux.HandleFunc("/a", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, number()) })
				command, err := cachespec.Command(s.policy, "/a", func(context.Context, int) (string, error) { return number(), nil })
				require.NoError(t, err)
				transport := s.policy.Transport(roundTripper(func(*http.Request) (*http.Response, error) {
					return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Run": {number()}}, Body: http.NoBody}, nil
				}))
				test(t, s, &work, func(ctx context.Context) string {
					switch class {
					case "servlet":
						if w := s.do(get("/a").WithContext(ctx)); w.Code != http.StatusServiceUnavailable {
							return w.Body.String()
						}
					case "command":
						if text, err := command(ctx, 0); err == nil {
							return text
						}
					default:
						if response, err := transport.RoundTrip(get("/a").WithContext(ctx)); err == nil {
							defer response.Body.Close()
							return response.Header.Get("Run")
						}
					}
					return "failed"
				})
			})
		})
	}
}

// crowd starts n callers, and returns a function that waits for them and counts their answers.
func crowd(n int, ask func() string) (answers func() map[string]int) {
	var callers sync.WaitGroup
	got := make(chan string, n)
	for range n {
		callers.Go(func() { got <- ask() })
	}
	synctest.Wait()
	return func() map[string]int {
		callers.Wait()
		close(got)
		counts := map[string]int{}
		for answer := range got {
			counts[answer]++
		}
		return counts
	}
}

func TestOneWaiterReplacesAMakerThatStalls(t *testing.T) {
	for loadTimeout, wait := range map[time.Duration]time.Duration{time.Second: time.Second, time.Minute: 10 * time.Second} {
		eachMaker(t, loadTimeout, func(t *testing.T, s *site, work *func(int64), ask func(context.Context) string) {
			release, start := make(chan struct{}), time.Now()
			*work = func(run int64) {
				if run == 1 {
					<-release
				}
			}
			call := func() string { return ask(t.Context()) }
			stalled := crowd(1, call)
			assert.Equal(t, map[string]int{"2": 200}, crowd(200, call)())
			assert.Equal(t, wait, time.Since(start))
			close(release)
			assert.Equal(t, map[string]int{"1": 1}, stalled())
			assert.Equal(t, "2", call())
		})
	}
}

func TestAMakerIsAbandonedAtTheLoadTimeout(t *testing.T) {
	eachMaker(t, time.Minute, func(t *testing.T, s *site, work *func(int64), ask func(context.Context) string) {
		*work = func(int64) { time.Sleep(61 * time.Second) }
		assert.Equal(t, []string{"1", "2"}, []string{ask(t.Context()), ask(t.Context())})

		release := make(chan struct{})
		defer close(release)
		*work = func(int64) { <-release }
		go ask(t.Context())
		synctest.Wait()
		start := time.Now()
		require.NoError(t, s.caches.Close())
		assert.Zero(t, time.Since(start), "Close does not wait for it")
	})
}

func TestWaitersGetTheResultOfASlowMakerThatWasReplaced(t *testing.T) {
	eachMaker(t, time.Minute, func(t *testing.T, _ *site, work *func(int64), ask func(context.Context) string) {
		*work = func(int64) { time.Sleep(35 * time.Second) }
		assert.Equal(t, map[string]int{"1": 197, "2": 1, "3": 1, "4": 1}, crowd(200, func() string { return ask(t.Context()) })())
	})
}

func TestAnOutageDoesNotStartARunForEachWaiter(t *testing.T) {
	eachMaker(t, 25*time.Second, func(t *testing.T, s *site, work *func(int64), ask func(context.Context) string) {
		release := make(chan struct{})
		*work = func(int64) { <-release }
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		patient, hasty := crowd(500, func() string { return ask(t.Context()) }), crowd(500, func() string { return ask(ctx) })
		assert.Equal(t, map[string]int{"failed": 500}, hasty())
		time.Sleep(time.Hour)
		assert.EqualValues(t, 8, s.runs.Load(), "one for each MaxWait, over three load timeouts")
		close(release)
		assert.Equal(t, 492, patient()["failed"])
	})
}

func TestMakersThatAreCancelledInTurnDoNotReleaseTheCrowd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, always)
		type cancelKey struct{}
		s.mux.HandleFunc("/a", func(_ http.ResponseWriter, r *http.Request) {
			time.Sleep(time.Second)
			if s.runs.Add(1) <= 6 {
				r.Context().Value(cancelKey{}).(context.CancelFunc)()
			}
		})
		crowd(100, func() string {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			return s.text(get("/a").WithContext(context.WithValue(ctx, cancelKey{}, cancel)))
		})()
		assert.EqualValues(t, 7, s.runs.Load())
	})
}
