package pgserver

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// home is a private temporary directory, and the account that owns it and runs
// programs in it.
type home struct {
	dir   string
	owner *account // nil for the current user
}

// account is an unprivileged user: PostgreSQL and PgBouncer refuse to run as root.
type account struct{ uid, gid uint32 }

func newHome(prefix string) (*home, error) {
	owner, err := serverAccount()
	if err != nil {
		return nil, err
	}
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return nil, fmt.Errorf("pgserver: %w", err)
	}
	if owner != nil && !anyoneCanEnter(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return nil, fmt.Errorf("pgserver: %w", err)
	}
	h := &home{dir: dir, owner: owner}
	if err := h.own(dir); err != nil {
		return nil, errors.Join(err, h.remove())
	}
	return h, nil
}

func anyoneCanEnter(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&0o001 == 0 {
		return false
	}
	parent := filepath.Dir(dir)
	return parent == dir || anyoneCanEnter(parent)
}

func (h *home) path(name string) string { return filepath.Join(h.dir, name) }

func (h *home) remove() error { return os.RemoveAll(h.dir) }

func (h *home) writeFile(name, content string) (path string, err error) {
	path = h.path(name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		return "", fmt.Errorf("pgserver: %w", err)
	}
	return path, h.own(path)
}

func (h *home) copyDir(dst, src string) error {
	// PostgreSQL refuses a data directory that others can read.
	if err := os.Mkdir(dst, 0o700); err != nil {
		return fmt.Errorf("pgserver: %w", err)
	}
	if err := os.CopyFS(dst, os.DirFS(src)); err != nil {
		return fmt.Errorf("pgserver: %w", err)
	}
	return h.own(dst)
}

// own gives root, and everything below it, to the home's owner.
func (h *home) own(root string) error {
	if h.owner == nil {
		return nil
	}
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			err = os.Lchown(path, int(h.owner.uid), int(h.owner.gid))
		}
		if err != nil {
			return fmt.Errorf("pgserver: %w", err)
		}
		return nil
	})
}

func (h *home) openLog() (*os.File, error) {
	return os.OpenFile(h.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

func (h *home) readLog() string {
	log, err := os.ReadFile(h.path("log"))
	if err != nil {
		return "no log: " + err.Error()
	}
	return string(log)
}
