package cachespec_test

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/xacache/xacache/cache/cachespec"
)

type shelf struct {
	Label string
	Next  *shelf
}

func (s *shelf) GetNext() *shelf { return s.Next }
func (s shelf) Floor() int       { return 2 }

func TestComponents(t *testing.T) {
	config := cachespec.Config{
		ContextRoot: "/app/",
		Servlets:    map[string]string{"/front/*": "org.x.Front"},
		Session:     func(_ *http.Request, name string) any { return map[string]any{"cart": &shelf{Label: "top"}}[name] },
		SessionID:   func(*http.Request) string { return "secret" },
	}
	const fails = "fails"
	for _, test := range []struct{ component, want string }{
		{parameter("n"), ":n=5"},
		{parameter("empty"), ":empty="},
		{parameter("absent"), fails},
		{parameter("absent", "<required>true</required>"), fails},
		{parameter("absent", optional, "<value>x</value>"), ""},
		{parameter("*"), ":*=n=5&tag=z&tag=a+b&empty="},
		{with("ignore-value", parameter("n")), ":n"},
		{parameter("n", "<value>4</value><value>5</value>"), ":n=5"},
		{parameter("n", optional, "<value>4</value>"), fails},
		{parameter("n", "<not-value>4</not-value><not-value>5</not-value>"), fails},
		{parameter("n", "<not-value>4</not-value>"), ":n=5"},
		{parameter("n", `<value><range low="5" high="6"/></value>`), ":n=5"},
		{parameter("n", `<value><range low="6" high="9"/></value>`), fails},
		{parameter("n", `<value><range low="1" high="9"/></value><not-value><range low="4" high="5"/></not-value>`), fails},
		{parameter("tag", `<not-value><range low="0" high="9"/></not-value>`), ":tag=z"},
		{component("parameter-list", "tag"), ":tag=a b,z"},
		{component("header", "x-tier"), ":x-tier=gold"},
		{component("header", "host"), ":host=example.com"},
		{component("cookie", "theme", "<method>toUpperCase</method>"), ":theme=DARK"},
		{component("cookie", "Theme"), fails},
		{component("pathinfo", ""), ":pathinfo=/list"},
		{component("servletpath", ""), ":servletpath=/front"},
		{component("locale", ""), ":locale=pt_BR"},
		{component("locale", "", "<method>getLanguage</method>"), ":locale=pt"},
		{component("session", "cart", "<field>label</field>"), ":cart=top"},
		{component("session", "user"), fails},
		{with("ignore-value", component("session", "cart")), ":cart"},
		{with("ignore-value", component("sessionId", "", "<value>secret</value>")), ":sessionId"},
		{component("attribute", "genres"), ":genres=sf,poetry"},
		{component("attribute", "genres", "<index>1</index>"), ":genres=poetry"},
		{component("attribute", "genres", "<index>2</index>"), ":genres=sf,poetry"},
		{component("attribute", "genres", "<method>size</method>"), ":genres=2"},
		{component("tiles_attribute", "genres", "<value>sf,poetry</value>"), ":genres=sf,poetry"},
		{component("attribute", "shelf", "<method>getNext<method>getFloor</method></method>"), ":shelf=2"},
		{component("attribute", "shelf", "<method>getNext<field>label</field></method>"), ":shelf=low"},
		{component("attribute", "shelf", "<field>next<field>next<field>label</field></field></field>"), fails},
	} {
		r := get("/app/front/list?n=5&tag=z&tag=a+b&empty=", "X-Tier", "gold", "Cookie", "theme=dark", "Accept-Language", "en;q=0.5, pt-br")
		r = cachespec.SetAttribute(r, "genres", []string{"sf", "poetry"})
		r = cachespec.SetAttribute(r, "shelf", shelf{Next: &shelf{Label: "low"}})
		x := explain(t, config, r, servlet("org.x.Front.class", cacheID(test.component)))
		if assert.Equal(t, test.want != fails, x.Cached, "%s: %s", test.component, x.Reason) && x.Cached {
			assert.Equal(t, "/app/org.x.Front.class"+test.want+":requestType=GET", x.CacheID)
		}
	}
}

