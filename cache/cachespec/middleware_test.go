package cachespec_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
)

var always = servlet("/a", cacheID())

func TestAHitReplaysTheResponse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, items)
		s.mux.HandleFunc("/item", func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Link"] = []string{"</a>", "</b>"}
			w.WriteHeader(http.StatusNotFound)
			w.Header().Set("X-Late", "ignored")
			s.number(w, r)
		})
		miss := s.do(get("/item?id=1"))
		time.Sleep(3 * time.Second)
		hit := s.do(get("/item?utm=x&id=1"))

		header := http.Header{"Link": {"</a>", "</b>"}, "Content-Type": {"text/plain; charset=utf-8"}, "Cache-Status": {"xacache; fwd=uri-miss; stored"}}
		assert.Equal(t, header, miss.Result().Header)
		header["Cache-Status"], header["Age"] = []string{"xacache; hit"}, []string{"3"}
		assert.Equal(t, header, hit.Result().Header)
		assert.Equal(t, http.StatusNotFound, hit.Code)
		assert.Equal(t, "1", hit.Body.String())

		assert.Equal(t, `xacache; fwd=bypass; detail="no rule passes"`, cacheStatus(s.do(get("/item"))))
		assert.Empty(t, cacheStatus(s.do(get("/other"))))
		stats := s.caches.Stats()["cachespec"]
		assert.Equal(t, [2]uint64{1, 1}, [2]uint64{stats.Hits, stats.Misses})
	})
}

func TestLifetimes(t *testing.T) {
	for _, test := range []struct {
		name, limits string
		pauses       []int // each ends in a hit, but the last
	}{
		{"hits do not extend a timeout", "<timeout>100</timeout>", []int{60, 39, 2}},
		{"use extends inactivity until the timeout", "<timeout>100</timeout><inactivity>40</inactivity>", []int{39, 39, 21, 2}},
		{"inactivity comes before the timeout", "<timeout>100</timeout><inactivity>40</inactivity>", []int{41}},
		{"inactivity alone", "<inactivity>40</inactivity><timeout>-1</timeout>", []int{39, 39, 39, 39, 41}},
		{"a longer inactivity means nothing", "<timeout>100</timeout><inactivity>500</inactivity>", []int{99, 2}},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(test.limits)))
			first := s.get("/a")
			for i, pause := range test.pauses {
				time.Sleep(time.Duration(pause) * time.Second)
				assert.Equal(t, i < len(test.pauses)-1, s.get("/a") == first, "%s, step %d", test.name, i)
			}
		})
	}
}

func TestATimeoutCountsFromBeforeTheHandler(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, servlet("/a", cacheID("<timeout>10</timeout>")))
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) { time.Sleep(6 * time.Second); s.number(w, r) })
		assert.True(t, s.stores("/a"))
		time.Sleep(5 * time.Second)
		assert.Equal(t, "2", s.get("/a"))
	})
}

func TestWhatIsNotStored(t *testing.T) {
	header := func(name, value string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.Header().Set(name, value) }
	}
	status := func(code int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
	}
	for name, prelude := range map[string]http.HandlerFunc{
		"500": status(500), "503": status(503), "401": status(401), "403": status(403), "429": status(429), "206": status(206),
		"private":        header("Cache-Control", "max-age=5, Private"),
		"private fields": header("Cache-Control", `private="X-Name"`),
		"no-store":       header("Cache-Control", "no-store"),
		"Vary: *":        header("Vary", "Accept, *"),
		"a wrong length": header("Content-Length", "99"),
		"a trailer":      header("Trailer", "X-Sum"),
		"a late trailer": header(http.TrailerPrefix+"X-Sum", "1"),
		"a flush":        func(w http.ResponseWriter, _ *http.Request) { w.(http.Flusher).Flush() },
		"too much":       func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, strings.Repeat("x", 100)) },
		"DoNotStore":     func(_ http.ResponseWriter, r *http.Request) { cachespec.DoNotStore(r.Context()) },
		"a long id": func(_ http.ResponseWriter, r *http.Request) {
			cachespec.DependOn(r.Context(), strings.Repeat("x", 5000))
		},
		"the skip signal": func(_ http.ResponseWriter, r *http.Request) { cachespec.SetAttribute(r, "draft", 1) },
		"not cacheable": func(_ http.ResponseWriter, r *http.Request) {
			cachespec.SetAttribute(r, "httpResponseIsCacheable", false)
		},
	} {
		s := newSite(t, cachespec.Config{MaxResponseBytes: 100}, always, "<skip-cache-attribute>draft</skip-cache-attribute>")
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) { prelude(w, r); s.number(w, r) })
		assert.Equal(t, "1", strings.TrimLeft(s.get("/a"), "x"), name)
		second := s.do(get("/a"))
		assert.Equal(t, "2", strings.TrimLeft(second.Body.String(), "x"), name)
		assert.Contains(t, cacheStatus(second), "fwd=uri-miss; detail=", name)
	}
}

