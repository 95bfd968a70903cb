//go:build unix

package throwaway

import (
	"errors"
	"os"
	"os/user"
	"strconv"
	"syscall"
)

// quitSignal is PostgreSQL's immediate shutdown, and ends PgBouncer and MariaDB too.
const quitSignal = syscall.SIGQUIT

// serverAccount returns the account to run servers under, or nil for the current one.
func serverAccount() (*account, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseInt(u.Uid, 10, 64)
		gid, gidErr := strconv.ParseInt(u.Gid, 10, 64)
		if uidErr == nil && gidErr == nil {
			return &account{uid: uint32(uid), gid: uint32(gid)}, nil
		}
	}
	return nil, errors.New(`throwaway: a server cannot run as root: add a user "postgres" or "nobody", or run as another user`)
}

func processAttributes(owner *account) *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{}
	if owner != nil {
		attr.Credential = &syscall.Credential{Uid: owner.uid, Gid: owner.gid}
	}
	dieWithParent(attr)
	return attr
}
