package cachespec_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
)

func sample(tb testing.TB) string {
	data, err := os.ReadFile("testdata/library.xml")
	require.NoError(tb, err)
	return string(data)
}

// exported leaves out where each element came from.
func exported(t *testing.T, entries []cachespec.Entry) string {
	text, err := json.Marshal(entries)
	require.NoError(t, err)
	return string(text)
}

func TestAFileEqualsItsGoValues(t *testing.T) {
	isbn := cachespec.Component{Type: cachespec.TypeParameter, ID: "isbn"}
	want := []cachespec.Entry{{
		Class: cachespec.ClassServlet, Names: []string{"/book", "/café"},
		CacheIDs: []cachespec.CacheID{{
			Components: []cachespec.Component{{Type: cachespec.TypeParameter, ID: "view", Values: []string{"résumé"}}, isbn},
			Timeout:    time.Minute,
		}, {
			Components: []cachespec.Component{isbn, {Type: cachespec.TypeParameter, ID: "page", Optional: true, Ranges: []cachespec.Range{{Low: 1, High: 3}}}},
			Timeout:    10 * time.Minute, Priority: 3,
		}},
		Dependencies: []cachespec.IDRule{{Base: "book", Components: []cachespec.Component{isbn}}},
	}, {
		Class: cachespec.ClassServlet, Names: []string{"/lend"}, Instance: "services/cache/desk",
		Invalidations: []cachespec.IDRule{{Base: "book", Components: []cachespec.Component{
			{Type: cachespec.TypeRequestType, IgnoreValue: true, Values: []string{"POST"}}, isbn,
		}}},
	}, {
		Class: cachespec.ClassCommand, Names: []string{"org.library.FindBorrower"}, Instance: "services/cache/desk",
		Properties:   cachespec.Properties{Sharing: cache.Push},
		CacheIDs:     []cachespec.CacheID{{Components: []cachespec.Component{{Type: cachespec.TypeMethod, ID: "getCard"}}}},
		Dependencies: []cachespec.IDRule{{Base: "borrowers"}},
	}}
	spec, err := cachespec.Load("testdata/library.xml")
	require.NoError(t, err)
	assert.JSONEq(t, exported(t, want), exported(t, spec.Entries))

	warnings, err := cachespec.Check(spec, cachespec.Config{})
	require.NoError(t, err)
	assert.Empty(t, warnings)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	text := sample(t)
	encode := func(e encoding.Encoding, declared string) string {
		encoded, err := e.NewEncoder().String(strings.Replace(text, "UTF-8", declared, 1))
		require.NoError(t, err)
		return encoded
	}
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(text) }
	want, err := cachespec.Parse(strings.NewReader(text))
	require.NoError(t, err)

	for name, variant := range map[string]string{
		"UTF-8 with a mark":         encode(unicode.UTF8BOM, "UTF-8"),
		"UTF-16 LE":                 encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "UTF-16"),
		"UTF-16 BE declared UTF-8":  encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "UTF-8"),
		"UTF-16 with no mark":       encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "UTF-16"),
		"UTF-32 LE":                 encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "UTF-32"),
		"UTF-8 declared UTF-16":     encode(unicode.UTF8, "UTF-16"),
		"ISO-8859-1":                encode(charmap.ISO8859_1, "iso-8859-1"),
		"Windows-1252":              encode(charmap.Windows1252, "Cp1252"),
		"Windows-1252 declared not": encode(charmap.Windows1252, "UTF-8"),
		"one byte of Windows-1252":  strings.Replace(text, "café", "caf\xe9", 1),
		"CRLF":                      replace("\n", "\r\n"),
		"CR":                        replace("\n", "\r"),
		"a blank first line":        "\n" + text,
		"XML 1.1, with tabs":        replace(`<?xml version="1.0" `, "<?xml\tversion=\"1.1\"\t", "DOCTYPE ", "DOCTYPE\t"),
		"letter case":               replace(">servlet<", ">SERVLET<", `"parameter"`, `"Parameter"`, "false", "False", `"true"`, `"TRUE"`, "store-c", "Store-C"),
		"padding":                   replace("<name>", "<name>\n  ", "</timeout>", " </timeout>"),
		"descriptions":              replace("<cache-entry>", "<cache-entry><description>x</description><display-name/>"),
		"a namespace": replace(`<!DOCTYPE cache SYSTEM "cachespec.dtd">`, "",
			"<cache>", `<cache xmlns="urn:policy" xmlns:xsi="urn:instance" xsi:schemaLocation="urn:policy policy.xsd">`),
	} {
		t.Run(name, func(t *testing.T) {
			got, err := cachespec.Parse(strings.NewReader(variant))
			require.NoError(t, err)
			assert.JSONEq(t, exported(t, want.Entries), exported(t, got.Entries))
			warnings, err := cachespec.Check(got, cachespec.Config{})
			require.NoError(t, err)
			assert.Equal(t, name == "Windows-1252 declared not" || name == "one byte of Windows-1252", len(warnings) > 0, warnings)
		})
	}
}

