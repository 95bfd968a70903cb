package sqlxa

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"maps"
	"slices"
	"sync"
)

// keptStatements limits the prepared statements that stay on a connection in the pool. With MySQL's default
// number of connections, that is below its default limit for the whole server.
const keptStatements = 100

// preparedSet has the application's prepared statements on one real connection. They are kept here because
// database/sql has no way to run a pool's statement on a connection of our choice.
//
//  1. A statement lasts until the application closes it, and no longer. The server fixes things in it, such as
//     the current database and the result's columns, which the next Prepare of its text must not inherit.
//  2. database/sql prepares one sql.Stmt on each stand-in that it meets, and does not say that these belong
//     together. So open statements with the same text share the server's, unless the session changed in between.
//  3. Nothing is evicted while the connection is out of the pool, where a session relies on it.
type preparedSet struct {
	// These belong to the connection's user, or while it is idle to the holder of mu.
	byOwner map[*statement]*prepared
	byText  map[string]*prepared // those that can be shared
	all     map[*prepared]struct{}
	uses    uint64

	mu     sync.Mutex
	idle   bool         // in the pool
	gone   bool         // the connection has been closed
	closed []*statement // owners that were closed while the connection was in use
}

func newPreparedSet() *preparedSet {
	return &preparedSet{byOwner: map[*statement]*prepared{}, byText: map[string]*prepared{}, all: map[*prepared]struct{}{}}
}

// prepared is the driver's statement. It outlives its Close, which database/sql calls after each execution.
type prepared struct {
	contextStmt
	conn    *realConn
	query   string
	owners  map[*statement]struct{}
	lastUse uint64
	failed  bool
}

// prepareRequest is the value of prepareKey, in the context of a PrepareContext for the application.
type prepareRequest struct {
	owner *statement
	// fresh is set for the application's own Prepare, which must reach the server.
	fresh bool
}

type (
	prepareKey struct{}
	// sessionChangeKey marks the context of a statement that may change what the text of a later one means.
	sessionChangeKey struct{}
)

// get returns the owner's statement on conn.
func (s *preparedSet) get(ctx context.Context, conn *realConn, request prepareRequest) (*prepared, error) {
	owner, shared := request.owner, s.byText[request.owner.query]
	p := cmp.Or(s.byOwner[owner], shared)
	// A change to a table can spoil a statement for good. Preparing it again is safe only in the same session.
	if p == nil || request.fresh || p.failed && p == shared {
		var err error
		if p, err = s.prepare(ctx, conn, owner.query); err != nil {
			return nil, err
		}
	}
	if s.byOwner[owner] == nil {
		s.byOwner[owner], p.owners[owner] = p, struct{}{}
		owner.preparedOn(s)
	}
	s.uses++
	p.lastUse = s.uses
	return p, nil
}

// prepare replaces the statement that is shared under this text, if there is one.
func (s *preparedSet) prepare(ctx context.Context, conn *realConn, query string) (*prepared, error) {
	owners, old := map[*statement]struct{}{}, s.byText[query]
	if old != nil {
		owners = old.owners
	}
	if old != nil && old.failed {
		s.drop(old) // first, because pgx returns the same statement for as long as one with the text is open
	}
	stmt, err := conn.contextConn.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	modern, ok := stmt.(contextStmt)
	if !ok {
		return nil, errors.Join(errNoContexts(stmt, "use another kind of statement, such as INSERT for COPY, or another driver"), stmt.Close())
	}
	p := &prepared{contextStmt: modern, conn: conn, query: query, owners: owners}
	if old != nil && !old.failed {
		s.drop(old)
	}
	s.byText[query], s.all[p] = p, struct{}{}
	for owner := range p.owners {
		s.byOwner[owner] = p
	}
	return p, nil
}

func (s *preparedSet) drop(p *prepared) {
	for owner := range p.owners {
		delete(s.byOwner, owner)
	}
	if delete(s.all, p); s.byText[p.query] == p {
		delete(s.byText, p.query)
	}
	_ = p.contextStmt.Close() // a broken connection shows at its next use
}

func (s *preparedSet) disown(owners ...*statement) {
	for _, owner := range owners {
		if p := s.byOwner[owner]; p != nil {
			delete(s.byOwner, owner)
			if delete(p.owners, owner); len(p.owners) == 0 {
				s.drop(p)
			}
		}
	}
}

// release is told that the application has closed a statement. Anyone may call it.
func (s *preparedSet) release(owner *statement) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.gone:
	case s.idle:
		s.disown(owner)
	default:
		s.closed = append(s.closed, owner)
	}
}

// beforeUse precedes everything that is sent on the connection. So a statement that was closed in a transaction is
// gone before the commit, after which a pooler may give the server's session to another client.
func (s *preparedSet) beforeUse(ctx context.Context) {
	s.mu.Lock()
	closed := s.closed
	s.idle, s.closed = false, nil
	s.mu.Unlock()
	s.disown(closed...)
	if len(s.byText) > 0 && ctx.Value(sessionChangeKey{}) != nil {
		clear(s.byText)
	}
}

// becomeIdle is called as the connection returns to the pool. An evicted statement is prepared again when it is needed,
// as it would be on any other connection.
func (s *preparedSet) becomeIdle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disown(s.closed...)
	s.idle, s.closed = true, nil
	if excess := len(s.all) - keptStatements; excess > 0 {
		byAge := slices.SortedFunc(maps.Keys(s.all), func(a, b *prepared) int { return cmp.Compare(a.lastUse, b.lastUse) })
		for _, p := range byAge[:excess] {
			s.drop(p)
		}
	}
}

// abandon is called as the connection closes, which ends its statements on the server.
func (s *preparedSet) abandon() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.gone, s.closed, s.byOwner, s.byText, s.all = true, nil, nil, nil, nil
}

func (s *preparedSet) isGone() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.gone
}

func (p *prepared) Close() error { return nil }

func (p *prepared) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	result, err := p.contextStmt.ExecContext(ctx, args)
	p.failed = err != nil
	return result, err
}

func (p *prepared) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := p.contextStmt.QueryContext(ctx, args)
	p.failed = err != nil
	return rows, err
}

func (p *prepared) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := p.contextStmt.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return p.conn.CheckNamedValue(value)
}
