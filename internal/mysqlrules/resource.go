// Package mysqlrules is MySQL and MariaDB as a dialect of package sqlresource: XA statements, the meaning
// of errors, fencing by named locks, and the SQL of commit records.
//
// Every branch is an XA transaction, also one that commits in one phase. The server therefore refuses
// whatever would commit it implicitly, and refuses to commit what is left after it has rolled it back.
package mysqlrules

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

// Config configures a Resource. Its pools give out what Resource.Adopt returns.
type Config struct {
	sqlresource.Config
	// AllowUnflushed lets other resources depend on commits that a power cut could undo.
	AllowUnflushed bool
}

// Resource is a sqlresource.Database.
type Resource struct {
	*sqlresource.Resource
	allowUnflushed bool

	server   atomic.Pointer[server] // nil before the first connection
	tables   atomic.Pointer[tables] // nil until the schema is known
	handover handover
}

var _ sqlresource.Database = (*Resource)(nil)

// New returns a resource, without touching the server.
func New(config Config) *Resource {
	r := &Resource{allowUnflushed: config.AllowUnflushed, handover: handover{turn: make(chan struct{}, 1)}}
	r.Resource = sqlresource.New(config.Config, r)
	if config.Schema != "" {
		r.tables.Store(tablesIn(config.Schema))
	}
	return r
}

// server is what does not change while a server runs.
type server struct {
	version         string
	compound        bool // takes BEGIN NOT ATOMIC … END
	multiStatements bool // the driver sends several statements at once
	timeoutAborts   bool // a lock wait that times out rolls the whole transaction back
}

func (r *Resource) learnServer(ctx context.Context, wire sqlresource.Wire) (*server, error) {
	if known := r.server.Load(); known != nil {
		return known, nil
	}
	rows, err := wire.Rows(ctx, "select version(), @@innodb_rollback_on_timeout + 0 limit 1")
	if err != nil {
		return nil, err
	}
	s := &server{version: rows[0][0], compound: strings.Contains(rows[0][0], "MariaDB"), timeoutAborts: rows[0][1] != "0"}
	if !s.compound {
		err := wire.Exec(ctx, "do 0; do 0")
		if err != nil && errorNumber(err) == 0 {
			return nil, err
		}
		s.multiStatements = err == nil
	}
	r.CannotPrepare.Store(!s.keepsPrepared())
	r.server.Store(s)
	return s, nil
}

// keepsPrepared reports whether a prepared branch outlives its connection.
func (s *server) keepsPrepared() bool {
	var major, minor int
	if _, err := fmt.Sscanf(s.version, "%d.%d", &major, &minor); err != nil {
		return false
	}
	if s.compound {
		return major > 10 || major == 10 && minor >= 5
	}
	return major >= 8
}

// Recover is xa.Resource's. The list spans the server, and any of its databases can finish a branch.
func (r *Resource) Recover(ctx context.Context) (xids []xa.Xid, err error) {
	err = r.Own(ctx, func(conn sqlresource.Conn) error {
		xids, err = listPrepared(ctx, conn)
		return err
	})
	if err != nil {
		return nil, sqlresource.Unavailable(err)
	}
	return xids, nil
}

func listPrepared(ctx context.Context, conn sqlresource.Conn) (xids []xa.Xid, err error) {
	reply, err := conn.Query(ctx, "xa recover")
	if err != nil {
		return nil, fmt.Errorf("list prepared transactions: %w", explainRecover(err))
	}
	seen := map[xa.Xid]bool{} // MariaDB may list a branch twice
	for _, row := range reply.Rows {
		if xid, err := parseXid(row); err == nil && !seen[xid] {
			xids, seen[xid] = append(xids, xid), true
		}
	}
	return xids, nil
}

// parseXid reads a row of XA RECOVER: the format, the two lengths, and the two ids back to back.
func parseXid(row []string) (xa.Xid, error) {
	format, formatErr := strconv.ParseInt(row[0], 10, 32)
	length, lengthErr := strconv.ParseUint(row[1], 10, 8)
	if formatErr != nil || lengthErr != nil || int(length) > len(row[3]) {
		return xa.Xid{}, errors.New("not an xid")
	}
	return xa.NewXid(int32(format), row[3][:length], row[3][length:])
}

// Fate is participant.Database's. The server forgets a branch as soon as it is finished.
func (r *Resource) Fate(context.Context, string) (participant.Outcome, error) {
	return participant.Unknown, nil
}