func TestErrorsGiveFileLineAndRemedy(t *testing.T) {
	for _, test := range []struct{ text, want string }{
		{"", ":1: there is no XML element"},
		{"<web-app/>", ":1: the root element is <web-app>; a cachespec.xml has <cache>"},
		{"<cache>\n<cache-entry>\n</cache>", ":3: this is not well-formed XML"},
		{"<cache>\r\n<cache-entry>", ":2: this is not well-formed XML (unexpected EOF); add the missing end tags"},
		{"<cache/>\n<cache/>", ":2: <cache> follows the end of the document"},
		{"<cache/>\n\nnotes", `:3: the text "notes" is outside the root element`},
		{"<cache>\n\n<Cache-Entry/></cache>", ":3: <Cache-Entry> does not belong in <cache>; write it as cache-entry"},
		{"<cache>" + servlet("/a", "\n<index>5</index>") + "</cache>", ":2: <index> does not belong in <cache-entry>; remove it, or use one of class,"},
		{"<cache><cache-entry>\n<class>applet</class><name>a</name></cache-entry></cache>", `:2: the class "applet" is unknown; use servlet`},
		{"<cache><cache-entry><name>a</name></cache-entry></cache>", ":1: the entry has no class; add one"},
		{"<cache>" + servlet(" ") + "</cache>", ":1: the entry lacks a name"},
		{"<cache><cache-instance/></cache>", ":1: <cache-instance> has no name"},
		{`<?xml version="1.0" encoding="runes"?><cache/>`, `:1: the encoding "runes" is unknown; save the text as UTF-8`},
		{"<cache>" + strings.Repeat("<method>", 100), ":1: elements nest more than 64 deep"},
		{"<cache/>" + strings.Repeat(" ", 16<<20), ": the file is over 16 MiB; split it"},
	} {
		path := filepath.Join(t.TempDir(), "cachespec.xml")
		require.NoError(t, os.WriteFile(path, []byte(test.text), 0o600))
		_, err := cachespec.Load(path)
		assert.ErrorContains(t, err, path+test.want)
		assert.ErrorAs(t, err, new(*cachespec.Error))
	}
	_, err := cachespec.Load(filepath.Join(t.TempDir(), "absent.xml"))
	assert.ErrorIs(t, err, os.ErrNotExist)
}

func TestNothingIsFetched(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the parser made a request") }))
	defer server.Close()
	_, err := cachespec.Parse(strings.NewReader(`<!DOCTYPE cache SYSTEM "` + server.URL + `"><cache/>`))
	assert.NoError(t, err)
	_, err = cachespec.Parse(strings.NewReader(`<!DOCTYPE cache [<!ENTITY more SYSTEM "` + server.URL + `">]><cache>&more;</cache>`))
	assert.ErrorContains(t, err, "none is expanded or fetched")
}

