package disk

import (
	"errors"
	"syscall"
)

const errSharingViolation syscall.Errno = 32

// Pebble opens its lock file for exclusive use here, so the directory needs no lock.
func lockDescriptor(uintptr) error { return nil }
func unlockDescriptor(uintptr)     {}

func heldElsewhere(err error) bool {
	return errors.Is(err, errSharingViolation) || errors.Is(err, syscall.EAGAIN)
}