func TestTheDefaultsCanBeLifted(t *testing.T) {
	s := newSite(t, cachespec.Config{Shareable: func(int, http.Header) bool { return true }, IgnoreVary: true, IgnoreAuthorization: true}, always)
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Vary", "Accept")
		s.number(w, r)
	})
	assert.Equal(t, s.get("/a", "Authorization", "ann", "Accept", "a/b"), s.get("/a", "Authorization", "bob"))
}

func TestRequestsThatBypassAStoredPage(t *testing.T) {
	s := newSite(t, cachespec.Config{}, always, "<skip-cache-attribute>draft</skip-cache-attribute>")
	stored := s.get("/a")
	for name, r := range map[string]*http.Request{
		"credentials":     get("/a", "Authorization", "Bearer ann"),
		"an upgrade":      get("/a", "Upgrade", "websocket"),
		"a body":          request(http.MethodGet, "/a", "x"),
		"another method":  request(http.MethodDelete, "/a", ""),
		"the skip signal": cachespec.SetAttribute(get("/a"), "draft", "yes"),
		"a preview":       cachespec.SetAttribute(get("/a"), "previewRequest", true),
	} {
		first := s.text(r)
		assert.NotEqual(t, stored, first, name)
		assert.NotEqual(t, first, s.text(r), name)
	}
	assert.Equal(t, stored, s.get("/a"))
	assert.NotEqual(t, stored, s.get("https://example.com/a"))
}

func TestARuleMayKeyOnCredentials(t *testing.T) {
	rule := servlet("/a", cacheID(component("header", "authorization")))
	s := newSite(t, cachespec.Config{}, rule, servlet("/guard", cacheID(with("ignore-value", component("header", "Authorization")))))
	ann := s.get("/a", "Authorization", "ann")
	assert.NotEqual(t, ann, s.get("/a", "Authorization", "bob"))
	assert.Equal(t, ann, s.get("/a", "Authorization", "ann"))
	assert.NotEqual(t, s.get("/guard", "Authorization", "ann"), s.get("/guard", "Authorization", "bob"))
	assert.NotContains(t, explain(t, cachespec.Config{}, get("/a", "Authorization", "password"), rule).CacheID, "password")
}

func TestAClassDoesNotMergeItsPaths(t *testing.T) {
	s := newSite(t, cachespec.Config{Servlets: map[string]string{"/files/*": "Files"}}, entry("static", "Files.class", cacheID()))
	assert.Equal(t, []string{"1", "2", "1"}, []string{s.get("/files/a"), s.get("/files/b"), s.get("/files/a")})
}

func TestCookiesAreReplayedOnlyByName(t *testing.T) {
	for setting, want := range map[string][]string{
		"": nil,
		property("store-cookies", "false<exclude>lang</exclude>"): {"lang=en"},
		property("store-cookies", "true<exclude>lang</exclude>"):  {"session=ann"},
	} {
		s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(), setting))
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Add("Set-Cookie", "session=ann")
			http.SetCookie(w, &http.Cookie{Name: "lang", Value: "en"})
		})
		assert.Len(t, s.do(get("/a")).Result().Cookies(), 2)
		hit := s.do(get("/a"))
		assert.Equal(t, "xacache; hit", cacheStatus(hit))
		assert.Equal(t, want, hit.Header()["Set-Cookie"])
	}
}

func TestOuterHeadersAreNotStored(t *testing.T) {
	s := newSite(t, cachespec.Config{}, always)
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Add("Link", "inner")
		w.Header().Del("X-Frame-Options")
	})
	for _, user := range []string{"ann", "bob"} {
		w := httptest.NewRecorder()
		w.Header().Set("X-User", user)
		w.Header().Set("Link", user)
		w.Header().Set("X-Frame-Options", "deny")
		s.ServeHTTP(w, get("/a"))
		assert.Equal(t, user, w.Header().Get("X-User"))
		assert.Equal(t, []string{user, "inner"}, w.Header()["Link"])
		assert.Empty(t, w.Header()["X-Frame-Options"])
		w.Header()["Link"][1] = "changed by an outer handler"
	}
}

