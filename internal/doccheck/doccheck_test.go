package doccheck

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestDocumentation(t *testing.T) {
	for _, problem := range check(t, "../..", pgtest.Database) {
		t.Error(problem)
	}
}

// check returns what is wrong with the documentation under root, each as "file:line: problem".
func check(t *testing.T, root string, newDatabase func(testing.TB) string) (problems []string) {
	t.Helper()
	repo, err := openRepository(root)
	require.NoError(t, err)
	require.NotEmpty(t, repo.pages)
	for _, name := range repo.pages {
		report := func(line int, err error) {
			if err != nil {
				problems = append(problems, fmt.Sprintf("%s:%d: %v", name, line, err))
			}
		}
		page, err := readPage(filepath.Join(root, name))
		require.NoError(t, err)
		for _, l := range page.links {
			report(l.line, repo.checkLink(name, l))
		}
		for _, b := range page.goBlocks {
			if !b.isProgram() {
				report(b.line, repo.checkExcerpt(b))
				continue
			}
			// In a subtest, a missing server skips this program and nothing else.
			t.Run(fmt.Sprintf("run %s:%d", name, b.line), func(t *testing.T) {
				report(b.line, repo.checkProgram(t.Context(), b, t.TempDir(), newDatabase(t)))
			})
		}
	}
	return problems
}

func goBlock(code string) string { return "```go\n" + code + "\n```\n" }

func TestChecker(t *testing.T) {
	const example = "package m\n\nfunc Example() {\n\tif ok {\n\t\tcommit()\n\n\t}\n}\n"
	const checksItsSetting = `// A comment may come first.
package main

import "os"

func main() {
	if files, _ := os.ReadDir("."); len(files) > 0 || os.Getenv("DATABASE_URL") != "fresh" {
		os.Exit(1)
	}
}`
	tests := []struct{ name, page, problem string }{
		{"excerpt", goBlock("if ok {\n\tcommit()\n\n}"), ""},
		{"excerpt in a list", "- item\n\n  ```go\n  if ok {\n  \tcommit()\n  ```\n", ""},
		{"excerpt from examples/", goBlock("serve()"), ""},
		{"changed excerpt", "text\n" + goBlock("if ok {\n\trollback()\n\n}"), "docs/page.md:2: this Go block is in no example"},
		{"excerpt with a line left out", goBlock("if ok {\n}"), "in no example"},
		{"part of a line", goBlock("if ok"), "in no example"},
		{"excerpt from another kind of file", goBlock("elsewhere()"), "in no example"},
		{"other fence", "~~~golang\nunknown()\n~~~\n", "in no example"},
		{"other languages", "````md\n" + goBlock("unknown()") + "[a](gone.md)\n````\n", ""},

		{"program", goBlock(checksItsSetting), ""},
		{"program that does not build", goBlock("package main\nfunc main() { unknown() }"), "undefined: unknown"},
		{"program that fails", goBlock("package main\nfunc main() { panic(`overdrawn`) }"), "panic: overdrawn"},
		{"program that imports the module", goBlock("package main\nimport _ `m`\nfunc main() {}"), ""},
		{"program that users cannot build", goBlock("package main\nimport _ `m/internal`\nfunc main() {}"), "internal package"},

		{"links", "# Top\n[a](../README.md#the-go-api-v2) [b](#top) [c](/examples) [d](https://example.com/x) `e[f](g)`", ""},
		{"link to a repeated heading", "# Top\n# Top\n[a](#top-1)", ""},
		{"missing file", "\n[a](README.md)", "docs/page.md:2: the link to README.md leads to no file"},
		{"missing image", `<img src="gone.png">`, "leads to no file"},
		{"missing reference", "[a]: gone.md", "leads to no file"},
		{"missing heading", "[a](../README.md#gone)", "leads to no heading"},
		{"link out of the repository", "[a](../..)", "leads to no file"},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			root := t.TempDir()
			require.NoError(t, os.CopyFS(root, fstest.MapFS{
				"go.mod":               {Data: []byte("module m\ngo 1.26\n")},
				"m.go":                 {Data: []byte("package m\n")},
				"internal/internal.go": {Data: []byte("package internal\n")},
				"example_test.go":      {Data: []byte(example)},
				"other_test.go":        {Data: []byte("package m\nelsewhere()\n")},
				"examples/web/main.go": {Data: []byte("package main\n\tserve()\n")},
				"README.md":            {Data: []byte("## The `Go` API, v2\n")},
				"docs/page.md":         {Data: []byte(test.page)},
			}))
			problems := strings.Join(check(t, root, func(testing.TB) string { return "fresh" }), "\n")
			if test.problem == "" {
				assert.Empty(t, problems)
			} else {
				assert.Contains(t, problems, test.problem)
			}
		})
	}
}

func TestUnclosedBlockIsAnError(t *testing.T) {
	path := filepath.Join(t.TempDir(), "page.md")
	require.NoError(t, os.WriteFile(path, []byte("text\n```go\ncommit()\n"), 0o600))
	_, err := readPage(path)
	assert.ErrorContains(t, err, "page.md:2: the code block is never closed")
}
