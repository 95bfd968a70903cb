package participant

import (
	"context"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// ErrRevoked says why a transaction of a revoked incarnation cannot commit. A retry runs under the next.
var ErrRevoked = fmt.Errorf("%w: this replica was silent for so long that its peers took over its transactions; it rejoins by itself", xa.ErrConflict)

// Standing is how far a replica's row is on its way out. It never goes back.
type Standing string

// The standings. A replica with a disk has only the first.
const (
	Admitted Standing = "admitted"
	Revoked  Standing = "revoked" // it can decide nothing more
	Settled  Standing = "settled" // and every branch that its records name has committed
)

// Replica is a row of a roster.
type Replica struct {
	// ID is the node of its log, or without a disk its incarnation.
	ID        txid.Node
	Host      string
	Disk      bool
	Standing  Standing
	Heartbeat time.Time     // the last, by the server's clock
	Silence   time.Duration // since then
	Lag       time.Duration // of its caches, at that heartbeat
	// Due says that its heartbeat is overdue, or once it is revoked, that no peer is at work on it.
	Due bool
}

// Live reports whether the replica can be expected to finish its own transactions.
func (r Replica) Live() bool { return r.Standing == Admitted && !r.Due }

// RosterTable is what a Database offers if it can hold the roster of a cluster.
type RosterTable interface {
	// Roster returns this process's place in the database's cluster, or nil if it has not joined.
	Roster() Roster

	// Replicas returns every row. A missing table is no error.
	Replicas(ctx context.Context) ([]Replica, error)

	// Revoke durably revokes a diskless replica that is due, and makes it due again after lease. It
	// reports whether it did. From then on none of the replica's checked records can commit.
	Revoke(ctx context.Context, id txid.Node, lease time.Duration) (bool, error)

	// MarkSettled moves a revoked replica on, and makes it due once it has been silent for keep.
	MarkSettled(ctx context.Context, id txid.Node, keep time.Duration) error

	// Dismiss deletes a node's row, commit records and watermark in one transaction.
	Dismiss(ctx context.Context, id txid.Node) error

	// ReleaseNode is Holder's ReleaseKeys for all the transactions of a node that will never finish them.
	ReleaseNode(ctx context.Context, id txid.Node) error

	// Strays returns one commit record of each owner that has no watermark.
	Strays(ctx context.Context) ([]Record, error)

	// CommitApart is CommitLast for a transaction that wrote nothing to this database. It uses one of
	// the resource's own connections, which holds the fence lock of xid.
	CommitApart(ctx context.Context, xid xa.Xid, owner string, record *Record) error
}

// Roster is a process's place in a cluster. It serves one transaction manager at a time.
type Roster interface {
	// Attach enters a manager under its log's node, or with nil under an incarnation that no other manager
	// has used. It then calls Member.Reborn before it returns.
	Attach(ctx context.Context, member Member, log *txid.Node) error
	// Detach says that the manager has closed, and whether it has left nothing unfinished.
	Detach(ctx context.Context, clean bool)

	// Cluster returns the run number of all the cluster's diskless replicas.
	Cluster() uint64
	// Patience returns how long a replica may be silent.
	Patience() time.Duration
}

// Member is a transaction manager as its roster sees it. The calls come one at a time, and do not block.
type Member interface {
	// Reborn gives a diskless manager a new incarnation, which has a row and a watermark.
	Reborn(id txid.Node)
	// Beat follows each heartbeat, with the replicas that are not live. One whose heartbeat is overdue is
	// left out until this process has had unbroken contact for long enough to blame it.
	Beat(absent []Replica)
}
