package cache

import (
	"errors"

	"github.com/xacache/xacache/internal/mvcc"
)

// These errors are matched with [errors.Is].
var (
	// ErrNotFound is what a loader returns for a key that has no value. Get reports it as a miss.
	ErrNotFound = errors.New("cache: not found")

	// ErrClosed reports a call on a closed manager or a destroyed cache.
	ErrClosed = mvcc.ErrClosed

	// ErrLimit reports a key, value, tag or transaction that is too large, or a loader with too many abandoned
	// calls. The call has changed nothing.
	ErrLimit = mvcc.ErrLimit

	// ErrInvalid reports a nil key or value, a key that holds a NaN, or a value that cannot be copied.
	ErrInvalid = errors.New("invalid key or value")

	// ErrLoaderPanicked reports a loader's panic, with its value and stack, to all who waited for the load.
	ErrLoaderPanicked = mvcc.ErrPanic

	// ErrExists is returned by [Create] for a name that is in use.
	ErrExists = errors.New("already exists")

	// ErrNoCache is returned by [Lookup] and [Manager.Destroy] for a name that no cache has.
	ErrNoCache = errors.New("does not exist")
)
