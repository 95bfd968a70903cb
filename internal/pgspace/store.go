// Package pgspace keeps a tuple space in PostgreSQL, for any number of processes.
//
// Its statements run in the database's own branch of a transaction, so the server alone commits and undoes them.
// A take is a DELETE and a read lock is a row lock, both with SKIP LOCKED. What has no row to lock has a [mark].
//
//  1. No statement waits for another transaction. All waiting is done here, between attempts.
//  2. A transaction's local branch writes nothing. It remembers what the transaction holds, to find deadlocks in
//     this process, to wake waiters and to count rollbacks.
//  3. One mutex covers all that is in memory. It is never held across a statement.
package pgspace

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"golang.org/x/sync/semaphore"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// Store is a tuple.Store.
type Store struct {
	*participant.Local
	db         xa.Resource
	rules      *pgrules.Resource
	limits     tuple.Limits
	logger     *slog.Logger
	names      *strings.Replacer
	sequence   string     // the ids' sequence, as SQL text
	amendments string     // and the table of amendments
	salt       tuple.Term // keeps the terms of different spaces apart
	markSeed   uint64     // and the marks of different schemas
	grants     string
	ownConns   *semaphore.Weighted
	types      typeNames
	floors     floors
	sweeper    sweeper
	// housekeeping is taken before ownConns.
	housekeeping *semaphore.Weighted

	// life ends with Close.
	life       context.Context
	end        context.CancelFunc
	background sync.WaitGroup
	kicked     chan struct{} // has the poller look now
	recount    chan struct{} // asks for a count of all the entries
	dropped    atomic.Int64

	polling, sweeping, advancing, recounting task

	mu            sync.Mutex
	holders       map[*branch]struct{} // the branches that have done something
	waiters       []*waiter            // oldest first
	wakeups       int64
	unusable      map[uint64]bool // true if takes pass over it too
	registrations map[uint64]*registration
	usage         usage
}

var _ tuple.Store = (*Store)(nil)

// Open returns a store in db, which is a *postgres.DB, and creates the tables if they are missing.
func Open(ctx context.Context, db xa.Resource, setup tuple.Setup) (*Store, error) {
	s, err := open(ctx, db, setup)
	if err != nil {
		return nil, err
	}
	s.background.Go(s.poll)
	s.background.Go(s.tend)
	s.background.Go(s.maintain)
	return s, nil
}

// open returns a store that does no periodic work.
func open(ctx context.Context, db xa.Resource, setup tuple.Setup) (*Store, error) {
	switch {
	case !utf8.ValidString(setup.Name) || strings.ContainsRune(setup.Name, 0):
		return nil, errors.New("PostgreSQL cannot store that name; use UTF-8 text without NUL")
	case setup.Name == db.Name():
		return nil, errors.New("its database has the same name; give each a Name of its own")
	}
	_, database := participant.Of(db)
	rules := database.(*pgrules.Resource)
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	schema, err := rules.SchemaName(ctx)
	if err == nil {
		err = rules.Host(ctx, guestIn(schema))
	}
	if err != nil {
		return nil, err
	}
	spelling, err := rules.SchemaSpelling(ctx)
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256([]byte(setup.Name))
	place := sha256.Sum256([]byte(schema + "\x00" + setup.Name))
	s := &Store{
		db: db, rules: rules, limits: setup.Limits, logger: setup.Logger.With("space", setup.Name),
		names: namesIn(spelling, setup.Name), grants: grantsIn(schema), recount: make(chan struct{}, 1), housekeeping: semaphore.NewWeighted(1),
		sequence: relationIn(spelling, "ids"), amendments: relationIn(spelling, "amendments"),
		salt: tuple.Term(digest[:]), markSeed: binary.BigEndian.Uint64(place[:]),
		ownConns: semaphore.NewWeighted(maxOwnConns), kicked: make(chan struct{}, 1),
		holders: map[*branch]struct{}{}, unusable: map[uint64]bool{}, registrations: map[uint64]*registration{},
		usage: usage{spans: []span{{last: math.MaxInt64}}},
	}
	if !isPlain(setup.Name) {
		spellings, err := s.agreeOnName(ctx, setup.Name)
		if err != nil {
			return nil, err
		}
		s.names = namesIn(spelling, spellings[0])
	}
	s.life, s.end = context.WithCancel(context.Background())
	s.watch(&s.polling, fmt.Sprintf("polling the shared space %q", setup.Name))
	s.watch(&s.sweeping, fmt.Sprintf("sweeping the shared space %q", setup.Name))
	s.watch(&s.advancing, fmt.Sprintf("finding the oldest entries of the shared space %q", setup.Name))
	s.watch(&s.recounting, fmt.Sprintf("counting the entries of the shared space %q", setup.Name))
	s.Local = participant.NewLocal(setup.Resource, setup.Name, nil, engine{s})
	s.background.Go(s.keepCount)
	return s, nil
}

