package space

import (
	"errors"
	"fmt"

	"github.com/xacache/xacache/internal/tuple"
)

// These errors are matched with [errors.Is].
var (
	// ErrClosed reports a call on a space that is closed.
	ErrClosed = tuple.ErrClosed

	// ErrFull reports a write or a registration that would exceed a limit. Nothing was written.
	ErrFull = tuple.ErrFull

	// ErrLeaseEnded reports a lease that has expired or been cancelled, or whose entry has been taken.
	ErrLeaseEnded = tuple.ErrLeaseEnded

	// ErrNoMatch reports that a call with [Template.NoWait] would have had to wait.
	ErrNoMatch = errors.New("no entry matches")
)

// UnusableError reports an entry that matched, but does not decode: its type has changed or is not registered,
// or its bytes are damaged.
//
// A take removes such an entry like any other. If it stays, because it was only read or the take was rolled
// back, later calls of that kind pass over it until the next restart. [Contents] still shows it, and
// [Space.Cancel] removes it.
type UnusableError struct {
	Type  string // the name that it was stored under
	Data  []byte // the entry in CBOR
	Lease Lease
	Err   error
}

func (e *UnusableError) Error() string {
	return fmt.Sprintf("entry %d of type %q is unusable: %v; register the type that wrote it, or cancel its lease", e.Lease.ID, e.Type, e.Err)
}

// Unwrap returns the cause.
func (e *UnusableError) Unwrap() error { return e.Err }
