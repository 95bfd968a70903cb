package cachespec_test

import (
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache/cachespec"
)

func TestPatternsAsNames(t *testing.T) {
	var entries []string
	for _, name := range []string{
		"/p/{id}", "DELETE /p/{id}", "/p/new", "/list", "POST /list", "files/{path...}", "GET /docs/", "/plain/", "other.test/p/{id}", "/{$}",
	} {
		entries = append(entries, servlet(name))
	}
	for line, want := range map[string]string{
		"GET /app/p/7": "/app/p/{id}", "DELETE /app/p/7": "DELETE /app/p/{id}", "GET /app/p/new": "/app/p/new", "GET /app/p/7/x": "", "GET /p/7": "",
		"GET /app/list": "/app/list", "POST /app/list": "POST /app/list", "GET /app/files/a/b": "/app/files/{path...}", "GET /app/files": "",
		"HEAD /app/docs/a": "GET /app/docs/", "PUT /app/docs/a": "", "GET /app/plain/a": "", "GET /app//p/7": "",
		"GET http://other.test/app/p/7": "other.test/app/p/{id}", "GET /app/": "/app/{$}",
	} {
		method, target, _ := strings.Cut(line, " ")
		assert.Equal(t, want, explain(t, cachespec.Config{ContextRoot: "/app"}, request(method, target, ""), entries...).Name, line)
	}
	_, err := cachespec.Check(parse(t, servlet("/a/{x}"), servlet("/{y}/b")), cachespec.Config{})
	assert.ErrorContains(t, err, "line 2: the pattern /{y}/b conflicts with an earlier one")
}

func TestPatternThatSpellsOutTheContextRootDoesNotConflictWithItself(t *testing.T) {
	const name = "/shop/{lang}/docs/{rest...}"
	assert.Equal(t, name, explain(t, cachespec.Config{ContextRoot: "/shop"}, get("/shop/en/docs/a"), servlet(name)).Name)
}

func TestWildcardsGiveIDs(t *testing.T) {
	id := parameter("id")
	s := newSite(t, cachespec.Config{}, servlet("GET /p/{id}", cacheID(), dependency("p", id)), servlet("PUT /p/{id}", invalidation("p", id)), servlet("/p/1"))
	seven, eight := s.get("/p/7"), s.get("/p/8")
	assert.NotEqual(t, seven, eight)
	s.do(request(http.MethodPut, "/p/7?id=8", ""))
	assert.NotEqual(t, seven, s.get("/p/7"))
	assert.Equal(t, eight, s.get("/p/8"))

	x := explain(t, cachespec.Config{}, request(http.MethodPut, "/p/1", ""), servlet("PUT /p/{id}", invalidation("p", id)), servlet("/p/1", invalidation("first")))
	assert.Equal(t, []string{"first", "p:1"}, x.InvalidationIDs, "an exact entry hides no invalidation")
	x = explain(t, cachespec.Config{}, get("/a%2Fb/files/c/d%20e"),
		servlet("/{id}/files/{rest...}", cacheID(id, parameter("rest"), component("servletpath", ""), component("pathinfo", ""))))
	assert.Equal(t, "/{id}/files/{rest...}:id=a/b:rest=c/d e:servletpath=/a/b/files:pathinfo=/c/d e:requestType=GET", x.CacheID)
}

func TestListsInARequest(t *testing.T) {
	list := func(content ...string) string { return component("parameter-list", "id", content...) }
	for rule, want := range map[string][]string{
		list():                                       {"p:3,3,4,9"},
		with("multipleIDs", list()):                  {"p:3,3,4,9", "p:3", "p:4", "p:9"},
		list("<index>1</index>"):                     {"p:9"},
		list("<index>4</index>"):                     {"p:3,3,4,9"},
		with("multipleIDs", parameter("id")):         {"p:3", "p:4", "p:9"},
		component("header", "x", "<index>1</index>"): {"p:b"},
	} {
		r := post("/a?id=3&id=9", "id=3&id=4")
		r.Header["X"] = []string{"a", "b"}
		assert.ElementsMatch(t, want, explain(t, cachespec.Config{}, r, servlet("/a", invalidation("p", rule))).InvalidationIDs, rule)
	}
}

