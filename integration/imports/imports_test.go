// Package imports_test holds the packages to their layers, and the root module to its few dependencies.
package imports_test

import (
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/xacache/xacache/"

// A name in these lists stands for a package and all below it.
var (
	drivers   = []string{"github.com/jackc", "github.com/go-sql-driver", "github.com/lib/pq"}
	manager   = []string{"txm", "recovery", "internal/settle"}
	databases = []string{"xa/postgres", "xa/sqlxa", "internal/sqlresource", "internal/pgrules", "internal/mysqlrules"}
	resources = slices.Concat(databases, []string{"cache", "space", "cluster", "internal/mvcc", "internal/tuplestore"})
	library   = slices.Concat(manager, resources, []string{"xa", "wal", "isolation", "admin"})
	testTools = []string{
		"testing", "github.com/stretchr/testify", "go.uber.org/goleak", "pgregory.net/rapid",
		"internal/throwaway", "internal/fakedb", "internal/cutproxy",
	}
)

var rules = []struct {
	reason    string
	of        []string
	except    string
	neverLink []string
}{
	{reason: "a resource knows the contract, and not the manager", of: resources, neverLink: manager},
	{reason: "the manager knows no concrete resource", of: manager, neverLink: resources},
	{reason: "the log knows neither", of: []string{"wal"}, neverLink: slices.Concat(manager, resources)},
	{reason: "a database knows no cache or space", of: databases, neverLink: []string{"cache", "space", "cluster"}},
	{
		reason:    "a program links only the driver that it chooses",
		of:        []string{"cache", "space", "txm", "recovery", "wal", "xa/sqlxa"},
		neverLink: drivers,
	},
	{reason: "PostgreSQL needs no other driver", of: []string{"xa/postgres", "cluster"}, neverLink: []string{"github.com/go-sql-driver"}},
	{reason: "the library brings no test tools with it", of: library, except: "xa/xatest", neverLink: testTools},
}

func goCommand(t *testing.T, args ...string) []byte {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Dir, cmd.Stderr = "../..", t.Output()
	output, err := cmd.Output()
	require.NoError(t, err)
	return output
}

// links returns all that each of our packages imports, directly or not. Ours go by their directories.
func links(t *testing.T) map[string][]string {
	all := map[string][]string{}
	for line := range strings.Lines(string(goCommand(t, "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./..."))) {
		paths := strings.Fields(strings.ReplaceAll(line, module, ""))
		all[paths[0]] = paths[1:]
	}
	return all
}

func within(path string, roots []string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return strings.HasPrefix(path+"/", root+"/") })
}

func TestArrowsPointOneWay(t *testing.T) {
	all := links(t)
	require.Contains(t, all["txm"], "xa", "the names here are not the module's")
	for _, path := range all["xa"] {
		assert.NotContains(t, all, path, "xa is the contract, and imports no other package of ours")
	}
	for _, rule := range rules {
		for name, linked := range all {
			if !within(name, rule.of) || name == rule.except {
				continue
			}
			if i := slices.IndexFunc(linked, func(path string) bool { return within(path, rule.neverLink) }); i >= 0 {
				t.Errorf("%s links %s, but %s", name, linked[i], rule.reason)
			}
		}
	}
}

// Whoever requires the module inherits its requirements. ORMs, the caches that we measure against and the
// browser's driver belong in the modules of examples, bench and integration/browser.
func TestRootModuleRequiresLittle(t *testing.T) {
	allowed := []string{
		"github.com/cockroachdb/pebble", "github.com/fxamacker/cbor", "github.com/puzpuzpuz/xsync", "github.com/spf13/cobra",
		"github.com/jackc/pgx", "github.com/go-sql-driver/mysql", "go.opentelemetry.io/otel", "golang.org/x",
		"github.com/stretchr/testify", "go.uber.org/goleak", "pgregory.net/rapid", "github.com/anishathalye/porcupine",
	}
	var file struct {
		Require []struct {
			Path     string
			Indirect bool
		}
		Replace, Exclude, Tool []json.RawMessage
	}
	require.NoError(t, json.Unmarshal(goCommand(t, "mod", "edit", "-json"), &file))
	assert.Empty(t, slices.Concat(file.Replace, file.Exclude), "go install refuses a module with a replace or exclude line")
	assert.Empty(t, file.Tool, "a tool's requirements would become every user's")
	require.NotEmpty(t, file.Require)
	for _, required := range file.Require {
		assert.True(t, required.Indirect || within(required.Path, allowed), "%s belongs in another module, or in the list above", required.Path)
	}
}
