//go:build unix

package disk

import (
	"errors"
	"syscall"
)

func lockDescriptor(fd uintptr) error {
	return syscall.Flock(int(fd), syscall.LOCK_EX|syscall.LOCK_NB)
}

// unlockDescriptor does not leave it to close, because a child being forked shares the descriptor.
func unlockDescriptor(fd uintptr) { _ = syscall.Flock(int(fd), syscall.LOCK_UN) }

func heldElsewhere(err error) bool {
	return errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES)
}
