package pgserver

import (
	"cmp"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/xacache/xacache/internal/throwaway"
)

// ErrNotInstalled is matched by the error of a start that found no server
// program. That error names the package to install.
var ErrNotInstalled = throwaway.ErrNotInstalled

// installDirs are searched after PATH, since packages often leave servers off it.
var installDirs = []string{
	"/usr/lib/postgresql/*/bin",                          // Debian, Ubuntu
	"/usr/pgsql-*/bin",                                   // Red Hat
	"/usr/libexec/postgresql*",                           // Alpine
	"/usr/lib/postgresql*/bin",                           // SUSE
	"/opt/homebrew/opt/postgresql*/bin",                  // Homebrew on Apple silicon
	"/usr/local/opt/postgresql*/bin",                     // Homebrew on Intel
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",     // Homebrew on Linux
	"/opt/local/lib/postgresql*/bin",                     // MacPorts
	"/Applications/Postgres.app/Contents/Versions/*/bin", // Postgres.app
	`C:\Program Files\PostgreSQL\*\bin`,                  // Windows
	"/usr/local/pgsql/bin",                               // built from source
	"/usr/sbin",                                          // PgBouncer on Debian
}

// findPostgres returns the directory of PostgreSQL's server programs.
func findPostgres() (string, error) {
	dir, found := findDir("initdb", "postgres", "pg_ctl")
	if !found {
		return "", fmt.Errorf("pgserver: PostgreSQL is %w: install the postgresql package, or put initdb on PATH", ErrNotInstalled)
	}
	return dir, nil
}

func findBouncer() (string, error) {
	dir, found := findDir("pgbouncer")
	if !found {
		return "", fmt.Errorf("pgserver: PgBouncer is %w: install the pgbouncer package, or put it on PATH", ErrNotInstalled)
	}
	return filepath.Join(dir, "pgbouncer"), nil
}

// findDir returns the first directory that holds all the programs. Homebrew's
// libpq, for one, has initdb but no server.
func findDir(programs ...string) (dir string, found bool) {
	for _, dir := range candidateDirs(programs[0]) {
		missing := func(program string) bool {
			_, err := exec.LookPath(filepath.Join(dir, program))
			return err != nil
		}
		if !slices.ContainsFunc(programs, missing) {
			return dir, true
		}
	}
	return "", false
}

func candidateDirs(program string) []string {
	var dirs []string
	if path, err := exec.LookPath(program); err == nil {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			dirs = append(dirs, filepath.Dir(target))
		}
	}
	for _, pattern := range installDirs {
		matches, _ := filepath.Glob(pattern) // fails only on a malformed pattern
		slices.SortFunc(matches, func(a, b string) int { return cmp.Compare(majorVersion(b), majorVersion(a)) })
		dirs = append(dirs, matches...)
	}
	return dirs
}

var versionInDir = regexp.MustCompile(`(\d+)[.\d]*\D*$`)

// majorVersion returns the last version in a directory's name, or zero.
func majorVersion(dir string) int {
	match := versionInDir.FindStringSubmatch(dir)
	if match == nil {
		return 0
	}
	version, _ := strconv.Atoi(match[1])
	return version
}
