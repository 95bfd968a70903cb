// Command apicheck compares the public packages of the module in a directory with their baseline, and fails
// if apidiff finds a change that could break a user's build.
//
//	apicheck [-write] DIR
//
// The baseline, in DIR/api, is Go source. Unlike the compiler's export data it can be reviewed, and every
// later toolchain reads it.
package main

import (
	"errors"
	"flag"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
)

const (
	baselineDir    = "api"
	baselineSuffix = ".txt"
)

func main() {
	log.SetFlags(0)
	write := flag.Bool("write", false, "rewrite the baseline")
	flag.Parse()
	m, err := load(flag.Arg(0))
	if err == nil && *write {
		err = m.writeBaseline()
	} else if err == nil {
		err = m.check(os.Stdout)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// module is a Go module as the present toolchain has compiled it.
type module struct {
	dir, path string
	public    []string // the packages' paths from dir
	files     *token.FileSet
	importer  types.Importer
}

func load(dir string) (*module, error) {
	list := exec.Command("go", "list", "-export", "-deps", "-f",
		"{{.ImportPath}}\t{{.Export}}\t{{if not .DepOnly}}{{.Module.Path}}{{end}}\t{{.Name}}", "./...")
	list.Dir, list.Stderr = dir, os.Stderr
	output, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w", err)
	}
	m := &module{dir: dir, files: token.NewFileSet()}
	exports := map[string]string{}
	for line := range strings.Lines(string(output)) {
		fields := strings.Split(strings.TrimSpace(line), "\t")
		path, export, modulePath, name := fields[0], fields[1], fields[2], fields[3]
		exports[path] = export
		if modulePath != "" && name != "main" && export != "" && !slices.ContainsFunc(strings.Split(path, "/"), isPrivate) {
			m.path, m.public = modulePath, append(m.public, strings.TrimPrefix(path, modulePath+"/"))
		}
	}
	m.importer = importer.ForCompiler(m.files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	return m, nil
}

func isPrivate(directory string) bool { return directory == "internal" || directory == "integration" }

func (m *module) writeBaseline() error {
	root := filepath.Join(m.dir, baselineDir)
	if err := os.RemoveAll(root); err != nil {
		return err
	}
	for _, name := range m.public {
		pkg, err := m.importer.Import(m.path + "/" + name)
		if err != nil {
			return err
		}
		file := filepath.Join(root, name+baselineSuffix)
		if err := errors.Join(os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, declare(pkg), 0o644)); err != nil {
			return err
		}
	}
	return m.check(io.Discard)
}

// check reports each change to out, and fails if any is incompatible.
func (m *module) check(out io.Writer) error {
	root := filepath.Join(m.dir, baselineDir)
	var broken []string
	err := fs.WalkDir(os.DirFS(root), ".", func(file string, _ fs.DirEntry, err error) error {
		name, isBaseline := strings.CutSuffix(file, baselineSuffix)
		if err != nil || !isBaseline {
			return err
		}
		changes, err := m.changes(name, filepath.Join(root, file))
		for _, change := range changes {
			if change.Compatible {
				fmt.Fprintf(out, "not yet in the baseline: %s: %s\n", name, change.Message)
			} else {
				broken = append(broken, name+": "+change.Message)
			}
		}
		return err
	})
	if len(broken) > 0 {
		err = errors.Join(fmt.Errorf("these changes would break users' programs:\n\t%s", strings.Join(broken, "\n\t")), err)
	}
	return err
}

func (m *module) changes(name, baseline string) ([]apidiff.Change, error) {
	if !slices.Contains(m.public, name) {
		return []apidiff.Change{{Message: "removed"}}, nil
	}
	current, err := m.importer.Import(m.path + "/" + name)
	if err != nil {
		return nil, err
	}
	file, err := parser.ParseFile(m.files, baseline, nil, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: m.importer, IgnoreFuncBodies: true}
	old, err := config.Check(current.Path(), m.files, []*ast.File{file}, nil)
	if err != nil {
		return []apidiff.Change{{Message: "the baseline no longer compiles: " + err.Error()}}, nil
	}
	return apidiff.Changes(old, current).Changes, nil
}
