// Package isolation defines the four isolation levels of a cache, and the rules that each one follows.
//
// A cache's level is fixed when it is created, and one transaction may span caches of different levels.
// At every level a transaction reads its own writes, and its writes to one cache manager appear together.
//
// Conflicts are found at commit, so a write never waits until then. The loser gets an error that matches
// xa.ErrConflict, and is safe to run again. To wait instead of losing, lock the keys first with LockAll.
package isolation

import "fmt"

// Level is an isolation level. The zero value is [ReadCommitted].
type Level uint8

const (
	// ReadCommitted reads the latest committed value. A plain write never conflicts: the last to commit
	// wins. A write that depends on what it found, such as a compare-and-replace, conflicts if another
	// transaction has changed the key since, so it never loses an update.
	ReadCommitted Level = iota

	// ReadUncommitted is ReadCommitted, except that plain reads also see other transactions' pending
	// writes, the most recent first. Those revert when their transaction rolls back or times out.
	// A write that depends on what it finds still judges the committed value, and a call outside any
	// transaction shows nothing until it commits.
	ReadUncommitted

	// RepeatableRead reads a snapshot of all the manager's caches, taken at the transaction's first
	// operation other than LockAll. Of two concurrent writers of a key, the first to commit wins.
	// Write skew is possible.
	RepeatableRead

	// Serializable is RepeatableRead, and also conflicts if anything that the transaction read has changed
	// by the time it commits: a value, the absence of a key, or any key of a cache that it iterated over.
	// So there is no write skew and there are no phantoms.
	Serializable
)

// Rules say what a level reads, and what it checks at commit.
type Rules struct {
	// ReadsUncommitted shows plain reads the pending writes of other transactions.
	ReadsUncommitted bool
	// ReadsSnapshot hides what was committed after the transaction's first operation.
	ReadsSnapshot bool
	// ValidatesWrites fails a transaction that writes what another has changed since that snapshot.
	ValidatesWrites bool
	// ValidatesReads fails one that read such a thing, and holds its reads unchanged until the outcome.
	ValidatesReads bool
}

var levels = [...]struct {
	name  string
	rules Rules
}{
	ReadUncommitted: {"ReadUncommitted", Rules{ReadsUncommitted: true}},
	ReadCommitted:   {"ReadCommitted", Rules{}},
	RepeatableRead:  {"RepeatableRead", Rules{ReadsSnapshot: true, ValidatesWrites: true}},
	Serializable:    {"Serializable", Rules{ReadsSnapshot: true, ValidatesWrites: true, ValidatesReads: true}},
}

// Valid reports whether l is one of the four levels.
func (l Level) Valid() bool { return int(l) < len(levels) }

// Rules returns the level's rules. An invalid level has none.
func (l Level) Rules() Rules {
	if !l.Valid() {
		return Rules{}
	}
	return levels[l].rules
}

// String returns the name of the level's constant.
func (l Level) String() string {
	if !l.Valid() {
		return fmt.Sprintf("Level(%d)", uint8(l))
	}
	return levels[l].name
}
