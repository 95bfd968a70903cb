// Package tuple is the contract between package space, which knows Go types, and a store, which knows bytes.
//
// Matching is reduced to sets: an entry has terms, and matches a pattern if it has all the pattern's.
package tuple

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// The errors that package space exports.
var (
	ErrClosed     = errors.New("the space is closed")
	ErrFull       = errors.New("the space is full")
	ErrLeaseEnded = errors.New("the lease has ended")
)

// Term is the digest of one fact, such as an entry's type or the value of one of its fields.
type Term [16]byte

// Pattern is the terms that an entry must have. An empty pattern matches every entry.
type Pattern []Term

// Lease names an entry or a registration. No id is used twice, and an older entry has a smaller one.
type Lease struct {
	ID      uint64
	Expires int64 // Unix nanoseconds, or zero for never
}

// Entry is a stored entry. Nobody changes its slices.
type Entry struct {
	Lease
	Type      string
	Data      []byte
	Terms     []Term // without repeats; a store need not give them back
	Rollbacks int
}

// Query is a read or a take of the oldest entries that match any of the patterns.
type Query struct {
	Patterns []Pattern
	Limit    int // at least 1
	Take     bool
	// IfExists returns nothing once no match is left, not even a locked one, and then locks that absence.
	IfExists bool
	// NoWait returns nothing where the query would wait.
	NoWait bool
}

// Trigger says which changes to an entry are events.
type Trigger uint8

// The triggers. Each includes those before it.
const (
	Written   Trigger = iota
	Visible           // it can be read again
	Available         // it can be taken again
)

// Interest is a registration without its listener.
type Interest struct {
	Lease
	Name     string // unless empty, it is kept as long as an entry would be
	Patterns []Pattern
	Trigger  Trigger
	Handback string
}

// Event is one change to an entry.
type Event struct {
	Registration uint64
	Seq          uint64
	Handback     string
	Entry        Entry
}

// Listener handles one registration's events, one at a time.
type Listener func(context.Context, Event)

// Stats is space.Stats, which describes the fields.
type Stats struct {
	Entries       map[string]int
	Bytes         int64
	Locked        int
	Unusable      int
	Waiters       int
	Wakeups       int64
	Registrations int
	DroppedEvents int64
	Recovering    bool
	InDoubt       []string
}

// Store holds a space's entries, by the rules that package space documents. A method works in the
// transaction that its context carries, or else in one of its own.
type Store interface {
	xa.Resource
	xa.Volatile

	// Write stores all the entries or none, and sets their ids. A lease comes to a store by this process's clock,
	// and is given back by the store's.
	Write(ctx context.Context, entries []Entry) error
	// Find returns no entries with an error.
	Find(ctx context.Context, query Query) ([]Entry, error)
	// Contents reads each match once, without waiting for locks. An error ends it.
	Contents(ctx context.Context, patterns []Pattern) iter.Seq2[Entry, error]

	// SetAside hides an entry that does not decode from Find: from reads, or with fromTakes from both.
	SetAside(id uint64, fromTakes bool)
	// Reconsider undoes SetAside for the entries of a type.
	Reconsider(typeName string)

	// Renew moves the end of a lease at once, whatever becomes of the transaction.
	Renew(ctx context.Context, lease Lease) (Lease, error)
	// Cancel takes the entry with that id, or ends the registration.
	Cancel(ctx context.Context, id uint64) error

	// Register returns the interest with its id.
	Register(ctx context.Context, interest Interest, listener Listener) (Interest, error)
	// Reattach gives the registration with that name a new listener.
	Reattach(ctx context.Context, name string, listener Listener) (Interest, error)

	// Resolve ends a transaction of Stats.InDoubt whose outcome the store has no way to learn.
	Resolve(transaction string, committed bool) error
	Stats(ctx context.Context) (Stats, error)
	Close() error
}

// Limits bound a store. All are positive.
type Limits struct {
	Entries    int
	Bytes      int64
	EventQueue int
	LockWait   time.Duration
}

// Setup is what a space tells its store.
type Setup struct {
	Resource xa.Resource // the exported value
	Name     string
	Limits   Limits
	Logger   *slog.Logger
}

// Opener returns a store, and its ties to transaction managers.
type Opener func(Setup) (Store, *participant.Local, error)

// NewSpace takes a space.Config, and returns a *space.Space on another package's store. Package space sets it.
var NewSpace func(config any, open Opener) (xa.Resource, error)

// Ended is ctx.Err with its cause.
func Ended(ctx context.Context) error {
	err := ctx.Err()
	if err == nil {
		return nil
	}
	if cause := context.Cause(ctx); cause != err { //nolint:errorlint // Without a cause it is that very value.
		return fmt.Errorf("%w: %w", err, cause)
	}
	return err
}

// The errors that every store has.
var (
	ErrNoLease   = fmt.Errorf("%w: it expired or was cancelled, or its entry was taken", ErrLeaseEnded)
	ErrDeadlock  = fmt.Errorf("%w: transactions are waiting for each other in a circle; run this one again", xa.ErrConflict)
	ErrPatience  = fmt.Errorf("%w: a lock was not released within Config.LockWait; run this transaction again", xa.ErrConflict)
	ErrNamedInTx = errors.New("a registration ends with its transaction, so it cannot have a name; register outside the transaction")
)

// NameTaken returns the error for a second registration with one name.
func NameTaken(name string) error {
	return fmt.Errorf("there is a registration named %q already; call Reattach, or cancel its lease", name)
}

// NameUnknown returns the error for a name that no registration has.
func NameUnknown(name string) error {
	return fmt.Errorf("%w: there is no registration named %q; make one", ErrLeaseEnded, name)
}

// Check returns an error unless a space may hold that much.
func (l Limits) Check(entries int, bytes int64) error {
	switch {
	case entries > l.Entries:
		return fmt.Errorf("%w: it may hold %d entries; take some, or raise Config.MaxEntries", ErrFull, l.Entries)
	case bytes > l.Bytes:
		return fmt.Errorf("%w: it may hold %d bytes; take some entries, or raise Config.MaxBytes", ErrFull, l.Bytes)
	}
	return nil
}
