package space

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/internal/tuplestore"
	"github.com/xacache/xacache/internal/tupletype"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

// Config configures a space. The zero value works. For a shared space, see NewSpace in package cluster.
type Config struct {
	// Name names the space as a resource and in its log, in at most 64 bytes. The default is "space".
	Name string

	// Log makes the space durable. Give the same log to the transaction manager, and list the space among
	// its resources. Without a log the entries end with the process.
	Log *wal.Log

	// MaxLease is the longest lease that is granted. The default is [Forever].
	MaxLease time.Duration

	// MaxEntries and MaxBytes bound the entries and their encoded size; a write past either fails with
	// [ErrFull]. Every entry is in memory, and none is ever evicted. The defaults are 4,000,000 and 1 GiB.
	MaxEntries int
	MaxBytes   int64

	// EventQueue is how many events may wait for one listener. Further ones are dropped, which leaves a gap
	// in [Event.Seq]. The default is 4,096.
	EventQueue int

	// LockWait bounds a wait for another transaction or for recovery. It does not bound a wait for an entry
	// to be written. The default is ten seconds.
	LockWait time.Duration

	// Logger hears of listeners that panic and of transactions in doubt. The default is slog.Default.
	Logger *slog.Logger
}

type port = participant.Port

// Space is a tuple space, and an [xa.Resource]. It is safe for concurrent use.
type Space struct {
	port
	store    tuple.Store
	maxLease time.Duration
	maxBytes int // no entry can be larger
	types    atomic.Pointer[tupletype.Registry]
}

// New returns a space. A durable one reads its entries at first use, once recovery has settled them.
func New(config Config) (*Space, error) {
	return newOn(config, func(setup tuple.Setup) (tuple.Store, *participant.Local, error) {
		store, err := tuplestore.New(setup, (*logstore.Store)(config.Log))
		if err != nil {
			return nil, nil, err
		}
		return store, store.Local, nil
	})
}

func init() {
	tuple.NewSpace = func(config any, open tuple.Opener) (xa.Resource, error) { return newOn(config.(Config), open) }
}

func newOn(config Config, open tuple.Opener) (*Space, error) {
	name := cmp.Or(config.Name, "space")
	if err := config.validate(); err != nil {
		return nil, fmt.Errorf("space %q: %w", name, err)
	}
	maxBytes := cmp.Or(config.MaxBytes, 1<<30)
	s := &Space{maxLease: cmp.Or(config.MaxLease, Forever), maxBytes: int(min(maxBytes, math.MaxInt))}
	s.types.Store(new(tupletype.Registry))
	store, local, err := open(tuple.Setup{
		Resource: s, Name: name, Logger: cmp.Or(config.Logger, slog.Default()),
		Limits: tuple.Limits{
			Entries:    cmp.Or(config.MaxEntries, 4_000_000),
			Bytes:      maxBytes,
			EventQueue: cmp.Or(config.EventQueue, 4096),
			LockWait:   cmp.Or(config.LockWait, 10*time.Second),
		},
	})
	if err != nil {
		return nil, fmt.Errorf("space %q: %w", name, err)
	}
	s.store, s.port = store, participant.LocalPort(local)
	return s, nil
}

func (c Config) validate() error {
	switch {
	case len(c.Name) > xa.MaxIDBytes:
		return fmt.Errorf("the name has %d bytes; use at most %d", len(c.Name), xa.MaxIDBytes)
	case c.MaxLease < 0 || c.MaxEntries < 0 || c.MaxBytes < 0 || c.EventQueue < 0 || c.LockWait < 0:
		return errors.New("a limit is negative; leave it zero for the default")
	}
	return nil
}

// Register lets the space hold entries of the struct type T, which are stored under name. The Go type can
// then be renamed, but a change to its fields makes the stored entries unusable: register the new shape under
// a new name, and keep the old one until its entries are gone.
//
// A call knows only the types that were registered when it began, so register them all first.
func Register[T any](s *Space, name string) error {
	shape, err := tupletype.ShapeOf[T]()
	for err == nil {
		types := s.types.Load()
		var next *tupletype.Registry
		if next, err = types.With(name, shape); err == nil && s.types.CompareAndSwap(types, next) {
			if next != types {
				s.store.Reconsider(name)
			}
			return nil
		}
	}
	return s.fail("register", err)
}

// Stats is the state of a space at one moment.
type Stats struct {
	// Entries counts the committed entries by the registered name of their type, locked ones included.
	Entries map[string]int
	// Bytes is the encoded size of all entries, as [Config.MaxBytes] counts it.
	Bytes int64
	// Locked counts the entries that an unfinished transaction has written, read or taken.
	Locked int
	// Unusable counts the entries that have been reported as an [UnusableError] and are still there.
	Unusable int
	// Waiters counts the calls that are waiting for an entry or a lock, and Wakeups how often a read or a
	// take has been woken so far.
	Waiters int
	Wakeups int64
	// Registrations counts the live registrations, and DroppedEvents the events that they have missed.
	Registrations int
	DroppedEvents int64
	// Recovering says that an earlier run's transactions may still change the entries, which may not have
	// been counted yet.
	Recovering bool
	// InDoubt has the ids of the transactions that ended with an unknown outcome, and still lock entries.
	InDoubt []string
}

// Stats returns the space's statistics. It waits neither for locks nor for recovery.
func (s *Space) Stats(ctx context.Context) (Stats, error) {
	stats, err := s.store.Stats(ctx)
	return Stats(stats), s.fail("stats", err)
}

// Resolve tells a volatile space how the transaction with an id from [Stats.InDoubt] ended. Such a space has no
// log to learn that from, and a guess would lose a job or do it twice, so until then it keeps the entries locked.
func (s *Space) Resolve(id string, committed bool) error {
	return s.fail("resolve", s.store.Resolve(id, committed))
}

// Close ends the waiting calls with [ErrClosed], and stops the events. It cancels the context of a listener that
// is running, and does not wait for it. Close the transaction manager first and the log last. Close may be
// called more than once.
func (s *Space) Close() error { return s.fail("close", s.store.Close()) }

// fail returns nil for nil.
func (s *Space) fail(operation string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("space %q: %s: %w", s.Name(), operation, err)
}
