package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const librarySpec = "../../cache/cachespec/testdata/library.xml"

func runSpec(args ...string) (string, error) {
	root := newRootCommand()
	var out strings.Builder
	root.SetOut(&out)
	root.SetArgs(append([]string{"spec"}, args...))
	err := root.Execute()
	return out.String(), err
}

func writeSpec(t *testing.T, entry string) string {
	path := filepath.Join(t.TempDir(), "cachespec.xml")
	require.NoError(t, os.WriteFile(path, []byte("<cache>\n<cache-entry>"+entry+"</cache-entry></cache>"), 0o600))
	return path
}

func TestSpecCheck(t *testing.T) {
	out, err := runSpec("check", librarySpec, "--json")
	require.NoError(t, err)
	assert.JSONEq(t, `{"entries": 3, "cacheIds": 3, "dependencyIds": 2, "invalidations": 1, "errors": [], "warnings": []}`, out)

	portlet := writeSpec(t, "<class>portlet</class><name>News</name><cache-id/>")
	out, err = runSpec("check", librarySpec, portlet)
	require.NoError(t, err, "warnings do not fail")
	assert.Contains(t, out, "warning: "+portlet+":2: News is a portlet")
	assert.Contains(t, out, "entries: 4, cache ids: 4, dependency ids: 2, invalidations: 1, warnings: 1\n")

	out, err = runSpec("check", "--json", writeSpec(t, "<name>/a</name>"))
	assert.ErrorContains(t, err, ":2: the entry has no class")
	assert.Contains(t, out, `"line": 2`)
	_, err = runSpec("check", filepath.Join(t.TempDir(), "absent.xml"))
	assert.ErrorContains(t, err, "absent.xml")
}

func TestSpecExplain(t *testing.T) {
	out, err := runSpec("explain", librarySpec, "http://library.test/book?isbn=42&view=full")
	require.NoError(t, err)
	assert.Equal(t, `entry: /book (servlet)
rule 1, line 10: parameter "view" is "full", and not one of ["résumé"]
rule 2, line 17: matches
cache id: "/book:isbn=42:requestType=GET"
depends on: "book:42"
cached: priority 3, timeout 10m0s
`, out)

	out, err = runSpec("explain", librarySpec, "/town/lend", "--context-root", "/town", "--data", "isbn=42", "--json")
	require.NoError(t, err)
	assert.JSONEq(t, `{"name": "/town/lend", "class": "servlet", "instance": "services/cache/desk", "rules": [],
		"cached": false, "reason": "no rule passes", "dependencyIds": [], "invalidationIds": ["book:42"]}`, out)

	front := writeSpec(t, `<class>servlet</class><name>Front.class</name><cache-id><component type="pathinfo"/>
		<component type="cookie" id="c"/><component type="attribute" id="a"/><component type="session" id="s"/></cache-id>`)
	out, err = runSpec("explain", front, "/do/x", "--servlet", "/do/*=Front", "--header", "Cookie: c=1", "--attribute", "a=2", "--session", "s=3")
	require.NoError(t, err)
	assert.Contains(t, out, "/Front.class:pathinfo=/x:c=1:a=2:s=3:requestType=GET")

	_, err = runSpec("explain", librarySpec, "library.test/book")
	assert.ErrorContains(t, err, "give a URL such as")
	_, err = runSpec("explain", librarySpec, "/book", "--header", "Cookie")
	assert.ErrorContains(t, err, "write name:value")
}

func TestSpecCheckNamesTheRulesThatAnswerPosts(t *testing.T) {
	path := writeSpec(t, `<class>servlet</class><name>/find</name><cache-id><component type="parameter" id="q"/></cache-id>
		<cache-id><component type="requestType"/></cache-id>`)
	out, err := runSpec("check", path)
	require.NoError(t, err)
	assert.Equal(t, "note: "+path+":3: rule 2 of /find answers POST from the cache, since it has a requestType component\n"+
		"entries: 1, cache ids: 2, dependency ids: 0, invalidations: 0, warnings: 0\n", out)
	out, err = runSpec("check", path, "--json")
	require.NoError(t, err)
	assert.Contains(t, out, `"postRules"`)
}

func TestSpecCheckAndExplainAgree(t *testing.T) {
	for kind, flag := range map[string]string{"session": "--session=user", "sessionId": "--session-id=", "attribute": "--attribute=user"} {
		path := writeSpec(t, `<class>servlet</class><name>/a</name><cache-id><component type="`+kind+`" id="user"/></cache-id><cache-id/>`)
		for flags, works := range map[string]bool{"--context-root=": false, flag: true} {
			checked, err := runSpec("check", path, flags)
			require.NoError(t, err)
			explained, err := runSpec("explain", librarySpec, path, "/a", flags)
			require.NoError(t, err)
			assert.Equal(t, !works, strings.Contains(checked, "warning: "), checked)
			assert.Equal(t, !works, strings.Contains(explained, "not cached: "), explained)
		}
	}
}

func TestSpecExplainsACommand(t *testing.T) {
	path := writeSpec(t, `<class>command</class><name>shop.Move.class</name>
		<cache-id><component type="method" id="getShelf"><method>getLabel</method></component></cache-id>
		<invalidation>item<component type="method" id="getItemIds" multipleIDs="true"/></invalidation>`)
	out, err := runSpec("explain", path, "shop.Move", "--field", "Shelf.Label=top", "--field", "ItemIDs=1", "--field", "getItemIds=2")
	require.NoError(t, err)
	assert.Equal(t, `entry: shop.Move (command)
rule 1, line 3: matches
cache id: "shop.Move:getShelf=top"
invalidates: "item:1"
invalidates: "item:1,2"
invalidates: "item:2"
cached: priority 1
`, out)
	_, err = runSpec("explain", path, "shop.Move", "--field", "Colour=red")
	assert.ErrorContains(t, err, `which reads ["getItemIds" "getShelf.getLabel"]`)
	_, err = runSpec("explain", path, "shop.Other", "--field", "Colour=red")
	assert.ErrorContains(t, err, "no command entry is named")
}