// namesIn returns the replacer for [Store.sql], given the space's name as it is stored.
func namesIn(schema pgrules.Spelling, stored string) *strings.Replacer {
	verbatim := strings.NewReplacer("%", "%%").Replace
	return strings.NewReplacer("@", verbatim(schema.Identifier+"."+namePrefix), "$space", verbatim(pgrules.QuoteExact(stored)))
}

// relationIn returns an expression for the qualified name of one of our relations.
func relationIn(schema pgrules.Spelling, name string) string {
	return "(pg_catalog.quote_ident(" + schema.Literal + ") || '." + namePrefix + name + "')"
}

// Name is xa.Resource's.
func (s *Store) Name() string { return s.Local.Name }

// Volatile is xa.Volatile's. All that there is to recover is the database's.
func (s *Store) Volatile() bool { return true }

// Resolve is tuple.Store's.
func (s *Store) Resolve(string, bool) error {
	return errors.New("a shared space is never in doubt by itself; it follows its database's transaction")
}

// salted returns the terms as this space stores them.
func (s *Store) salted(terms []tuple.Term) []tuple.Term {
	terms = slices.Clone(terms)
	for i := range terms {
		subtle.XORBytes(terms[i][:], terms[i][:], s.salt[:])
	}
	return terms
}

func (s *Store) saltedPatterns(patterns []tuple.Pattern) []tuple.Pattern {
	patterns = slices.Clone(patterns)
	for i := range patterns {
		patterns[i] = s.salted(patterns[i])
	}
	return patterns
}

// matches reports whether the terms include all of some pattern.
func matches(terms []tuple.Term, patterns []tuple.Pattern) bool {
	return slices.ContainsFunc(patterns, func(pattern tuple.Pattern) bool {
		return !slices.ContainsFunc(pattern, func(term tuple.Term) bool { return !slices.Contains(terms, term) })
	})
}

// usable returns an error once the space, the context or its transaction has ended.
func (s *Store) usable(ctx context.Context) error {
	if tx := xa.FromContext(ctx); tx != nil && tx.Err() != nil {
		return tx.Err()
	}
	if s.life.Err() != nil {
		return tuple.ErrClosed
	}
	return tuple.Ended(ctx)
}

// join returns the branch of the context's transaction, or else a new one that the caller must finish.
func (s *Store) join(ctx context.Context) (*branch, error) {
	if err := s.usable(ctx); err != nil {
		return nil, err
	}
	tx := xa.FromContext(ctx)
	if tx == nil {
		b := newBranch(s, nil)
		b.solo = s.rules.Solo(s.life)
		b.session = b.solo
		return b, nil
	}
	local, err := s.Branch(ctx, tx)
	if err != nil {
		return nil, err
	}
	session, err := s.rules.Join(ctx, tx, s.db)
	if err != nil {
		return nil, err
	}
	b := local.(*branch)
	b.joined.Do(func() { b.session = session })
	return b, nil
}

// do runs work on the branch of the context's transaction. Without a transaction it uses a branch of its own, and
// commits whatever work has done there.
func (s *Store) do(ctx context.Context, work func(*branch) error) error {
	b, err := s.join(ctx)
	if err != nil {
		return err
	}
	if err = work(b); b.solo != nil {
		err = b.commitAlone(ctx, err)
	}
	if err = s.explain(err); errors.Is(err, context.Canceled) && ctx.Err() == nil && s.life.Err() != nil {
		return fmt.Errorf("%w: %w", tuple.ErrClosed, err)
	}
	if cause := context.Cause(ctx); cause != nil && errors.Is(err, ctx.Err()) && !errors.Is(err, cause) {
		return fmt.Errorf("%w: %w", err, cause)
	}
	return err
}

// Close is tuple.Store's.
func (s *Store) Close() error {
	s.end()
	s.background.Wait()
	s.mu.Lock()
	var ids []uint64
	var listeners []string
	for _, r := range s.registrations {
		if r.detach(); r.Name == "" {
			ids = append(ids, r.ID)
		} else {
			listeners = append(listeners, r.listenerSQL())
		}
	}
	clear(s.registrations)
	s.mu.Unlock()

	var statements string
	if listeners != nil {
		statements = s.sql("update @registrations set attached = false where space = $space and (id, listener) in (%s);",
			strings.Join(listeners, ","))
	}
	if ids != nil {
		statements += s.unregisterSQL(ids...)
	}
	if statements != "" {
		s.tidy("end registrations", statements)
	}
	for _, t := range []*task{&s.polling, &s.sweeping, &s.advancing, &s.recounting} {
		t.unwatch()
	}
	s.Local.Close()
	return nil
}
