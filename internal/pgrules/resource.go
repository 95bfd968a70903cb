package pgrules

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

// Config configures a Resource.
type Config struct {
	sqlresource.Config

	// RolesVary says that Work's connections may come with another role than Own's.
	RolesVary bool
	// FixedLogin says that every connection logs in as the same user. With PhaseTwo, a prepared branch then has no
	// use for its own connection, and gives it back.
	FixedLogin bool
	// PhaseTwo, if set, serves the first attempt to finish a prepared branch. It and Own then pass through
	// no pooler.
	PhaseTwo sqlresource.Pool
}

// Resource is a sqlresource.Database.
type Resource struct {
	*sqlresource.Resource
	config Config

	tables atomic.Pointer[tables] // nil until the schema is known
	role   atomic.Pointer[string] // that our own connections act as, or "" for their login; nil until needed
	roster atomic.Pointer[participant.Roster]

	verdict   atomic.Pointer[verdict] // nil before the first probe
	awaited   sync.Map                // txid.Run to []string: the transactions that an anonymous run found at first
	timeLimit sqlresource.TimeLimit
}

var _ sqlresource.Database = (*Resource)(nil)

// New returns a resource, without touching the server.
func New(config Config) *Resource {
	r := &Resource{config: config}
	r.Resource = sqlresource.New(config.Config, r)
	if config.Schema != "" && isASCII(config.Schema) {
		r.tables.Store(tablesIn(config.Schema))
	}
	return r
}

// Join is Session, for a driver that sends an Opening.
func (r *Resource) Join(ctx context.Context, tx xa.Transaction, outer xa.Resource) (*Branch, error) {
	session, err := r.Session(ctx, tx, outer)
	b, _ := session.(*Branch)
	return b, err
}

// Recover is xa.Resource's. Only this database's branches can be finished from here.
func (r *Resource) Recover(ctx context.Context) ([]xa.Xid, error) {
	if r.refusal() != nil {
		if err := r.probe(ctx); err != nil { // the name may lead to another server by now
			return nil, sqlresource.Unavailable(err)
		}
	}
	// Another program's name for a transaction need not exist in the session's encoding.
	reply, err := r.read(ctx, "select "+SelectExact("gid")+" from pg_catalog.pg_prepared_xacts where database = pg_catalog.current_database() order by prepared")
	if err != nil {
		return nil, sqlresource.Unavailable(fmt.Errorf("list prepared transactions: %w", r.explainUnfit(ctx, err)))
	}
	var xids []xa.Xid
	for _, row := range reply.Rows {
		if xid, err := xa.ParseXid(DecodeExact(row[0])); err == nil {
			xids = append(xids, xid)
		}
	}
	return xids, nil
}
