package throwaway

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Home is a private temporary directory, and the account that owns it and runs
// programs in it.
type Home struct {
	Dir   string
	owner *account // nil for the current user
}

// account is an unprivileged user: PostgreSQL and PgBouncer refuse to run as root.
type account struct{ uid, gid uint32 }

func NewHome(prefix string) (*Home, error) {
	owner, err := serverAccount()
	if err != nil {
		return nil, err
	}
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return nil, fmt.Errorf("throwaway: %w", err)
	}
	if owner != nil && !anyoneCanEnter(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return nil, fmt.Errorf("throwaway: %w", err)
	}
	h := &Home{Dir: dir, owner: owner}
	if err := h.own(dir); err != nil {
		return nil, errors.Join(err, h.Remove())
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

func (h *Home) Path(name string) string { return filepath.Join(h.Dir, name) }

func (h *Home) Remove() error { return os.RemoveAll(h.Dir) }

func (h *Home) WriteFile(name, content string) (path string, err error) {
	path = h.Path(name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		return "", fmt.Errorf("throwaway: %w", err)
	}
	return path, h.own(path)
}

func (h *Home) CopyDir(dst, src string) error {
	// PostgreSQL refuses a data directory that others can read.
	if err := os.Mkdir(dst, 0o700); err != nil {
		return fmt.Errorf("throwaway: %w", err)
	}
	if err := os.CopyFS(dst, os.DirFS(src)); err != nil {
		return fmt.Errorf("throwaway: %w", err)
	}
	return h.own(dst)
}

// own gives root, and everything below it, to the home's owner.
func (h *Home) own(root string) error {
	if h.owner == nil {
		return nil
	}
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			err = os.Lchown(path, int(h.owner.uid), int(h.owner.gid))
		}
		if err != nil {
			return fmt.Errorf("throwaway: %w", err)
		}
		return nil
	})
}

func (h *Home) openLog() (*os.File, error) {
	return os.OpenFile(h.Path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

func (h *Home) Log() string {
	log, err := os.ReadFile(h.Path("log"))
	if err != nil {
		return "no log: " + err.Error()
	}
	return string(log)
}