func TestVaryAndCompression(t *testing.T) {
	s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(), dependency("a")))
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
		text := fmt.Sprint(r.Header.Get("Accept-Language"), s.runs.Add(1))
		r.Header.Del("Accept-Language")
		w.Header().Set("Vary", "accept-language")
		if r.Header.Get("Accept-Encoding") == "" {
			fmt.Fprint(w, text)
			return
		}
		w.Header().Set("Content-Encoding", "gzip") // and it forgets to vary by that
		zipped := gzip.NewWriter(w)
		fmt.Fprint(zipped, text)
		assert.NoError(t, zipped.Close())
	})
	for range 2 {
		zipped, err := gzip.NewReader(s.do(get("/a", "Accept-Language", "fr", "Accept-Encoding", "gzip")).Body)
		require.NoError(t, err)
		text, err := io.ReadAll(zipped)
		require.NoError(t, err)
		assert.Equal(t, []string{"fr1", "fr2", "de3", "4"}, []string{string(text), s.get("/a", "Accept-Language", "fr"), s.get("/a", "Accept-Language", "de"), s.get("/a")})
	}
	assert.Equal(t, "xacache; fwd=vary-miss; stored", cacheStatus(s.do(get("/a", "Accept-Language", "it"))))
	s.invalidate("a")
	assert.Equal(t, []string{"6", "de7"}, []string{s.get("/a"), s.get("/a", "Accept-Language", "de")})
}

func TestHeadConditionsAndRanges(t *testing.T) {
	modified := time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)
	s := newSite(t, cachespec.Config{}, always)
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
		s.runs.Add(1)
		w.Header().Set("ETag", `"v1"`)
		http.ServeContent(w, r, "a.txt", modified, strings.NewReader("0123456789"))
	})
	head := request(http.MethodHead, "/a", "")
	assert.Empty(t, s.text(head))
	assert.Equal(t, "12", s.get("/a", "Range", "bytes=1-2"))
	assert.Equal(t, http.StatusNotModified, s.do(get("/a", "If-None-Match", `"v1"`)).Code, "a miss, which fills the cache")

	for _, test := range []struct {
		r      *http.Request
		status int
		body   string
	}{
		{get("/a"), 200, "0123456789"},
		{head, 200, ""},
		{get("/a", "If-None-Match", `"v0", W/"v1"`), 304, ""},
		{get("/a", "If-None-Match", `"v0"`, "If-Modified-Since", modified.Format(http.TimeFormat)), 200, "0123456789"},
		{get("/a", "If-Modified-Since", modified.Format(http.TimeFormat)), 304, ""},
		{get("/a", "If-Modified-Since", modified.Add(-time.Hour).Format(http.TimeFormat)), 200, "0123456789"},
		{get("/a", "If-Match", `"v0"`), 412, ""},
		{get("/a", "Range", "bytes=7-"), 206, "789"},
		{get("/a", "Range", "bytes=7-", "If-Range", `"v0"`), 200, "0123456789"},
	} {
		w := s.do(test.r)
		assert.Equal(t, test.status, w.Code, test.r.Header)
		assert.Equal(t, test.body, w.Body.String(), test.r.Header)
	}
	assert.Equal(t, "10", s.do(head).Header().Get("Content-Length"))
	assert.EqualValues(t, 3, s.runs.Load())
}

func TestMethods(t *testing.T) {
	s := newSite(t, cachespec.Config{},
		servlet("/apart", cacheID(parameter("n"), anyMethod)),
		servlet("/merged", cacheID(parameter("n")), property("ignore-get-post", "true"), property("ignore-char-encoding", "true")),
		servlet("/any", cacheID(component("requestType", ""))))
	assert.NotEqual(t, s.get("/apart?n=1"), s.text(post("/apart", "n=1")))
	assert.Equal(t, s.text(post("/apart", "n=1")), s.text(post("/apart", "n=1&other=2")))
	withCharset := func(path string) *http.Request {
		return request(http.MethodPost, path, "n=1", "Content-Type", "application/x-www-form-urlencoded; charset=latin1")
	}
	assert.NotEqual(t, s.text(post("/apart", "n=1")), s.text(withCharset("/apart")))
	assert.Equal(t, s.get("/merged?n=1"), s.text(withCharset("/merged")))
	assert.True(t, repeats(func() string { return s.text(request(http.MethodOptions, "/any", "")) }))
	assert.NotEqual(t, s.text(request(http.MethodOptions, "/any", "")), s.get("/any"))
}