func TestAPathInfoRuleWithoutAPrefixErrsOnTheSafeSide(t *testing.T) {
	at := func(path string) string {
		return with("ignore-value", component("pathinfo", "", "<value>"+path+"</value>"))
	}
	s := newSite(t, cachespec.Config{}, items, servlet("/store", invalidation("item", at("/Delete"), parameter("id"))))
	assert.Len(t, s.policy.Warnings(), 1)
	before := s.get("/item?id=1")
	s.get("/store/Show?id=1")
	assert.Equal(t, before, s.get("/item?id=1"))
	s.get("/store/Delete?id=1")
	assert.NotEqual(t, before, s.get("/item?id=1"))

	s = newSite(t, cachespec.Config{Servlets: map[string]string{"/": "Front"}}, servlet("Front", cacheID(at("/Cart"), property("do-not-cache", "true")), cacheID()))
	assert.Len(t, s.policy.Warnings(), 1)
	assert.False(t, s.stores("/Cart"))
}

func TestARequiredAttributeThatNothingSets(t *testing.T) {
	user := component("attribute", "user")
	entries := servlet("/a", cacheID(user), cacheID()) + servlet("/b", cacheID(), dependency("user", user)) + items + servlet("/drop", invalidation("item", user))
	var log strings.Builder
	s := newSite(t, cachespec.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, entries)
	dropsItems := func() bool { before := s.get("/item?id=1"); s.get("/drop"); return s.get("/item?id=1") != before }
	assert.Equal(t, []bool{false, false, true}, []bool{s.stores("/a"), s.stores("/b"), dropsItems()})
	assert.Equal(t, 1, strings.Count(log.String(), "nothing is known to set"))
	assert.Len(t, s.policy.Warnings(), 1)

	s.do(cachespec.SetAttribute(get("/a"), "user", nil))
	assert.Empty(t, s.policy.Warnings())
	require.NoError(t, s.policy.Reload(t.Context(), parse(t, entries)))
	assert.Equal(t, []bool{true, true, false}, []bool{s.stores("/a"), s.stores("/b"), dropsItems()})

	for name, declared := range map[string]bool{"user": true, "other": false} {
		s = newSite(t, cachespec.Config{Attributes: []string{name}}, entries)
		assert.Equal(t, declared, len(s.policy.Warnings()) == 0)
		assert.Equal(t, declared, s.stores("/a"))
	}
}

func TestAFragmentWithAMisspeltPropertyStaysLive(t *testing.T) {
	s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(), consume), servlet("/b", property("do-not-consme", "true")))
	s.page("a", "/b")
	s.page("b")
	assert.Equal(t, []string{"a1[b1]", "a1[b2]"}, []string{s.get("/a"), s.get("/a")})
}

func TestExplainACommand(t *testing.T) {
	spec := parse(t, findItem, entry("command", "Move", invalidation("group", component("field", "group")), property("delay-invalidations", "true")))
	x, err := cachespec.ExplainCommand(spec, cachespec.Config{}, "org.x.Find", query{ItemID: 7}, answer{Group: "tools"})
	require.NoError(t, err)
	assert.True(t, x.Cached)
	assert.Equal(t, "org.x.Find:getItemId=7", x.CacheID)
	assert.Equal(t, []string{"group:tools", "item:7"}, x.DependencyIDs)

	x, err = cachespec.ExplainCommand(spec, cachespec.Config{}, "Move.class", query{}, answer{Group: "tools"})
	require.NoError(t, err)
	assert.Equal(t, []string{"group:tools"}, x.InvalidationIDs)
	x, err = cachespec.ExplainCommand(spec, cachespec.Config{}, "Other", query{}, nil)
	require.NoError(t, err)
	assert.Equal(t, "no command entry has this name", x.Reason)
}
