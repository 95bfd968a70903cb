package cachespec_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/cache/cachespec"
)

var consume = property("consume-subfragments", "true")

// page serves, at /name, its name and its own count of runs, and then its fragments in brackets.
func (s *site) page(name string, fragments ...string) {
	runs := 0
	s.mux.HandleFunc("/"+name, func(w http.ResponseWriter, r *http.Request) {
		runs++
		fmt.Fprint(w, name, runs)
		for _, fragment := range fragments {
			fmt.Fprint(w, "[")
			if err := cachespec.Include(w, r, fragment); err != nil {
				fmt.Fprint(w, "missing")
			}
			fmt.Fprint(w, "]")
		}
	})
}

func TestWhichFragmentsStayLive(t *testing.T) {
	for _, test := range []struct{ name, a, b, c, second string }{
		{"by default all", cacheID(), "", "", "a1[b2[c2]]"},
		{"a cached fragment has holes of its own", cacheID(), cacheID(), "", "a1[b1[c2]]"},
		{"a page that is not cached", "", cacheID() + consume, "", "a2[b1[c1]]"},
		{"consumed to any depth", cacheID() + consume, "", "", "a1[b1[c1]]"},
		{"consumed by the rule", cacheID(consume), cacheID(), "", "a1[b1[c1]]"},
		{"not consumed by the rule", cacheID(property("consume-subfragments", "false")) + consume, "", "", "a1[b2[c2]]"},
		{"do-not-consume", cacheID() + consume, "", property("do-not-consume", "true"), "a1[b1[c2]]"},
		{"do-not-cache", cacheID() + consume, cacheID(), cacheID(property("do-not-cache", "true")), "a1[b1[c2]]"},
		{"do-not-cache with no rule", cacheID() + consume, "", property("do-not-cache", "true"), "a1[b1[c1]]"},
		{"excluded", cacheID() + property("consume-subfragments", "true<exclude>c</exclude>"), "", "", "a1[b1[c2]]"},
		{"the only one consumed", cacheID() + property("consume-subfragments", "false<exclude>/b</exclude>"), "", "", "a1[b1[c2]]"},
	} {
		s := newSite(t, cachespec.Config{}, servlet("/a", test.a), servlet("/b", test.b), servlet("/c", test.c))
		s.page("a", "/b")
		s.page("b", "c")
		s.page("c")
		assert.Equal(t, []string{"a1[b1[c1]]", test.second}, []string{s.get("/a"), s.get("/a")}, test.name)
	}
}

func TestAConsumingPageDependsOnItsFragments(t *testing.T) {
	entries := servlet("/a", cacheID(), consume) + servlet("/c", property("do-not-consume", "true")) +
		servlet("/b", cacheID("<timeout>10</timeout>"), dependency("b", parameter("n")))
	bothWays(t, cachespec.Config{}, entries, func(t *testing.T, s *site) {
		s.page("a", "/b?n=7")
		s.page("b", "/c")
		s.page("c")
		assert.Equal(t, "b1[c1]", s.get("/b?n=7"))
		assert.Equal(t, []string{"a1[b1[c2]]", "a1[b1[c3]]"}, []string{s.get("/a"), s.get("/a")}, "made from a hit")
		s.invalidate("b:7")
		assert.Equal(t, []string{"a2[b2[c4]]", "a2[b2[c5]]"}, []string{s.get("/a"), s.get("/a")}, "made from a miss")
		time.Sleep(11 * time.Second)
		assert.Equal(t, "a3[b3[c6]]", s.get("/a"))
	})
}

func TestAUsersFragmentIsNeverBakedIntoASharedPage(t *testing.T) {
	for name, test := range map[string]struct{ entry, header, value string }{
		"keyed on a cookie": {servlet("/me", cacheID(component("cookie", "u"))), "X-Any", ""},
		"private":           {"", "Cache-Control", "private"},
		"varying":           {"", "Vary", "Cookie"},
	} {
		s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(), consume), test.entry)
		s.page("a", "/me")
		s.mux.HandleFunc("/me", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set(test.header, test.value)
			fmt.Fprint(w, r.Header.Get("Cookie"))
		})
		for _, user := range []string{"u=ann", "u=bob", "u=ann"} {
			assert.Contains(t, s.get("/a", "Cookie", user), "["+user+"]", name)
		}
	}
}