func TestTheHandlerGetsTheWholeBody(t *testing.T) {
	s := newSite(t, cachespec.Config{MaxRequestBytes: 500}, servlet("/a", cacheID(parameter("n"), anyMethod)), servlet("/all", cacheID(parameter("*"), anyMethod)))
	echo := func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		assert.NoError(t, err)
		fmt.Fprintf(w, "%s", body)
	}
	s.mux.HandleFunc("/a", echo)
	s.mux.HandleFunc("/all", echo)
	check := func(cached bool, target, contentType, body string) {
		t.Helper()
		for i := range 2 {
			r := request(http.MethodPost, target, body, "Content-Type", contentType)
			r.ContentLength = -1
			w := s.do(r)
			assert.Equal(t, body, w.Body.String())
			assert.Equal(t, cached && i == 1, cacheStatus(w) == "xacache; hit")
		}
	}
	const form = "application/x-www-form-urlencoded"
	check(true, "/a", form, "n=1")
	check(false, "/a?n=1", form, "n=2")
	check(false, "/a", form, "n=1&pad="+strings.Repeat("x", 500))
	check(true, "/all?q", form, "user=ann")
	check(true, "/all?q", form, "user=bob")
	check(true, "/a?n=3", "application/json", `{"user":"ann"}`)
	check(true, "/a?n=3", "application/json", `{"user":"bob"}`)

	var body bytes.Buffer
	parts := multipart.NewWriter(&body)
	require.NoError(t, parts.WriteField("n", "4"))
	require.NoError(t, parts.Close())
	check(true, "/a", parts.FormDataContentType(), body.String())
}

func TestAFormThatIsAlreadyParsed(t *testing.T) {
	s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(parameter("n", optional), anyMethod)))
	send := func(form string) string {
		r := post("/a", form)
		require.NoError(t, r.ParseForm())
		return s.text(r)
	}
	assert.Equal(t, []string{"1", "2", "1"}, []string{send("n=1"), send("n=2"), send("n=1")})
}

func TestStreamsAndUpgradesOnARealServer(t *testing.T) {
	s := newSite(t, cachespec.Config{}, servlet("/events", cacheID()), servlet("/socket", cacheID()), servlet("/sum", cacheID()))
	received := make(chan struct{})
	s.mux.HandleFunc("/events", func(w http.ResponseWriter, _ *http.Request) {
		control := http.NewResponseController(w)
		assert.NoError(t, control.SetWriteDeadline(time.Now().Add(time.Minute)))
		fmt.Fprintln(w, "first")
		assert.NoError(t, control.Flush())
		<-received
		fmt.Fprint(w, "last")
	})
	s.mux.HandleFunc("/socket", func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := w.(http.Hijacker).Hijack(); assert.NoError(t, err) {
			fmt.Fprint(conn, "raw", s.runs.Add(1))
			assert.NoError(t, conn.Close())
		}
	})
	s.mux.HandleFunc("/sum", func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Set("Trailer", "X-Sum")
		fmt.Fprint(w, "body")
		w.Header().Set("X-Sum", "4")
	})
	server := httptest.NewServer(s)
	defer server.Close()

	response, err := server.Client().Get(server.URL + "/events")
	require.NoError(t, err)
	defer response.Body.Close()
	stream := bufio.NewReader(response.Body)
	first, _ := stream.ReadString('\n')
	close(received)
	last, _ := stream.ReadString('\n')
	assert.Equal(t, "first\nlast", first+last)

	for i, header := range []string{"", "", "Connection: Upgrade\r\nUpgrade: chat\r\n"} {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		require.NoError(t, err)
		fmt.Fprintf(conn, "GET /socket HTTP/1.1\r\nHost: a\r\n%s\r\n", header)
		raw, err := io.ReadAll(conn)
		require.NoError(t, errors.Join(err, conn.Close()))
		assert.Equal(t, "raw"+strconv.Itoa(i+1), string(raw))
	}

	response, err = server.Client().Get(server.URL + "/sum")
	require.NoError(t, err)
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	require.NoError(t, err)
	assert.Equal(t, "4", response.Trailer.Get("X-Sum"))
}

// discard is a response writer that costs nothing.
type discard http.Header

func (d discard) Header() http.Header          { return http.Header(d) }
func (discard) WriteHeader(int)                {}
func (discard) Write(data []byte) (int, error) { return len(data), nil }

func TestAHitAllocatesItsKeyAndItsHeaderValues(t *testing.T) {
	s := newSite(t, cachespec.Config{}, items)
	r, w := get("/item?id=1"), discard{}
	assert.LessOrEqual(t, testing.AllocsPerRun(100, func() { clear(w); s.ServeHTTP(w, r) }), 2.0)
	assert.EqualValues(t, 1, s.runs.Load())
}
