// Package doccheck keeps the Markdown documentation true. Its test applies the
// rules under "Code in docs" in CONTRIBUTING.md to the repository.
package doccheck

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// runTimeout bounds a program's run, but not its build.
const runTimeout = time.Minute

// repository is a Go module with documentation.
type repository struct {
	root     string
	pages    []string   // paths from root
	examples [][]string // the lines of each file that an excerpt may come from
}

func openRepository(root string) (*repository, error) {
	r := &repository{root: root}
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			if name != "." && (entry.Name() == "testdata" || strings.ContainsAny(entry.Name()[:1], "._")) {
				return fs.SkipDir // the go command compiles nothing there
			}
		case isPage(name):
			r.pages = append(r.pages, name)
		case isExample(name):
			lines, err := readLines(filepath.Join(root, name))
			r.examples = append(r.examples, lines)
			return err
		}
		return nil
	})
	return r, err
}

func isPage(name string) bool {
	return path.Ext(name) == ".md" && (path.Dir(name) == "." || strings.HasPrefix(name, "docs/"))
}

func isExample(name string) bool {
	base := path.Base(name)
	return strings.HasPrefix(base, "example") && strings.HasSuffix(base, "_test.go") ||
		strings.HasPrefix(name, "examples/") && path.Ext(name) == ".go"
}

// isProgram reports whether b opens, after any comments, with package main.
func (b block) isProgram() bool {
	for _, line := range b.lines {
		if line != "" && !strings.HasPrefix(line, "//") {
			return line == "package main" || strings.HasPrefix(line, "package main ")
		}
	}
	return false
}

// checkExcerpt requires b to be a run of whole lines in an example.
func (r *repository) checkExcerpt(b block) error {
	for _, source := range r.examples {
		for start := range len(source) - len(b.lines) + 1 {
			if slices.Equal(dedent(source[start:start+len(b.lines)]), b.lines) {
				return nil
			}
		}
	}
	return errors.New(`this Go block is in no example*_test.go file, and in no file under examples/: ` +
		`copy it from one, tabs included, or make it a whole program (see "Code in docs" in CONTRIBUTING.md)`)
}

// checkProgram builds b and runs it, in the empty directory dir.
func (r *repository) checkProgram(ctx context.Context, b block, dir, databaseURL string) error {
	source, binary, workDir := filepath.Join(dir, "main.go"), filepath.Join(dir, "main.exe"), filepath.Join(dir, "work")
	if err := errors.Join(os.WriteFile(source, []byte(strings.Join(b.lines, "\n")), 0o600), os.Mkdir(workDir, 0o700)); err != nil {
		return err
	}

	// A file outside the module gets its dependencies but, like a user's
	// program, none of its internal packages.
	build := exec.CommandContext(ctx, "go", "build", "-o", binary, source)
	build.Dir = r.root
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("the program does not build: %w\n%s", err, output)
	}

	ctx, cancel := context.WithTimeout(ctx, runTimeout)
	defer cancel()
	run := exec.CommandContext(ctx, binary)
	run.Dir = workDir
	run.Env = append(run.Environ(), "DATABASE_URL="+databaseURL)
	run.WaitDelay = time.Second
	if output, err := run.CombinedOutput(); err != nil {
		return fmt.Errorf("the program failed: %w\n%s", errors.Join(err, ctx.Err()), output)
	}
	return nil
}

// checkLink requires a relative link on the named page to lead to a file in the
// repository, and to a heading if it names one. It follows no other link.
func (r *repository) checkLink(pageName string, l link) error {
	u, err := url.Parse(l.target)
	if err != nil {
		return err
	}
	if u.Scheme != "" || u.Host != "" {
		return nil
	}
	name := pageName
	if strings.HasPrefix(u.Path, "/") {
		name = path.Join(".", u.Path)
	} else if u.Path != "" {
		name = path.Join(path.Dir(pageName), u.Path)
	}
	if _, err := fs.Stat(os.DirFS(r.root), name); err != nil {
		return fmt.Errorf("the link to %s leads to no file in the repository", l.target)
	}
	if u.Fragment == "" || path.Ext(name) != ".md" {
		return nil
	}
	target, err := readPage(filepath.Join(r.root, name))
	if err != nil {
		return err
	}
	if !target.anchors[u.Fragment] {
		return fmt.Errorf("the link to %s leads to no heading in %s", l.target, name)
	}
	return nil
}
