package cachespec_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
	"github.com/xacache/xacache/txm"
)

func TestAPostIsAnsweredOnlyByARuleThatAsks(t *testing.T) {
	method := func(name string) string {
		return with("ignore-value", component("requestType", "", "<value>"+name+"</value>"))
	}
	for _, test := range []struct {
		entry            string
		listed, answered bool
	}{
		{servlet("/a", cacheID()), false, false},
		{entry("static", "/a", cacheID(parameter("*"))), false, false},
		{servlet("/a", cacheID(method("GET")), cacheID()), false, false},
		{servlet("GET /a", cacheID(anyMethod)), false, false},
		{servlet("/a", cacheID(anyMethod)), true, true},
		{servlet("/a", cacheID(method("POST"))), true, true},
		{servlet("/a", cacheID(), property("ignore-get-post", "true")), true, true},
		{servlet("/a", cacheID(anyMethod), invalidation("reviews", method("POST"))), true, false},
	} {
		s := newSite(t, cachespec.Config{}, test.entry)
		assert.Equal(t, test.answered, repeats(func() string { return s.text(post("/a", "review=good")) }), test.entry)
		assert.Equal(t, test.answered, explain(t, cachespec.Config{}, post("/a", "review=good"), test.entry).Cached, test.entry)
		rules, err := cachespec.PostRules(parse(t, test.entry), cachespec.Config{})
		require.NoError(t, err)
		assert.Equal(t, test.listed, len(rules) == 1, test.entry)
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// client returns the body and header of a call through the transport, to a service that is the handler.
func (s *site) client(handler http.HandlerFunc) func(*http.Request) (string, http.Header) {
	transport := s.policy.Transport(roundTripper(func(r *http.Request) (*http.Response, error) {
		w := httptest.NewRecorder()
		handler(w, r)
		return w.Result(), nil
	}))
	return func(r *http.Request) (string, http.Header) {
		response, err := transport.RoundTrip(r)
		require.NoError(s.tb, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		require.NoError(s.tb, err)
		return string(body), response.Header
	}
}

// everywhere gives check a way to ask for the handler's response as a page, as a fragment with an entry of its
// own, as a consumed fragment and through the transport. The handler writes the number of its run at the end.
func everywhere(t *testing.T, handler http.HandlerFunc, check func(where string, ask func(header ...string) string)) {
	for where, entries := range map[string]string{
		"page": servlet("/b", cacheID()), "fragment": servlet("/b", cacheID()), "consumed": servlet("/a", cacheID(), consume),
		"transport": entry("JAXRPCClient", "/b", cacheID()),
	} {
		s := newSite(t, cachespec.Config{}, entries)
		numbered := func(w http.ResponseWriter, r *http.Request) { handler(w, r); s.number(w, r) }
		s.mux.HandleFunc("/b", numbered)
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) { assert.NoError(t, cachespec.Include(w, r, "/b")) })
		check(where, func(header ...string) string {
			switch where {
			case "page":
				return s.get("/b", header...)
			case "transport":
				body, _ := s.client(numbered)(get("/b", header...))
				return body
			}
			return s.get("/a", header...)
		})
	}
}

// sets assigns to the header's map, so keys keep their spelling.
func sets(pairs ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for pair := range slices.Chunk(pairs, 2) {
			w.Header()[pair[0]] = append(w.Header()[pair[0]], pair[1])
		}
	}
}

func TestHeadersAreReadHoweverTheyAreSpelt(t *testing.T) {
	for _, header := range [][]string{
		{"cache-control", "private"}, {"CACHE-CONTROL", "No-Store"}, {"Cache-Control", "public", "cache-control", "no-store"},
		{"Cache-Control", "max-age=0; private"}, {"Cache-Control", "no-cache no-store"}, {"Cache-Control", `private = "X"`},
		{"Cache-Control", `"no-store"`}, {"vary", "*"}, {"vary", "cookie", "set-cookie", "token=1"},
	} {
		everywhere(t, sets(header...), func(where string, ask func(...string) string) {
			assert.False(t, repeats(func() string { return ask() }), "%s: %q", where, header)
		})
	}
	for _, header := range [][]string{{"vary", "x-user"}, {"Vary", "Accept; X-User"}, {"Vary", "Accept X-User"}, {"Vary", "Accept", "VARY", `"X-User"`}} {
		everywhere(t, sets(header...), func(where string, ask func(...string) string) {
			assert.Equal(t, []string{"1", "2", "1"}, []string{ask("X-User", "ann"), ask("X-User", "bob"), ask("X-User", "ann")}, "%s: %q", where, header)
		})
	}
}

func TestTheTransportReadsRequestHeadersHoweverTheyAreSpelt(t *testing.T) {
	s := newSite(t, cachespec.Config{}, entry("JAXRPCClient", "/a", cacheID()))
	send := s.client(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header) })
	for _, user := range []string{"ann", "bob"} {
		r := get("/a")
		r.Header = http.Header{"authorization": {user}}
		body, _ := send(r)
		assert.Equal(t, "map[authorization:["+user+"]]", body)
	}
}