func TestWhatCannotTakeEffectIsNamed(t *testing.T) {
	for _, test := range []struct {
		entry, want string
		cached      bool
	}{
		{entry("portlet", "/a", cacheID(component("portletMode", ""))), "/a is a portlet", false},
		{servlet("/a", cacheID("<idgenerator> org.x.Ids </idgenerator>"), cacheID()), "id generator org.x.Ids is not registered", false},
		{servlet("/a", cacheID("<metadatagenerator>org.x.Meta</metadatagenerator>")), "org.x.Meta is not registered", false},
		{servlet("/a", cacheID(), invalidation("", "<invalidationgenerator>org.x.Drop</invalidationgenerator>")), "org.x.Drop is not registered", false},
		{servlet("/a", cacheID(component("session", "user", optional)), cacheID()), "set Config.Session", false},
		{servlet("/a", cacheID(component("sessionId", ""))), "set Config.SessionID", false},
		{servlet("/a", cacheID(component("method", "getName", optional))), `a servlet entry has no component type "method"`, false},
		{servlet("/a", cacheID(`<component id="n"/>`)), `has no component type ""`, false},
		{servlet("/a", cacheID(parameter("", optional))), "the parameter component has no id", false},
		{servlet("/a", cacheID(parameter("n", `<value><range low="9" high="1"/></value>`))), "from 9 to 1 is empty", false},
		{servlet("/a", cacheID(parameter("n", `<not-value><range low="one"/></not-value>`))), "is not of whole numbers", false},
		{servlet("/a", cacheID("<timeout>5m</timeout>")), `the timeout "5m" is not a whole number`, false},
		{servlet("/a", cacheID(), dependency("d", component("session", "user"))), "set Config.Session", false},
		{servlet("org.x.Front.class", cacheID()), "no path leads to the class org.x.Front", false},
		{servlet("/*", cacheID()), "is not a pattern", false},
		{servlet("/a", cacheID()) + servlet("a"), "already has an entry at line 1, which this one replaces", false},
		{servlet("/:name", cacheID()), "is not a pattern", false},
		{servlet("/a?n=5", cacheID()), "without a query", false},
		{servlet("/{name", cacheID()), "is not a pattern (", false},
		{servlet("POST /a", cacheID()), "does not ask to answer POST", false},
		{servlet("/a", cacheID(component("pathinfo", ""))), "is an exact path and has no pathinfo", false},
		{servlet("/{name}", cacheID(component("pathinfo", "")), cacheID()), "no request for /{name} has a pathinfo", false},
		{servlet("/a", cacheID(parameter("n"), property("do-not-cach", "true")), cacheID()), "so its rule never caches", false},
		{servlet("/a", cacheID(property("colour", "red"))), `"colour" is unknown, so its rule never caches`, false},
		{servlet("/a", cacheID(), property("do_not_cahce", "true")), "so the entry never caches", false},
		{servlet("/a", cacheID(), property("timout", "5")), "so the entry never caches", false},
		{servlet("/a", cacheID(), property("TTL", "5")), "so the entry never caches", false},
		{servlet("/a", cacheID(), property("do-not-cache", "yes")), `do-not-cache is "yes", so the entry never caches`, false},
		{servlet("/a", cacheID(), "<timeout>5m</timeout>"), "so the entry never caches", false},
		{servlet("/a", cacheID("<timeout>5</timeout><timeout>500</timeout>")), "with different values", false},
		{servlet("/a", `<cache-id timeout="5"/>`), `no attribute "timeout", so its rule never caches`, false},
		{servlet("/a", cacheID(parameter("absent", "<required>yes</required>"))), `required is "yes"`, false},
		{servlet("/a", cacheID(parameter("absent", "<required>true></required>"))), "which counts as true", false},
		{servlet("/a", cacheID(parameter("n", "<value/>"))), "<value> is empty", false},
		{servlet("/a", cacheID(parameter("n", "4"))), "put it in a <value>", false},
		{servlet("/a", cacheID(parameter("n", "<method>trim</method><not-value>4</not-value>"))), "ignored in a parameter component, so", false},
		{servlet("/a", cacheID(), dependency("d", with("multipleID", parameter("n")))), "might have this id is never cached", false},
		{servlet("/a", cacheID(), dependency("d", with("ignorevalue", parameter("n")))), "might have this id is never cached", false},

		{servlet("/a", cacheID(parameter("n", "<required>true></required>"))), `required is "true>", which counts as true`, true},
		{servlet("/a", cacheID(), property("EdgeCacheable", "yes")), `EdgeCacheable is "yes", which counts as false`, true},
		{servlet("/a", cacheID(), property("descrription", "x")), `the property "descrription" is unknown`, true},
		{servlet("/a", cacheID(), property("persist-to-disk", "true"), property("persist-to-disk", "false")), "given more than once", true},
		{servlet("/a", cacheID(), cacheID(parameter("n"))), "this rule is never tried", true},
		{servlet("/a", cacheID(with("multipleIDs", parameter("n")))), "multipleIDs is ignored in a <cache-id>", true},
		{servlet("/a", cacheID(component("locale", "", "<index>1</index>"))), "has a single value", true},
		{servlet("/a", cacheID(), invalidation("d", parameter("m"), component("session", "user"))), "invalidates all that it might have", true},
		{servlet("/a", cacheID("<priority>high</priority>")), `the priority "high"`, true},
		{servlet("/a", cacheID("<priority>255</priority>")), "the priority 255 counts as 16", true},
		{servlet("/a", cacheID(), property("colour", "red")), `the property "colour" is unknown`, true},
		{servlet("/a", cacheID(), property("delay-invalidations", "true")), "only commands have it", true},
		{servlet("/a", cacheID(), property("store-cookies", "true")), "replayed to all", true},
		{servlet("/a", cacheID(), property("ExternalCache", "front")), "external cache front is not registered", true},
		{servlet("/a", cacheID(), property("alternate_url", "/b")), "ignored without EdgeCacheable", true},
		{servlet("/a", cacheID(), "<sharing-policy>all</sharing-policy>"), `the sharing policy "all" is unknown`, true},
		{servlet("/a", cacheID(`<component id="n" type="parameter" ignorevalue="true"/>`)), `no attribute "ignorevalue"`, true},
		{servlet("/a", cacheID(parameter("n"), "oops")), `the text "oops" in <cache-id> is ignored`, true},
		{servlet("/a", cacheID(), dependency("d", parameter("n"), "x")), `which gives "dx"`, true},
		{servlet("/a", cacheID(parameter("n", "<method>trim</method>"))), "ignored in a parameter component", true},
	} {
		warnings, err := cachespec.Check(parse(t, test.entry), cachespec.Config{})
		require.NoError(t, err)
		require.Len(t, warnings, 1, test.entry)
		assert.Contains(t, warnings[0].String(), test.want)
		assert.Equal(t, 1, warnings[0].Line)

		s := newSite(t, cachespec.Config{}, test.entry)
		assert.Equal(t, warnings, s.policy.Warnings())
		assert.Equal(t, test.cached, s.stores("/a?n=5"), test.entry)
		assert.Equal(t, test.cached, explain(t, cachespec.Config{}, get("/a?n=5"), test.entry).Cached, test.entry)
	}
}