func TestALiveFragmentSeesThePresentRequest(t *testing.T) {
	s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(), consume), servlet("/c", property("do-not-consume", "true")))
	s.page("a", "/b?x=b&y=b")
	s.page("b", "/c?y=c")
	s.mux.HandleFunc("/c", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private")
		fmt.Fprint(w, r.URL.Query().Encode(), r.Header["If-None-Match"])
	})
	assert.Equal(t, "a1[b1[x=b&y=c&z=1[]]]", s.get("/a?x=a&z=1"))
	assert.Equal(t, "a1[b1[x=b&y=c&z=2[]]]", s.get("/a?z=2", "If-None-Match", "*"))
}

func TestSaveAttributes(t *testing.T) {
	for setting, want := range map[string]string{
		"true":                       "1 2|3",
		"false":                      "<nil> <nil>|<nil>",
		"false<exclude>x</exclude>":  "1 <nil>|3",
		"true\n<exclude>x</exclude>": "<nil> 2|<nil>",
	} {
		s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(), property("save-attributes", setting)))
		s.mux.HandleFunc("/outer", func(w http.ResponseWriter, r *http.Request) {
			assert.NoError(t, cachespec.Include(w, r, "/a"))
			fmt.Fprint(w, "|", cachespec.Attribute(r, "x"))
		})
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
			cachespec.SetAttribute(r, "x", 1)
			cachespec.SetAttribute(r, "y", 2)
			assert.NoError(t, cachespec.Include(w, r, "/b"))
			cachespec.SetAttribute(r, "x", 3)
		})
		s.mux.HandleFunc("/b", func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, cachespec.Attribute(r, "x"), " ", cachespec.Attribute(r, "y"))
		})
		assert.Equal(t, []string{"1 2|3", want}, []string{s.get("/outer"), s.get("/outer")}, setting)
	}
}

func TestAFailingFragment(t *testing.T) {
	s := newSite(t, cachespec.Config{}, always)
	s.page("a", "/b")
	status := http.StatusInternalServerError
	s.mux.HandleFunc("/b", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status); fmt.Fprint(w, "b") })
	assert.Equal(t, "a1[missing]", s.get("/a"))
	status = http.StatusOK
	assert.Equal(t, []string{"a2[b]", "a2[b]"}, []string{s.get("/a"), s.get("/a")})
	status = http.StatusNotFound
	w := s.do(get("/a"))
	assert.Equal(t, "a3[missing]", w.Body.String(), "a hit falls back on the handler")
	assert.Equal(t, []string{`xacache; fwd=uri-miss; detail="a fragment failed"`}, w.Header()["Cache-Status"])
}

func TestIncludeRefusesWhatItCannotDo(t *testing.T) {
	assert.ErrorContains(t, cachespec.Include(io.Discard, get("/a"), "/b"), "Policy.Middleware")
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{}, always)
		s.page("a", "/a")
		s.page("far", "http://elsewhere.test/a")
		start := time.Now()
		assert.Contains(t, s.get("/a"), "a33[missing]")
		assert.Zero(t, time.Since(start), "it does not wait for itself")
		assert.Equal(t, "far1[missing]", s.get("/far"))
	})
}

func TestAHoleNeedsAStraightWriter(t *testing.T) {
	for _, test := range []struct {
		buffered     bool
		rule, second string
	}{{false, cacheID(), "1b2"}, {true, cacheID(), "2b2"}, {true, cacheID(consume), "1b1"}} {
		s := newSite(t, cachespec.Config{}, servlet("/a", test.rule))
		s.page("b")
		s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) {
			s.number(w, r)
			var buffer bytes.Buffer
			to := io.MultiWriter(w)
			if test.buffered {
				to = &buffer
			}
			assert.NoError(t, cachespec.Include(to, r, "/b"))
			fmt.Fprint(w, buffer.String())
		})
		assert.Equal(t, []string{"1b1", test.second}, []string{s.get("/a"), s.get("/a")})
	}
}

var edge = property("EdgeCacheable", "true")

func surrogate(target, version string, header ...string) *http.Request {
	return get(target, append(header, "Surrogate-Capability", `front="`+version+`"`)...)
}

