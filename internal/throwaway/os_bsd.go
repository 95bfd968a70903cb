//go:build unix && !linux

package throwaway

import "syscall"

// dieWithParent does nothing: macOS and most BSDs have no parent-death signal.
func dieWithParent(*syscall.SysProcAttr) {}