func TestProblemsInGoValuesNameTheEntry(t *testing.T) {
	_, err := cachespec.Check(&cachespec.Spec{Entries: []cachespec.Entry{
		{Class: cachespec.ClassStatic, Names: []string{"/a"}}, {Names: []string{"/b"}},
	}}, cachespec.Config{})
	assert.ErrorContains(t, err, `Entries[1] ["/b"]: the entry has no class`)
	_, err = cachespec.Check(&cachespec.Spec{}, cachespec.Config{Servlets: map[string]string{"store*": "Front"}})
	assert.ErrorContains(t, err, `"store*" in Config.Servlets is not a URL pattern`)
	_, err = cachespec.Check(nil, cachespec.Config{})
	assert.ErrorContains(t, err, "the Spec is nil")
}

func TestFilesMerge(t *testing.T) {
	second := filepath.Join(t.TempDir(), "more.xml")
	require.NoError(t, os.WriteFile(second, []byte("<cache>\n"+servlet("/book")+"</cache>"), 0o600))
	spec, err := cachespec.Load("testdata/library.xml", second)
	require.NoError(t, err)
	assert.Len(t, spec.Entries, 4)
	warnings, err := cachespec.Check(spec, cachespec.Config{})
	require.NoError(t, err)
	require.Len(t, warnings, 1)
	assert.Contains(t, warnings[0].String(), second+":2: /book already has an entry at testdata/library.xml:5")
}