func TestSurrogateControl(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cachespec.Config{},
			servlet("/a", edge, dependency("d", parameter("n")),
				cacheID(parameter("n"), with("ignore-value", parameter("v", optional, "<value>1</value><value>2</value>")), component("cookie", "c", optional), "<timeout>60</timeout>")),
			servlet("/forever", edge, cacheID()), servlet("/local", cacheID()), servlet("/own", edge, cacheID()), servlet("/moved", edge, cacheID()),
			servlet("/later", edge, cacheID(component("attribute", "user")), cacheID()))
		s.mux.HandleFunc("/own", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Surrogate-Control", "max-age=1") })
		s.mux.Handle("/moved", http.RedirectHandler("/a", http.StatusFound))
		control := func(r *http.Request) string { return s.do(r).Header().Get("Surrogate-Control") }

		const ids = `depid="/a", depid="/a:n=%22%0A:requestType=GET", depid="d:%22%0A"`
		for _, target := range []string{"/a?n=%22%0a", "/a?n=1"} {
			assert.Equal(t, "no-store", control(surrogate(target, "ESI/1.0")), "the absent cookie may yet be set")
		}
		assert.Equal(t, "max-age=60, "+ids, control(surrogate("/a?n=%22%0a", "ESI/1.0")))
		time.Sleep(15 * time.Second)
		assert.Equal(t, `max-age=60, cacheid="(n [<v>{1 2}],[c],)", `+ids, control(surrogate("/a?n=%22%0a", "ESI/1.0+")))
		assert.Equal(t, "Cookie", s.do(surrogate("/a?n=1", "ESI/1.0")).Header().Get("Vary"))
		assert.Empty(t, control(get("/a?n=1")))
		assert.Contains(t, control(surrogate("/forever", "ESI/0.8")), "max-age=86400,")
		for range 2 {
			for path, want := range map[string]string{"/local": "no-store", "/unnamed": "no-store", "/later": "no-store", "/own": "max-age=1", "/moved": ""} {
				assert.Equal(t, want, control(surrogate(path, "ESI/1.0")), path)
			}
		}
	})
}

func TestESIIncludes(t *testing.T) { synctest.Test(t, checkESIIncludes) }

func checkESIIncludes(t *testing.T) {
	s := newSite(t, cachespec.Config{},
		servlet("/a", edge, cacheID()), servlet("/b", edge, cacheID()), servlet("/mixed", edge, cacheID()),
		servlet("/c", edge, cacheID(), property("alternate_url", "/door")), servlet("/me", property("do-not-consume", "true")))
	s.page("a", "/b?x=1&y=2", "/c", "/plain")
	s.page("mixed", "/b", "/me")
	s.page("door", "/c")
	s.page("unnamed", "/b")
	for _, name := range []string{"b", "c", "plain", "me"} {
		s.page(name)
	}
	for range 2 {
		w := s.do(surrogate("/a", "ESI/1.0"))
		assert.Equal(t, `a1[<esi:include src="/b?x=1&amp;y=2"/>][<esi:include src="/door?dynacache_alturl=%2Fc"/>][plain1]`, w.Body.String())
		assert.Regexp(t, `^max-age=86400, .*, content="ESI/1.0"$`, w.Header().Get("Surrogate-Control"))
		for _, path := range []string{"/mixed", "/unnamed"} {
			assert.Equal(t, `no-store, content="ESI/1.0"`, s.do(surrogate(path, "ESI/1.0")).Header().Get("Surrogate-Control"), path)
		}
	}
	assert.Equal(t, "door1[c1]", s.text(surrogate("/door?dynacache_alturl=%2Fc", "ESI/1.0")))
	assert.Equal(t, "a2[b1][c2][plain2]", s.get("/a"), "a browser gets no tags")
}

func TestAnExternalCacheIsOfferedItsPages(t *testing.T) { synctest.Test(t, checkExternalCache) }

func checkExternalCache(t *testing.T) {
	config := cachespec.Config{ExternalCaches: map[string]func(context.Context, []string) error{"front": func(context.Context, []string) error { return nil }}}
	s := newSite(t, config, servlet("/a", cacheID(), property("ExternalCache", "front")))
	s.transactions()
	assert.Equal(t, "no-store", s.do(get("/a")).Header().Get("Surrogate-Control"), "until its transaction has stored it")
	assert.Equal(t, `max-age=86400, depid="/a", depid="/a:requestType=GET"`, s.do(get("/a")).Header().Get("Surrogate-Control"))
}