func TestOnlyStatusesThatStandForTheResourceAreStored(t *testing.T) {
	always := []int{200, 203, 204, 207, 300, 301, 302, 307, 308, 404, 405, 410}
	byChoice := []int{401, 403, 407, 429, 500, 501, 502, 503, 504}
	for _, lifted := range []bool{false, true} {
		config, want := cachespec.Config{}, always
		if lifted {
			config.Shareable, want = func(int, http.Header) bool { return true }, slices.Concat(always, byChoice)
		}
		s := newSite(t, config, servlet("/a", cacheID(parameter("status"))))
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
			status, _ := strconv.Atoi(r.FormValue("status"))
			w.WriteHeader(status)
		})
		var stored []int
		for status := 200; status < 600; status++ {
			target := fmt.Sprint("/a?status=", status)
			if s.get(target); cacheStatus(s.do(get(target))) == "xacache; hit" {
				stored = append(stored, status)
			}
		}
		assert.ElementsMatch(t, want, stored)
	}
}

func TestARenderThatFailsAfterItBeganIsNotStored(t *testing.T) {
	for name, fail := range map[string]func(http.ResponseWriter){
		"http.Error": func(w http.ResponseWriter) { http.Error(w, "no price", http.StatusInternalServerError) },
		"a status":   func(w http.ResponseWriter) { w.WriteHeader(http.StatusFound) },
		"no-store":   func(w http.ResponseWriter) { w.Header().Set("Cache-Control", "no-store") },
	} {
		everywhere(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "half"); fail(w) }, func(where string, ask func(...string) string) {
			if where != "transport" { // a client cannot see it
				assert.False(t, repeats(func() string { return ask() }), "%s: %s", where, name)
			}
		})
	}

	s := newSite(t, cachespec.Config{}, always)
	pages := s.Handler
	s.mux.Handle("/a", s.transactions().Middleware(txm.MiddlewareConfig{})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.number(w, r)
		http.Error(w, "no price", http.StatusInternalServerError)
	})))
	s.Handler = pages
	assert.False(t, s.stores("/a"), "behind a writer that swallows the second status")

	s = newSite(t, cachespec.Config{}, always)
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, fmt.Sprint(s.runs.Add(1)), http.StatusNotFound)
	})
	assert.True(t, s.stores("/a"), "an error that is the whole response")
}

// lateCookie sets a cookie as the header passes through it, as session middleware does.
type lateCookie struct{ http.ResponseWriter }

func (w lateCookie) WriteHeader(status int) {
	w.Header().Add("Set-Cookie", "token=1")
	w.ResponseWriter.WriteHeader(status)
}

func TestAResponseThatGivesOutACookieThatItDependsOnIsNotStored(t *testing.T) {
	cookie, vary, nothing := sets("Set-Cookie", "token=1"), sets("Vary", "Cookie"), sets()
	both := sets("Set-Cookie", "token=1", "Vary", "Cookie")
	token := component("cookie", "token", optional)
	for name, test := range map[string]struct {
		entries               string
		outer, page, fragment http.HandlerFunc
		stored                bool
	}{
		"by the handler":             {always, nothing, both, nil, false},
		"by an outer handler":        {always, both, nothing, nil, false},
		"keyed on that cookie":       {servlet("/a", cacheID(token)), nothing, cookie, nil, false},
		"after a rule that needs it": {servlet("/a", cacheID(component("cookie", "token")), cacheID()), nothing, cookie, nil, false},
		"keyed on a session":         {servlet("/a", cacheID(component("sessionId", "", optional))), nothing, cookie, nil, false},
		"a consumed fragment varies": {servlet("/a", cacheID(), consume), nothing, cookie, vary, false},
		"a cached fragment varies":   {servlet("/b", cacheID()), nothing, cookie, vary, false},
		"the fragment sets it":       {servlet("/a", cacheID(), consume), nothing, vary, cookie, false},

		"no cookie":        {always, nothing, vary, nil, true},
		"it is replayed":   {servlet("/a", cacheID(), property("store-cookies", "false<exclude>token</exclude>")), nothing, both, nil, true},
		"keyed on another": {servlet("/a", cacheID(component("cookie", "lang", optional))), nothing, cookie, nil, true},
	} {
		s := newSite(t, cachespec.Config{SessionID: func(*http.Request) string { return "" }}, test.entries)
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
			if test.page(w, r); test.fragment == nil {
				s.number(w, r)
			} else {
				assert.NoError(t, cachespec.Include(w, r, "/b"))
			}
		})
		s.mux.HandleFunc("/b", func(w http.ResponseWriter, r *http.Request) { test.fragment(w, r); s.number(w, r) })
		s.wrap(test.outer)
		assert.Equal(t, test.stored, s.stores("/a"), name)
	}

	bothWays(t, cachespec.Config{}, always, func(t *testing.T, s *site) {
		turn := make(chan struct{})
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) { <-turn; both(w, r); s.number(w, r) })
		maker, waiter := s.begin(get("/a")), s.begin(get("/a"))
		close(turn)
		assert.Equal(t, []string{"1", "2"}, []string{<-maker, <-waiter})
	})

	s := newSite(t, cachespec.Config{}, always)
	pages := s.Handler
	s.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { vary(w, r); pages.ServeHTTP(lateCookie{w}, r) })
	assert.False(t, s.stores("/a"), "by an outer writer")
}