func TestAValueThatCannotBeReadIsNotAbsent(t *testing.T) {
	r := cachespec.SetAttribute(get("/a"), "shelf", shelf{})
	for chain, want := range map[string]string{"": "has no text", "<method>getOwner</method>": `no exported method or field for "getOwner"`} {
		x := explain(t, cachespec.Config{}, r, servlet("/a", cacheID(component("attribute", "shelf", optional, chain)), cacheID()))
		assert.False(t, x.Cached)
		assert.Contains(t, x.Reason, want)
	}
}

func TestDependencyAndInvalidationIDs(t *testing.T) {
	genres, years := component("attribute", "genres"), component("attribute", "years")
	for _, test := range []struct {
		base, components string
		want             []string
	}{
		{"all:books", "", []string{"all:books"}},
		{"g", genres, []string{"g:art,sf"}},
		{"g", with("multipleIDs", genres), []string{"g:art,sf", "g:art", "g:sf"}},
		{"g", with("multipleIDs", genres) + parameter("n"), []string{"g:art,sf:5", "g:art:5", "g:sf:5"}},
		{"g", with("multipleIDs", genres) + with("multipleIDs", years), []string{"g:art,sf:1,2", "g:art:1,2", "g:sf:1,2", "g:art,sf:1", "g:art,sf:2"}},
		{"", with("multipleIDs", genres), []string{"art,sf", "art", "sf"}},
		{"", parameter("n") + parameter("n"), []string{"5:5"}},
		{"g", with("ignore-value", parameter("n")), []string{"g"}},
		{"g", parameter("absent", optional) + parameter("n"), []string{"g:5"}},
		{"g", parameter("absent") + parameter("n"), nil},
		{"", "", nil},
	} {
		r := cachespec.SetAttribute(cachespec.SetAttribute(get("/a?n=5"), "genres", []any{"art", nil, "sf"}), "years", [2]int{1, 2})
		x := explain(t, cachespec.Config{}, r, servlet("/a", dependency(test.base, test.components), invalidation(test.base, test.components)))
		assert.ElementsMatch(t, test.want, x.DependencyIDs, test.components)
		assert.ElementsMatch(t, test.want, x.InvalidationIDs, test.components)
	}
}

func TestAnIndexAffectsItsOwnComponentAlone(t *testing.T) {
	x := explain(t, cachespec.Config{}, cachespec.SetAttribute(get("/a.jsp"), "genres", []string{"art", "sf"}), servlet("a.jsp",
		cacheID(component("attribute", "genres", "<index>1</index>")), dependency("g", with("multipleIDs", component("attribute", "genres")))))
	assert.Equal(t, "/a.jsp:genres=sf:requestType=GET", x.CacheID)
	assert.Equal(t, []string{"g:art", "g:art,sf", "g:sf"}, x.DependencyIDs)
}

func TestExplainSaysWhyEarlierRulesFailed(t *testing.T) {
	x := explain(t, cachespec.Config{}, get("/a?n=5"), servlet("/a",
		"\n"+cacheID(parameter("m")),
		"\n"+cacheID(parameter("n", `<value>x</value><value><range low="1" high="2"/></value>`)),
		"\n"+cacheID(parameter("n", "<not-value>5</not-value>")),
		"\n"+cacheID(parameter("n"), "<timeout>7</timeout>"),
		"\n"+cacheID()))
	assert.Equal(t, []cachespec.Attempt{
		{Line: 2, Reason: `parameter "m" is required, and absent`},
		{Line: 3, Reason: `parameter "n" is "5", and not one of ["x" 1..2]`},
		{Line: 4, Reason: `parameter "n" is "5", which a not-value rules out`},
		{Line: 5, Matched: true},
	}, x.Rules)
	assert.Equal(t, 7*time.Second, x.Timeout)
}

