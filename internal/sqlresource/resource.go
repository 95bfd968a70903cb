package sqlresource

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/connpool"
	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// closeTimeout bounds Close's rollbacks. After it, connections are closed without a word.
const closeTimeout = 5 * time.Second

// DefaultMaxWriteSetBytes is the usual Config.MaxWriteSetBytes.
const DefaultMaxWriteSetBytes = 64 << 10

// Config is what every dialect needs.
type Config struct {
	Name string
	// Schema holds the tables. Empty means the connection's current schema.
	Schema string
	// LastResource and MaxWriteSetBytes are as in participant.Traits.
	LastResource     bool
	MaxWriteSetBytes int

	// Work serves the branches.
	Work Pool
	// Own serves everything else. Its connections have just been seen to work.
	Own Pool
	// Monitor finds the connections of both that a silent network has taken. Close stops it.
	Monitor *connpool.Monitor
}

// Resource is most of a Database. A dialect embeds it, and adds the rest.
type Resource struct {
	Config Config
	// CannotPrepare is as in participant.Traits.
	CannotPrepare atomic.Bool
	// Health is where the background work on this database, a cluster's included, reports trouble.
	Health health.Set

	dialect  Dialect
	fences   fences
	branches sqlbranch.Set[*Branch]
	loads    sync.Map // the set of *participant.SharedLoad that the monitor watches
	receipts sync.Map // of the prepared branches in the set: xa.Xid to string
}

// Database is a Resource together with its dialect.
type Database interface {
	xa.Resource
	xa.Savepointer
	participant.Database
	Session(ctx context.Context, tx xa.Transaction, outer xa.Resource) (Session, error)
	GuardLoad(ctx context.Context)
	Close()
}

// New returns a resource, without touching the server.
func New(config Config, dialect Dialect) *Resource {
	r := &Resource{Config: config, dialect: dialect}
	r.fences.init(r.tryFence)
	r.Health.Watch("fencing lost sessions", r.fences.state)
	return r
}

// Name is xa.Resource's.
func (r *Resource) Name() string { return r.Config.Name }

// Traits is participant.Database's.
func (r *Resource) Traits() participant.Traits {
	return participant.Traits{
		LastResource: r.Config.LastResource, MaxWriteSetBytes: r.Config.MaxWriteSetBytes, CannotPrepare: r.CannotPrepare.Load(),
	}
}

// Conditions is participant.Database's.
func (r *Resource) Conditions() []health.Condition { return r.Health.Conditions() }

// Session enlists outer, the resource that the manager knows, in tx and returns its branch.
func (r *Resource) Session(ctx context.Context, tx xa.Transaction, outer xa.Resource) (Session, error) {
	xid, err := tx.Enlist(ctx, outer)
	if err != nil {
		return nil, err
	}
	b, err := r.branches.Find(xid)
	if err == nil {
		return b.session, nil
	}
	if ended := tx.Err(); ended != nil {
		return nil, ended
	}
	return nil, fmt.Errorf("%w: %w", xa.ErrTxDone, err)
}

// Start is xa.Resource's. It only registers the branch.
func (r *Resource) Start(ctx context.Context, xid xa.Xid, flags xa.Flags) error {
	if flags != xa.NoFlags {
		return r.branches.Continue(xid, flags)
	}
	tx := xa.FromContext(ctx)
	if tx == nil {
		return &xa.Error{Code: xa.InvalidArgument, Err: xa.ErrNoTransaction}
	}
	session, err := r.dialect.NewSession(tx.SQLOptions())
	if err != nil {
		return &xa.Error{Code: xa.InvalidArgument, Err: err}
	}
	b := session.Base()
	b.Xid, b.Tx, b.resource, b.session = xid, tx, r, session
	return r.branches.Add(b)
}

// End is xa.Resource's.
func (r *Resource) End(_ context.Context, xid xa.Xid, flags xa.Flags) error {
	return r.branches.End(xid, flags)
}

// Forget is xa.Resource's. The servers keep no memory of a finished branch.
func (r *Resource) Forget(_ context.Context, xid xa.Xid) error { return xastate.Unknown(xid) }

// Close rolls back the branches that are not prepared, and releases every connection. The branches stay
// in the set, so that their managers learn what became of them.
func (r *Resource) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	ctx, stop := r.UntilSilent(ctx)
	defer stop()
	var closing sync.WaitGroup
	for _, b := range r.branches.Close() {
		closing.Go(func() {
			// A vote that outlasts the wait releases its own connection, or leaves that to phase two.
			if claim, err := b.Finish(ctx, false); err == nil {
				b.dispose(ctx, claim)
			}
		})
	}
	closing.Wait()
	r.fences.close(ctx)
	r.Config.Monitor.Close()
}
