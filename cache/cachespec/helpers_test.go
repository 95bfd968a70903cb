package cachespec_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func parse(tb testing.TB, entries ...string) *cachespec.Spec {
	tb.Helper()
	spec, err := cachespec.Parse(strings.NewReader("<cache>" + strings.Join(entries, "\n") + "</cache>"))
	require.NoError(tb, err)
	return spec
}

func entry(class, name string, content ...string) string {
	return fmt.Sprintf("<cache-entry><class>%s</class><name>%s</name>%s</cache-entry>", class, name, strings.Join(content, ""))
}

func servlet(name string, content ...string) string { return entry("servlet", name, content...) }

func cacheID(content ...string) string {
	return "<cache-id>" + strings.Join(content, "") + "</cache-id>"
}

func component(kind, id string, content ...string) string {
	return fmt.Sprintf(`<component type=%q id=%q>%s</component>`, kind, id, strings.Join(content, ""))
}

// with adds an attribute that is true to a component.
func with(attribute, component string) string {
	return strings.Replace(component, "<component", `<component `+attribute+`="true"`, 1)
}

func parameter(id string, content ...string) string { return component("parameter", id, content...) }

func property(name, value string) string {
	return fmt.Sprintf("<property name=%q>%s</property>", name, value)
}

func dependency(base string, content ...string) string {
	return "<dependency-id>" + base + strings.Join(content, "") + "</dependency-id>"
}

func invalidation(base string, content ...string) string {
	return "<invalidation>" + base + strings.Join(content, "") + "</invalidation>"
}

const optional = "<required>false</required>"

// anyMethod makes a rule answer POSTs too.
var anyMethod = component("requestType", "")

// items caches /item by its id, and lets /edit invalidate it.
var items = servlet("/item", cacheID(parameter("id")), dependency("item", parameter("id"))) +
	servlet("/edit", invalidation("item", parameter("id")))

// site is a policy in front of a mux. A path with no handler of its own answers with the number of its run.
type site struct {
	http.Handler
	tb     testing.TB
	caches *cache.Manager
	policy *cachespec.Policy
	mux    *http.ServeMux
	runs   atomic.Int64
}

func newSite(tb testing.TB, config cachespec.Config, entries ...string) *site {
	tb.Helper()
	return newSiteOn(tb, cache.ManagerConfig{}, config, entries...)
}

func newSiteOn(tb testing.TB, manager cache.ManagerConfig, config cachespec.Config, entries ...string) *site {
	tb.Helper()
	s := &site{tb: tb, mux: http.NewServeMux()}
	var err error
	s.caches, err = cache.NewManager(manager)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, s.caches.Close()) })
	if config.Logger == nil {
		config.Logger = quiet
	}
	s.policy, err = cachespec.New(s.caches, parse(tb, entries...), config)
	require.NoError(tb, err)
	s.mux.HandleFunc("/", s.number)
	s.Handler = s.policy.Middleware(s.mux)
	return s
}

func (s *site) number(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, s.runs.Add(1)) }

// transactions puts a transaction round the policy.
func (s *site) transactions() *txm.Manager {
	tm, err := txm.Open(s.tb.Context(), txm.Config{Resources: []xa.Resource{s.caches}, Logger: quiet})
	require.NoError(s.tb, err)
	s.tb.Cleanup(func() { require.NoError(s.tb, tm.Close()) })
	s.Handler = tm.Middleware(txm.MiddlewareConfig{})(s.Handler)
	return tm
}

// request takes its header as names and values in turn.
func request(method, target, body string, header ...string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	for i := 0; i < len(header); i += 2 {
		r.Header.Add(header[i], header[i+1])
	}
	return r
}

func get(target string, header ...string) *http.Request {
	return request(http.MethodGet, target, "", header...)
}

func post(target, form string) *http.Request {
	return request(http.MethodPost, target, form, "Content-Type", "application/x-www-form-urlencoded")
}

func (s *site) do(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	return w
}

func (s *site) text(r *http.Request) string { return s.do(r).Body.String() }

func (s *site) get(target string, header ...string) string { return s.text(get(target, header...)) }

func (s *site) invalidate(ids ...string) {
	require.NoError(s.tb, s.caches.Invalidate(s.tb.Context(), ids...))
}

func cacheStatus(w *httptest.ResponseRecorder) string { return w.Result().Header.Get("Cache-Status") }

func explain(tb testing.TB, config cachespec.Config, r *http.Request, entries ...string) *cachespec.Explanation {
	tb.Helper()
	x, err := cachespec.Explain(parse(tb, entries...), config, r)
	require.NoError(tb, err)
	return x
}

// repeats reports whether a second call gets the answer of the first.
func repeats[T comparable](call func() T) bool {
	first := call()
	return call() == first
}

func (s *site) stores(target string) bool { return repeats(func() string { return s.get(target) }) }