func TestARuleOverridesItsEntry(t *testing.T) {
	e := parse(t, servlet("/a",
		cacheID(property("EdgeCacheable", "false"), property("timeout", "9"), property("priority", "4"), property("sharing-policy", "shared-pull")),
		cacheID(), property("edgeable", "true"), property("persist-to-disk", "false"))).Entries[0]
	assert.Equal(t, &cachespec.Properties{Sharing: cache.Pull, MemoryOnly: true}, e.CacheIDs[0].Properties)
	assert.Equal(t, 9*time.Second, e.CacheIDs[0].Timeout)
	assert.Equal(t, 4, e.CacheIDs[0].Priority)
	assert.Nil(t, e.CacheIDs[1].Properties)
	assert.True(t, e.Properties.EdgeCacheable)
}

func TestAnEntrysLifetimesAreItsRulesDefaults(t *testing.T) {
	for _, settings := range []string{
		"<timeout>60</timeout><inactivity>30</inactivity><priority>4</priority>",
		property("Timeout", "60") + property("inactivity", "30") + property("priority", "4"),
	} {
		entries := servlet("/a", cacheID(parameter("own"), "<timeout>5</timeout>"), cacheID(), settings)
		for target, timeout := range map[string]time.Duration{"/a": time.Minute, "/a?own": 5 * time.Second} {
			x := explain(t, cachespec.Config{}, get(target), entries)
			assert.Equal(t, []any{true, timeout, 30 * time.Second, 4}, []any{x.Cached, x.Timeout, x.Inactivity, x.Priority})
		}
	}
}

// FuzzParse checks that any input ends in a spec or in problems with lines, and that a spec can be applied.
func FuzzParse(f *testing.F) {
	f.Add([]byte(sample(f)))
	f.Add([]byte("\xff\xfe<\x00c\x00a\x00c\x00h\x00e\x00/\x00>\x00"))
	f.Add([]byte("<cache>" + servlet("/book",
		cacheID(component("locale", "", "<index>1</index><method>getLanguage<field>length</field></method>"), component("cookie", "c")),
		property("save-attributes", "false<exclude>a</exclude>"), invalidation("", "<invalidationgenerator>g</invalidationgenerator>")) + "</cache>"))
	f.Fuzz(func(t *testing.T, data []byte) {
		spec, err := cachespec.Parse(bytes.NewReader(data))
		if err != nil {
			var refused *cachespec.Error
			require.ErrorAs(t, err, &refused)
			for _, problem := range refused.Problems {
				require.Positive(t, problem.Line, problem.Message)
			}
			return
		}
		_, err = cachespec.Explain(spec, cachespec.Config{}, get("/book?isbn=1&page=2", "Cookie", "c=1"))
		if err != nil {
			require.ErrorContains(t, err, "conflicts with an earlier one")
		}
	})
}