// wrap runs a handler before the policy.
func (s *site) wrap(outer http.HandlerFunc) {
	inner := s.Handler
	s.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { outer(w, r); inner.ServeHTTP(w, r) })
}

func TestAStoredResponseKeepsItsAgeAndLosesWhatIsOneClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, always, entry("JAXRPCClient", "/a", cacheID()))
		handler := sets("age", "30", "Expires", "0", "X-Kept", "1", "connection", "X-Hop", "x-hop", "1", "Proxy-Authenticate", "Basic",
			"Cache-Control", `no-cache="X-One, x-two", max-age=5, NO-CACHE=X-Three`, "X-One", "1", "X-Two", "1", "X-Three", "1")
		s.mux.Handle("/a", handler)
		page, service := func() http.Header { return s.do(get("/a")).Header() }, func() http.Header { _, h := s.client(handler)(get("/a")); return h }
		for _, ask := range []func() http.Header{page, service} {
			made := time.Now().UTC().Format(http.TimeFormat)
			ask()
			time.Sleep(4 * time.Second)
			hit := ask()
			hit.Del("Cache-Control")
			assert.Equal(t, http.Header{"Age": {"34"}, "Date": {made}, "Expires": {"0"}, "X-Kept": {"1"}, "Cache-Status": {"xacache; hit"}}, hit)
		}
	})
}

func TestRequestsThatAProxyTellsApartDoNotShareAPage(t *testing.T) {
	s := newSite(t, cachespec.Config{}, always)
	withCertificate := func(name string) *http.Request {
		r := get("https://example.com/a")
		r.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{Raw: []byte(name)}}}
		return r
	}
	stripped, absolute := get("/fr/a"), get("https://example.com/a")
	stripped.URL.Path, absolute.TLS = "/a", nil
	requests := []*http.Request{
		get("/a"), get("https://example.com/a"), stripped, absolute, withCertificate("ann"), withCertificate("bob"),
		get("/a", "X-Forwarded-Proto", "http"), get("/a", "X-Forwarded-Proto", "https"), get("/a", "X-Forwarded-Ssl", "on"),
		get("/a", "X-Forwarded-Host", "one.test"), get("/a", "X-Forwarded-Host", "two.test"), get("/a", "X-Forwarded-Port", "8443"),
		get("/a", "X-Forwarded-Prefix", "/fr"), get("/a", "Client-Cert", "ann"), get("/a", "Client-Cert", "bob"),
		get("/a", "Forwarded", "for=a;proto=http"), get("/a", "Forwarded", "for=a;Proto=https"), get("/a", "Forwarded", "for=a, host=one.test"),
	}
	for range 2 {
		for i, r := range requests {
			assert.Equal(t, strconv.Itoa(i+1), s.text(r), r.Header)
		}
	}
	assert.Equal(t, s.get("/a", "Forwarded", "for=a;proto=http"), s.get("/a", "Forwarded", "for=b;proto=http", "X-Forwarded-For", "b"), "clients share")
}

func TestTheEdgeIsNotOfferedWhatIsOneClients(t *testing.T) {
	config := cachespec.Config{
		ExternalCaches: map[string]func(context.Context, []string) error{"front": func(context.Context, []string) error { return nil }},
		Shareable:      func(int, http.Header) bool { return true },
	}
	for _, header := range [][]string{
		{"Set-Cookie", "s=ann"}, {"set-cookie", "s=ann"}, {"cache-control", "private"}, {"CDN-Cache-Control", "no-store"},
		{"Set-Cookie", "s=ann", "surrogate-control", "max-age=60"},
	} {
		for _, path := range []string{"/edge", "/external", "/holes"} {
			s := newSite(t, config, servlet("/edge", edge, cacheID()), servlet("/external", cacheID(), property("ExternalCache", "front")),
				servlet("/holes", edge, cacheID()), servlet("/b", edge, cacheID()))
			s.page("holes", "/b")
			s.wrap(sets(header...))
			for range 2 { // a miss, and then a hit
				w := s.do(surrogate(path, "ESI/1.0"))
				assert.Regexp(t, `^no-store(, content="ESI/1.0")?$`, w.Header().Get("Surrogate-Control"), "%s %q", path, header)
				assert.NotContains(t, w.Header(), "surrogate-control")
			}
		}
	}
}

func TestTheEdgeKeepsAPageForWhatIsLeftOfItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, servlet("/a", edge, cacheID("<timeout>60</timeout>")))
		s.mux.Handle("/a", sets("Age", "100"))
		for left := 60; left > 0; left -= 25 {
			header := s.do(surrogate("/a", "ESI/1.0")).Header()
			var maxAge, age int
			_, err := fmt.Sscanf(header.Get("Age")+" "+header.Get("Surrogate-Control"), "%d max-age=%d", &age, &maxAge)
			require.NoError(t, err)
			assert.Equal(t, left, maxAge-age)
			time.Sleep(25 * time.Second)
		}
	})
}
