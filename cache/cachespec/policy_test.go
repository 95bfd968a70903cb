package cachespec_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/wal"
)

func TestReload(t *testing.T) {
	s := newSite(t, cachespec.Config{}, always, items)
	a, item := s.get("/a"), s.get("/item?id=1")

	bad := &cachespec.Spec{Entries: []cachespec.Entry{{Class: "applet", Names: []string{"/a"}}}}
	assert.ErrorContains(t, s.policy.Reload(t.Context(), bad), "applet")
	assert.Equal(t, item, s.get("/item?id=1"))

	require.NoError(t, s.policy.Reload(t.Context(), parse(t, servlet("/item", cacheID(parameter("id"))), servlet("/new", cacheID()), always)))
	assert.Equal(t, a, s.get("/a"), "its entry has only moved")
	assert.NotEqual(t, item, s.get("/item?id=1"))
	assert.True(t, s.stores("/new"))

	require.NoError(t, s.policy.Reload(t.Context(), parse(t, items)))
	assert.NotEqual(t, item, s.get("/item?id=1"), "nothing invalidated it in between")
	assert.False(t, s.stores("/a"))
}

func TestBadGoValuesAreRefused(t *testing.T) {
	for _, config := range []cachespec.Config{{MaxRequestBytes: -1}, {MaxResponseBytes: -1}, {MaxWait: -1}} {
		_, err := cachespec.Check(&cachespec.Spec{}, config)
		assert.ErrorContains(t, err, "negative")
	}
	page := cachespec.Entry{Class: cachespec.ClassServlet, Names: []string{"/a"}, Properties: cachespec.Properties{Sharing: cache.PushPull + 1}}
	_, err := cachespec.Check(&cachespec.Spec{Entries: []cachespec.Entry{page}}, cachespec.Config{})
	assert.ErrorContains(t, err, "not a sharing policy")
}

func TestReloadWhileServing(t *testing.T) {
	s := newSite(t, cachespec.Config{}, items)
	s.mux.HandleFunc("/item", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.FormValue("id")) })
	specs := []*cachespec.Spec{parse(t, items), parse(t, servlet("/item", cacheID(parameter("*"))))}
	var clients sync.WaitGroup
	for _, id := range []string{"1", "2", "3"} {
		clients.Go(func() {
			for range 200 {
				assert.Equal(t, id, s.get("/item?id="+id))
			}
		})
	}
	for i := range 50 {
		assert.NoError(t, s.policy.Reload(t.Context(), specs[i%2]))
	}
	clients.Wait()
}

func TestApplicationsShareOnlyByName(t *testing.T) {
	entries := always + servlet("/common", cacheID(), property("ApplicationName", "suite"))
	s := newSite(t, cachespec.Config{Application: "one"}, entries)
	a, common := s.get("/a"), s.get("/common")
	other, err := cachespec.New(s.caches, parse(t, entries), cachespec.Config{Application: "two"})
	require.NoError(t, err)
	s.Handler = other.Middleware(s.mux)
	assert.NotEqual(t, a, s.get("/a"))
	assert.Equal(t, common, s.get("/common"))
}

func TestPriorityOutlastsAFullCache(t *testing.T) {
	s := newSite(t, cachespec.Config{Storage: cachespec.Storage{MaxBytes: 50 << 10}},
		servlet("/high", cacheID("<priority>16</priority>")), servlet("/low", cacheID(parameter("n", optional))))
	high, low := s.get("/high"), s.get("/low")
	for n := range 150 {
		s.get(fmt.Sprint("/low?n=", n))
	}
	assert.Equal(t, high, s.get("/high"))
	assert.NotEqual(t, low, s.get("/low"))
}

func openLog(t *testing.T) *wal.Log {
	log, err := wal.Open(t.TempDir(), wal.Options{})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, log.Close()) })
	return log
}

func TestPagesOverflowToDisk(t *testing.T) {
	config := cachespec.Config{Storage: cachespec.Storage{MaxBytes: 20 << 10, Overflow: true}}
	s := newSiteOn(t, cache.ManagerConfig{Log: openLog(t)}, config, items, servlet("/a", cacheID(), property("persist-to-disk", "false")))
	a, one, two := s.get("/a"), s.get("/item?id=1"), s.get("/item?id=2")
	for n := range 100 {
		s.get(fmt.Sprint("/item?id=x", n))
	}
	s.invalidate("item:2")
	assert.Equal(t, one, s.get("/item?id=1"))
	assert.NotEqual(t, two, s.get("/item?id=2"))
	assert.NotEqual(t, a, s.get("/a"))

	_, err := cachespec.New(newSite(t, cachespec.Config{}).caches, parse(t, items), config)
	assert.ErrorContains(t, err, "Log")
}

func TestDurablePagesOutlastARestart(t *testing.T) {
	log := openLog(t)
	start := func(run string) *site {
		s := newSiteOn(t, cache.ManagerConfig{Log: log}, cachespec.Config{Storage: cachespec.Storage{Durable: true}}, items)
		s.mux.HandleFunc("/item", func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, run, ":")
			if cachespec.SetAttribute(r, "title", "text"); strings.HasSuffix(r.URL.RawQuery, "2") {
				cachespec.SetAttribute(r, "title", 7) // which the disk could not give back as an int
			}
			assert.NoError(t, cachespec.Include(w, r, "/title"))
		})
		s.mux.HandleFunc("/title", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, cachespec.Attribute(r, "title")) })
		return s
	}
	s := start("first")
	for range 2 {
		assert.Equal(t, []string{"first:text", "first:7"}, []string{s.get("/item?id=1"), s.get("/item?id=2")})
	}
	require.NoError(t, s.caches.Close())
	s = start("second")
	assert.Equal(t, []string{"first:text", "second:7"}, []string{s.get("/item?id=1"), s.get("/item?id=2")})
}

func TestAnOuterPolicyDependsOnAnInnerOne(t *testing.T) {
	s := newSite(t, cachespec.Config{}, items)
	outer, err := cachespec.New(s.caches, parse(t, servlet("/item", cacheID())), cachespec.Config{Application: "outer"})
	require.NoError(t, err)
	s.get("/item?id=1")
	s.Handler = outer.Middleware(s.Handler)
	for _, want := range []string{"1", "2", "3"} { // from an inner hit, and then from misses
		assert.Equal(t, want, s.get("/item?id=1"))
		s.invalidate("item:1")
	}
}