func TestNames(t *testing.T) {
	config := cachespec.Config{ContextRoot: "app", Servlets: map[string]string{
		"/front/*": "org.x.Front.class", "/front/admin/*": "org.x.Admin", "*.do": "org.x.Action", "/front/ping": "org.x.Ping", "/": "org.x.Files",
	}}
	entries := []string{
		servlet("views/list.jsp"), servlet("main_host:/app/whole"), entry("static", "/img/logo.png"), servlet("/front/special"),
		servlet("org.x.Front.class"), servlet("org.x.Admin"), servlet("org.x.Action.class"), servlet("org.x.Ping.class"), entry("static", "org.x.Files.class"),
	}
	for path, want := range map[string]string{
		"/app/views/list.jsp": "/app/views/list.jsp",
		"/app/whole":          "/app/whole",
		"/app/img/logo.png":   "/app/img/logo.png",
		"/app/front/special":  "/app/front/special",
		"/app/front":          "/app/org.x.Front.class",
		"/app/front/a/b.do":   "/app/org.x.Front.class",
		"/app/front/admin/a":  "/app/org.x.Admin.class",
		"/app/front/ping":     "/app/org.x.Ping.class",
		"/app/frontier.do":    "/app/org.x.Action.class",
		"/app/Views/list.jsp": "/app/org.x.Files.class",
		"/views/list.jsp":     "",
		"/apple":              "",
	} {
		assert.Equal(t, want, explain(t, config, get(path), entries...).Name, path)
	}
}

func TestGenerators(t *testing.T) {
	s := newSite(t, cachespec.Config{
		IDGenerators: map[string]func(cachespec.Call) (string, bool){"Ids": func(call cachespec.Call) (string, bool) {
			return strings.ToLower(call.Request.FormValue("q")), call.Request.FormValue("q") != ""
		}},
		MetadataGenerators: map[string]func(cachespec.Call, *cachespec.Metadata){"Meta": func(call cachespec.Call, m *cachespec.Metadata) {
			m.DependencyIDs, m.DoNotCache = append(m.DependencyIDs, "searches"), call.Request.FormValue("q") == "now"
		}},
		InvalidationGenerators: map[string]func(cachespec.Call) []string{"Drop": func(call cachespec.Call) []string { return call.Request.URL.Query()["id"] }},
	},
		servlet("/find", cacheID(anyMethod, "<idgenerator>Ids</idgenerator><metadatagenerator>Meta</metadatagenerator>")),
		servlet("/drop", invalidation("", "<invalidationgenerator>Drop</invalidationgenerator>")))
	s.mux.HandleFunc("/find", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.FormValue("q"), s.runs.Add(1)) })

	assert.Equal(t, "Go1", s.text(post("/find", "q=Go")), "the handler still has the form")
	assert.Equal(t, "Go1", s.text(post("/find", "q=GO")))
	assert.False(t, s.stores("/find"))
	assert.False(t, s.stores("/find?q=now"))
	s.get("/drop?id=searches")
	assert.NotEqual(t, "Go1", s.text(post("/find", "q=Go")))
}

// Whatever two requests' values hold, each gets the page for its own.
func TestKeysAreUnambiguous(t *testing.T) {
	s := newSite(t, cachespec.Config{}, servlet("/a", cacheID(parameter("a", optional), parameter("b", optional), component("parameter-list", "c", optional))))
	s.mux.HandleFunc("/a", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, r.URL.RawQuery) })
	piece := rapid.SampledFrom([]string{"", "x", ":b=", ":c=", ",", "\x00", "\x01", strings.Repeat("long", 70)})
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			query := url.Values{}
			for _, name := range []string{"a", "b", "c"} {
				for range rapid.IntRange(0, 2).Draw(t, "values") {
					query.Add(name, piece.Draw(t, "head")+piece.Draw(t, "tail"))
				}
			}
			slices.Sort(query["c"])
			host := rapid.SampledFrom([]string{"one.test", "two.test"}).Draw(t, "host")
			require.Equal(t, host+query.Encode(), s.get("http://"+host+"/a?"+query.Encode()))
		}
	})
	assert.NotEqual(t, s.get("/a?a=x:b%3Dy"), s.get("/a?a=x&b=y"))
}
