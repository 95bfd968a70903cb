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
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

// Config configures a Resource. Its pools give out what Resource.Adopt returns.
type Config struct {
	sqlresource.Config
	// AllowUnflushed lets other resources depend on commits that a power cut, or a crash, could undo.
	AllowUnflushed bool
}

// Resource is a sqlresource.Database.
type Resource struct {
	*sqlresource.Resource
	allowUnflushed bool

	server    atomic.Pointer[server] // nil before the first connection
	tables    atomic.Pointer[tables] // nil until the schema is known
	handover  handover
	timeLimit sqlresource.TimeLimit
	awaited   sync.Map // txid.Run to [][]string: the sessions that an anonymous run found at first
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
	binaryLog       bool
}

func (r *Resource) learnServer(ctx context.Context, wire sqlresource.Wire) (*server, error) {
	if known := r.server.Load(); known != nil {
		return known, nil
	}
	rows, err := wire.Rows(ctx, "select version(), @@innodb_rollback_on_timeout + 0, @@log_bin + 0 limit 1")
	if err != nil {
		return nil, err
	}
	row := rows[0]
	s := &server{version: row[0], compound: strings.Contains(row[0], "MariaDB"), timeoutAborts: row[1] != "0", binaryLog: row[2] != "0"}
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
	if s.compound {
		return s.isAtLeast(10, 5, 0)
	}
	return s.isAtLeast(8, 0, 0)
}

// losesXA reports whether a crash can undo an XA PREPARE or XA COMMIT that succeeded. With a binary log,
// MySQL leaves it to that log to make them durable, but recovers them from it only since 8.0.30.
func (s *server) losesXA() bool { return !s.compound && s.binaryLog && !s.isAtLeast(8, 0, 30) }

func (s *server) isAtLeast(want ...int) bool {
	have := make([]int, 3)
	_, _ = fmt.Sscanf(s.version, "%d.%d.%d", &have[0], &have[1], &have[2]) // what does not parse counts as zero
	return slices.Compare(have, want) >= 0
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
