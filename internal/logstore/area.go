package logstore

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/xa"
)

// ErrLostCommits marks an area whose cached entries may be ahead of a database.
var ErrLostCommits = errors.New("a database has lost commits that cached entries may reflect")

// Area is one local resource's keys in a log. Its methods do what they are told: the resource asks
// Blocked before it reads or writes an entry.
type Area struct {
	store   *Store
	name    string
	options AreaOptions

	loss   atomic.Pointer[error]
	guards guardSet // of the prepared branches that the resource does not know

	mu     sync.Mutex // orders completions, and changes to record
	record areaRecord
}

// AreaOptions say what an area holds.
type AreaOptions struct {
	// Cached says that the entries are copies of what databases hold. They are then distrusted when a
	// database loses commits, and deleted when the resource has run without this log.
	Cached bool
	// DiscardOnLoss deletes everything in a distrusted area. Otherwise Blocked fails from then on.
	DiscardOnLoss bool
	// OnLoss is called after either has happened to a claimed area, to drop what is in memory.
	OnLoss func()
}

type areaRecord struct {
	Cached bool   `cbor:"1,keyasint"`
	Losses uint64 `cbor:"2,keyasint"` // the header's, when the entries were last known to be sound
	// DisownedAt is the log's sequence when the resource last ran without this log.
	DisownedAt uint64 `cbor:"3,keyasint,omitempty"`
}

// Claim gives the caller sole use of the area with that name, until Release.
func (s *Store) Claim(name string, options AreaOptions) (*Area, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.areas[name] != nil {
		return nil, fmt.Errorf("the log already has an open resource named %q; close it, or choose another name", name)
	}
	a := &Area{store: s, name: name, options: options}
	var found bool
	var err error
	if a.record, found, err = get[areaRecord](s, plainKey(kindArea, name)); err != nil {
		return nil, err
	}
	switch {
	case !found:
		err = a.resetLocked(s.header.Losses)
	case a.record.Cached != options.Cached:
		err = fmt.Errorf("the log holds another kind of resource under the name %q; choose another name", name)
	case s.gate.Load() == nil:
		_, err = a.noteLoss(s.header)
	}
	if err == nil {
		err = a.restoreGuards()
	}
	if err != nil {
		return nil, err
	}
	s.areas[name] = a
	return a, nil
}

// Release gives up the claim. It may be called more than once.
func (a *Area) Release() {
	a.store.mu.Lock()
	defer a.store.mu.Unlock()
	if a.store.areas[a.name] == a {
		delete(a.store.areas, a.name)
		for _, xid := range a.guards.branches() {
			a.unguard(xid)
		}
	}
}

// Disown durably deletes the entries of an unclaimed cached area, whose resource is running without this
// log and so is not keeping them up to date. The decisions made so far must not be redone on it.
func (s *Store) Disown(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	record, _, err := get[areaRecord](s, plainKey(kindArea, name))
	if err != nil || !record.Cached || s.areas[name] != nil {
		return err
	}
	record.Losses, record.DisownedAt = s.header.Losses, s.LastSeq()
	return s.emptyArea(name, record, true)
}

// Disowned reports whether the area has been disowned since the decision with that number.
func (s *Store) Disowned(name string, seq uint64) (bool, error) {
	record, _, err := get[areaRecord](s, plainKey(kindArea, name))
	return seq <= record.DisownedAt, err
}

// Store returns the log that the area is in.
func (a *Area) Store() *Store { return a.store }

// Get returns a copy of the value under key.
func (a *Area) Get(key []byte) (value []byte, found bool, err error) {
	return a.store.db.Get(append(namedPrefix(kindEntry, a.name), key...))
}

// Scan visits the keys in [lower, upper) in order, as they were when it began, until visit returns
// false. An empty upper is the end of the area. The slices are valid only during visit.
func (a *Area) Scan(lower, upper []byte, visit func(key, value []byte) bool) error {
	prefix := namedPrefix(kindEntry, a.name)
	return a.store.db.Scan(append(prefix, lower...), upperBound(prefix, upper), func(key, value []byte) bool {
		return visit(key[len(prefix):], value)
	})
}

// Write applies set atomically. With sync, it and all earlier writes to the log are durable on return.
func (a *Area) Write(set WriteSet, sync bool) error {
	return a.store.db.Write(sync, func(b disk.Batch) { set.apply(b, a.name, false) })
}

// Prepare forces a prepare record.
func (a *Area) Prepare(xid xa.Xid, set WriteSet) error {
	if err := CheckSize(AreaSet{a.name, set}); err != nil {
		return err
	}
	return a.store.Write(true, func(b *Batch) { b.PutPrepared(Prepared{a.name, xid, set}) })
}

// IsPrepared reports whether the branch is known to have a prepare record.
func (a *Area) IsPrepared(xid xa.Xid) bool {
	_, found, _ := a.store.db.Get(preparedKey(a.name, xid))
	return found
}

// Prepared lists the branches that have a prepare record.
func (a *Area) Prepared() ([]xa.Xid, error) {
	records, err := a.store.prepared(namedPrefix(kindPrepared, a.name))
	xids := make([]xa.Xid, len(records))
	for i, record := range records {
		xids[i] = record.Xid
	}
	return xids, err
}

// Complete durably commits or rolls back the branch's prepare record, if it has one.
func (a *Area) Complete(xid xa.Xid, commit bool) (found bool, err error) {
	if found, err = a.completeUnsynced(xid, commit); err != nil {
		return found, err
	}
	// Also when it was not found: a concurrent call may not have synced yet.
	if err := a.store.db.Write(true, func(disk.Batch) {}); err != nil {
		return found, err
	}
	a.unguard(xid)
	return found, nil
}

func (a *Area) completeUnsynced(xid xa.Xid, commit bool) (found bool, err error) {
	a.mu.Lock() // so that a repeated call cannot apply the set over a later write
	defer a.mu.Unlock()
	key := preparedKey(a.name, xid)
	set, found, err := a.store.db.Get(key)
	if err != nil || !found {
		return false, err
	}
	if err := WriteSet(set).validate(); err != nil {
		return true, err
	}
	return true, a.store.db.Write(false, func(b disk.Batch) {
		if commit {
			WriteSet(set).apply(b, a.name, false)
		}
		b.Delete(key)
	})
}

// noteLoss distrusts or empties the area if a database has lost commits since it was last sound.
func (a *Area) noteLoss(h header) (changed bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case !a.options.Cached || a.record.Losses == h.Losses:
		return false, nil
	case a.options.DiscardOnLoss:
		return true, a.resetLocked(h.Losses)
	}
	loss := fmt.Errorf("%w: %s", ErrLostCommits, h.LossCause)
	return a.loss.Swap(&loss) == nil, nil
}

func (a *Area) resetLocked(losses uint64) error {
	a.record.Cached, a.record.Losses = a.options.Cached, losses
	return a.store.emptyArea(a.name, a.record, false)
}

func (s *Store) emptyArea(name string, record areaRecord, sync bool) error {
	return s.db.Write(sync, func(b disk.Batch) {
		prefix := namedPrefix(kindEntry, name)
		b.DeleteRange(prefix, PrefixEnd(prefix))
		b.Set(plainKey(kindArea, name), encode(record))
	})
}
