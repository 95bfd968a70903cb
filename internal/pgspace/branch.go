package pgspace

import (
	"context"
	"slices"
	"sync"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

// session is the server's side of a branch.
type session interface {
	pgrules.Caller
	Ask(ctx context.Context, query string) ([][]string, error)
}

// branch is what this process knows of one transaction's work in the space.
type branch struct {
	store   *Store
	tx      xa.Transaction // nil for a call that is its own transaction
	solo    *pgrules.Solo  // set instead
	joined  sync.Once
	session session
	owner   lock.Owner

	// The rest is under the store's mutex.
	acts       []act
	savepoints []int // how many acts each has before it
	marks      map[mark]bool
	reserved   int               // the marks that calls in progress may add
	lastTaken  map[string]uint64 // by the SQL of the patterns; see [search.try]
	net        amount            // what it has written, less what it has taken
	writing    int               // the writes in progress
	contested  bool              // an absence lock may hold back one of its writes
	held       *lock.Lock        // made by a waiter, and released with any of its locks
	finished   bool
}

type actKind uint8

const (
	actWrite actKind = iota
	actRead
	actTake
	actAbsence
	actRegister
)

// act is one thing that a rollback undoes.
type act struct {
	kind         actKind
	entry        tuple.Entry // without its data
	size         int64
	marks        []mark
	absent       []tuple.Pattern
	registration *registration
}

func actOn(kind actKind, e tuple.Entry) act {
	return act{kind: kind, entry: tuple.Entry{Lease: e.Lease, Terms: e.Terms}, size: int64(len(e.Data))}
}

// change returns what the act adds to the space.
func (a act) change() amount {
	switch a.kind {
	case actWrite:
		return amount{1, a.size}
	case actTake:
		return amount{-1, -a.size}
	}
	return amount{}
}

type engine struct{ store *Store }

func (e engine) Begin(tx xa.Transaction, _ participant.Stamp) (participant.Branch, error) {
	return newBranch(e.store, tx), nil
}

func (engine) DropFills() {}
func (engine) DropAll()   {}

func newBranch(s *Store, tx xa.Transaction) *branch {
	b := &branch{store: s, tx: tx}
	if b.owner.Party = b; tx != nil {
		b.owner.Party = tx
	}
	return b
}

// query runs a statement that has no effect.
func (b *branch) query(ctx context.Context, statement string) (rows [][]string, err error) {
	_, err = b.session.Call(ctx, statement, func(reply [][]string) pgrules.Effect {
		rows = reply
		return pgrules.NoEffect
	})
	return rows, err
}

// recordLocked notes acts that the server has carried out.
func (b *branch) recordLocked(acts ...act) {
	if b.finished {
		return
	}
	b.store.holders[b] = struct{}{}
	b.acts = append(b.acts, acts...)
	b.countLocked(acts)
	for _, w := range b.store.waiters {
		if w.branch == b && !w.trying {
			w.signal()
		}
	}
}

func (b *branch) countLocked(acts []act) {
	for _, a := range acts {
		b.net = b.net.plus(a.change())
		for _, m := range a.marks {
			if b.marks == nil {
				b.marks = map[mark]bool{}
			}
			b.marks[m] = true
		}
	}
}

func idsOf(acts []act, kind actKind) (ids []uint64) {
	for _, a := range acts {
		if a.kind == kind {
			ids = append(ids, a.entry.ID)
		}
	}
	return ids
}

// entriesOf returns the entries of the acts of one kind, except those that also have an act of the other.
func entriesOf(acts []act, kind, except actKind) (entries []tuple.Entry) {
	excepted := idsOf(acts, except)
	slices.Sort(excepted)
	for _, a := range acts {
		if _, skip := slices.BinarySearch(excepted, a.entry.ID); a.kind == kind && !skip {
			entries = append(entries, a.entry)
		}
	}
	return entries
}

// commitAlone ends a branch that has no transaction, after work that ended with err.
func (b *branch) commitAlone(ctx context.Context, err error) error {
	if err == nil {
		err = b.awaitClearance(ctx)
	}
	if err == nil {
		err = b.solo.Commit(ctx)
	}
	b.solo.End(ctx)
	outcome := participant.Committed
	if err != nil {
		outcome = participant.Unknown // a take that nobody saw is no rollback to count
	}
	b.Finish(outcome)
	return err
}

// Prepare is participant.Branch's. The database has all the writes, so this branch reports none.
func (b *branch) Prepare(ctx context.Context) (participant.Writes, error) {
	if b.store.life.Err() != nil {
		return participant.Writes{}, tuple.ErrClosed
	}
	return participant.Writes{}, b.awaitClearance(ctx)
}

// Finish is participant.Branch's.
func (b *branch) Finish(outcome participant.Outcome) (notify func(context.Context)) {
	s := b.store
	s.mu.Lock()
	defer s.mu.Unlock()
	b.finished = true
	acts := b.releaseLocked(0)
	if len(acts) == 0 {
		return nil
	}
	if outcome == participant.Committed {
		s.usage.commit(acts)
	}
	statements := s.aftermathLocked(acts, outcome == participant.RolledBack)
	if outcome != participant.RolledBack {
		s.wakeLocked(slices.Concat(entriesOf(acts, actWrite, actTake), entriesOf(acts, actRead, actTake)))
	}
	if outcome != participant.RolledBack && statements == "" {
		return nil
	}
	return func(context.Context) {
		if statements != "" {
			s.tidy("finish a transaction", statements)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if outcome == participant.RolledBack { // only now, so that the next taker sees the count
			s.wakeLocked(slices.Concat(entriesOf(acts, actTake, actWrite), entriesOf(acts, actRead, actTake)))
		}
	}
}

// releaseLocked forgets all acts but the first few, and returns those others.
func (b *branch) releaseLocked(keep int) []act {
	released := b.acts[keep:]
	b.acts, b.marks, b.lastTaken, b.net = b.acts[:keep:keep], nil, nil, amount{}
	if b.countLocked(b.acts); keep == 0 {
		delete(b.store.holders, b)
	}
	if b.held != nil {
		b.held.Release(&b.owner)
		b.held = nil
	}
	return released
}

// aftermathLocked ends the registrations among the acts, and returns what the server has to hear apart from the
// transaction.
func (s *Store) aftermathLocked(acts []act, rolledBack bool) (statements string) {
	var ended []uint64
	for _, a := range acts {
		if a.kind == actRegister {
			delete(s.registrations, a.registration.ID)
			ended = append(ended, a.registration.ID)
		}
	}
	if ended != nil {
		statements = s.unregisterSQL(ended...) + ";"
	}
	if taken := entriesOf(acts, actTake, actWrite); rolledBack && taken != nil {
		ids := make([]uint64, len(taken))
		for i := range taken {
			ids[i] = taken[i].ID
		}
		statements += s.sql("insert into @amendments as a (space, id, rollbacks) select $space, id, 1 from unnest(%s::int8[]) id order by id "+
			"on conflict (space, id) do update set rollbacks = a.rollbacks + 1", numbers(ids))
	}
	return statements
}

// Savepoint is participant.Branch's.
func (b *branch) Savepoint(depth int) {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.savepoints = append(b.savepoints[:depth-1], len(b.acts))
}

// RollbackTo is participant.Branch's. The database's own rollback follows, so only the poller can wake the waiters.
func (b *branch) RollbackTo(depth int) {
	s := b.store
	s.mu.Lock()
	b.savepoints = b.savepoints[:depth]
	statements := s.aftermathLocked(b.releaseLocked(min(b.savepoints[depth-1], len(b.acts))), true)
	s.mu.Unlock()
	if statements != "" {
		s.tidy("roll back to a savepoint", statements)
	}
	s.kick()
}

// Release is participant.Branch's.
func (b *branch) Release(depth int) {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	b.savepoints = b.savepoints[:depth-1]
}
