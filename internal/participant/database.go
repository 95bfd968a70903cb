package participant

import (
	"context"
	"errors"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Database is what a SQL resource offers beyond xa.Resource. Only Wrote and CommitLast use a branch's
// connection. The rest use the resource's own, and never wait for the application's pool.
//
// Its xa.Resource methods promise two things more. No call that fails keeps the branch's connection.
// And a Rollback that cannot use that connection fences the branch first if a PREPARE may have been
// sent, so that nil or xa.UnknownXid is final.
type Database interface {
	RecordTable

	// Traits does no I/O.
	Traits() Traits

	// Conditions returns the background work on the database that is failing or behind. It does no I/O.
	Conditions() []health.Condition

	// Wrote reports whether an ended branch changed anything, asking the server only if the statements'
	// replies do not show it. An error is a no vote. A branch that did not write stays open, keeping its
	// locks and notifications, until a one-phase Commit or a Rollback whose result no longer matters.
	// So any check that such a commit could fail is made here.
	Wrote(ctx context.Context, xid xa.Xid) (bool, error)

	// CommitLast inserts the record, if there is one, and commits the branch in one round trip. The
	// commit is flushed whatever the session's settings. The error matches xa.ErrRolledBack only if the
	// branch certainly did not commit. The branch is gone afterwards in any case.
	CommitLast(ctx context.Context, xid xa.Xid, owner string, record *Record) error

	// Receipt returns what Fate needs to know of a branch that has just been prepared, or "" if this
	// kind of server cannot tell fates.
	Receipt(xid xa.Xid) string

	// Fate says how the branch with that receipt ended, or Unknown if the server cannot say. It returns
	// an error while the branch is still open, and ErrNeverBegan if the server has not got that far.
	Fate(ctx context.Context, receipt string) (Outcome, error)

	// Abandon gives up a prepared branch's connection without I/O. The branch stays prepared.
	Abandon(xid xa.Xid)

	// Fence returns once no session is left that could still prepare or commit the branch.
	Fence(ctx context.Context, xid xa.Xid) error

	// FenceEarlierRuns does the same for the branches of the node's other runs. An anonymous run shares
	// its node with live replicas, so it only waits for the sessions that it finds at first.
	FenceEarlierRuns(ctx context.Context, run txid.Run) error
}

// ErrNeverBegan says that a server has no past in which a branch ran, so it has lost commits.
var ErrNeverBegan = errors.New("the server has not reached a transaction that it once prepared")

// Traits guide the choice of protocol.
type Traits struct {
	// LastResource says that the database may be given commit records.
	LastResource bool
	// MaxWriteSetBytes is the most that write sets may add to a record. Larger ones go to the log.
	MaxWriteSetBytes int
	// CannotPrepare says that the server is known to refuse prepared transactions.
	CannotPrepare bool
}

// Record is a row whose existence is the decision to commit a transaction.
type Record struct {
	Seq  uint64 // unique for its owner, and below 1<<63
	Data []byte
	// Checked asks a RosterTable to commit it only while its owner is admitted.
	Checked bool
}

// RecordTable is where a database keeps commit records, with a watermark for each owner. It works
// whatever the Traits say, because an earlier run may have had others.
type RecordTable interface {
	// Enroll durably gives the run's owner a watermark of zero unless it has one, first creating the
	// tables if they are missing. Enrolling an anonymous run also deletes what other anonymous owners
	// have left, if they have not trimmed for a day.
	Enroll(ctx context.Context, run txid.Run) error

	// ReadRecords returns the owner's records with first <= Seq <= last, in order, from one fresh
	// snapshot. Missing tables are no error: the owner is not enrolled.
	ReadRecords(ctx context.Context, owner string, first, last uint64) (Page, error)

	// Trim durably, and in one transaction, deletes the owner's records with Seq <= through that are not
	// in keep, and sets the watermark to through. Before it commits it passes check the earlier state:
	// the old watermark and the deleted records, in order and without Data. An error from check undoes
	// everything and is returned. With nothing to change it writes nothing, except that an anonymous
	// owner shows once an hour that it is alive.
	Trim(ctx context.Context, owner string, through uint64, keep []uint64, check func(Page) error) error

	// Retire deletes the owner's records and watermark.
	Retire(ctx context.Context, owner string) error
}

// Page is part of what a RecordTable holds for one owner.
type Page struct {
	Enrolled  bool
	Watermark uint64
	Records   []Record
}
