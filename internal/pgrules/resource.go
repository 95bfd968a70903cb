package pgrules

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlbranch"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// closeTimeout bounds Close's rollbacks. After it, connections are closed without a word.
const closeTimeout = 5 * time.Second

// Config configures a Resource.
type Config struct {
	Name string
	// Schema holds the tables. Empty means the connection's current schema.
	Schema string
	// LastResource and MaxWriteSetBytes are as in participant.Traits.
	LastResource     bool
	MaxWriteSetBytes int

	// Work serves the branches.
	Work Pool
	// RolesVary says that Work's connections may come with another role than Own's.
	RolesVary bool
	// Own serves everything else. Its connections have just been seen to work.
	Own Pool
	// PhaseTwo, if set, serves the first attempt to finish a prepared branch, which then does not keep
	// its own connection.
	PhaseTwo Pool
}

// Resource implements xa.Resource, xa.Savepointer and participant.Database.
type Resource struct {
	config   Config
	branches sqlbranch.Set[*Branch]
	receipts sync.Map // of the prepared branches in the set: xa.Xid to string

	tables        atomic.Pointer[tables] // nil until the schema is known
	role          atomic.Pointer[string] // that of our own connections; nil until needed
	cannotPrepare atomic.Bool
	garbage       atomic.Int64 // bytes of records deleted since the last vacuum
}

var _ interface {
	xa.Resource
	xa.Savepointer
	participant.Database
} = (*Resource)(nil)

// New returns a resource, without touching the server.
func New(config Config) *Resource {
	r := &Resource{config: config}
	if config.Schema != "" {
		r.tables.Store(tablesIn(config.Schema))
	}
	return r
}

// Name is xa.Resource's.
func (r *Resource) Name() string { return r.config.Name }

// Traits is participant.Database's.
func (r *Resource) Traits() participant.Traits {
	return participant.Traits{
		LastResource: r.config.LastResource, MaxWriteSetBytes: r.config.MaxWriteSetBytes, CannotPrepare: r.cannotPrepare.Load(),
	}
}

// Join enlists outer, the resource that the manager knows, in tx and returns its branch.
func (r *Resource) Join(ctx context.Context, tx xa.Transaction, outer xa.Resource) (*Branch, error) {
	xid, err := tx.Enlist(ctx, outer)
	if err != nil {
		return nil, err
	}
	b, err := r.branches.Find(xid)
	if err == nil {
		return b, nil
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
	begin, err := beginSQL(tx.SQLOptions())
	if err != nil {
		return &xa.Error{Code: xa.InvalidArgument, Err: err}
	}
	return r.branches.Add(&Branch{Branch: sqlbranch.Branch{Xid: xid, Tx: tx}, resource: r, begin: begin})
}

// End is xa.Resource's.
func (r *Resource) End(_ context.Context, xid xa.Xid, flags xa.Flags) error {
	return r.branches.End(xid, flags)
}

// Forget is xa.Resource's. PostgreSQL keeps no memory of a finished branch.
func (r *Resource) Forget(_ context.Context, xid xa.Xid) error { return xastate.Unknown(xid) }

// Recover is xa.Resource's. Only this database's branches can be finished from here.
func (r *Resource) Recover(ctx context.Context) ([]xa.Xid, error) {
	reply, err := r.read(ctx, "select gid from pg_catalog.pg_prepared_xacts where database = pg_catalog.current_database() order by prepared")
	if err != nil {
		return nil, unavailable(fmt.Errorf("list prepared transactions: %w", err))
	}
	var xids []xa.Xid
	for _, row := range reply.Rows {
		if xid, err := xa.ParseXid(row[0]); err == nil {
			xids = append(xids, xid)
		}
	}
	return xids, nil
}

// Close rolls back the branches that are not prepared, and releases every connection. The branches stay
// in the set, so that their managers learn what became of them.
func (r *Resource) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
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
}
