package pgrules

import (
	"context"

	"github.com/xacache/xacache/internal/participant"
)

// Solo is a transaction of our own on the application's pool, for one goroutine. End must follow its use.
type Solo struct {
	resource *Resource
	conn     Conn // nil unless the transaction is open
}

// Solo returns a transaction that has not begun.
func (r *Resource) Solo() *Solo { return &Solo{resource: r} }

// Call is Caller's.
func (s *Solo) Call(ctx context.Context, query string, read Reader) (open bool, err error) {
	first := s.conn == nil
	rows, err := s.run(ctx, query)
	if err != nil || read(rows) == NoEffect && first {
		s.End(ctx)
	}
	return s.conn != nil, err
}

// Ask runs a query that has no effect. If it is the first, it is rolled back in the same round trip.
func (s *Solo) Ask(ctx context.Context, query string) ([][]string, error) {
	if s.conn != nil {
		return s.run(ctx, query)
	}
	defer s.End(ctx)
	return s.run(ctx, query, "rollback")
}

func (s *Solo) run(ctx context.Context, statements ...string) (rows [][]string, err error) {
	patient, cancel := lingering(ctx)
	defer cancel()
	if s.conn != nil {
		reply, err := s.conn.Query(patient, statements...)
		return reply.Rows, err
	}
	statements = append([]string{beginWrite, flushCommit, limitIdling}, statements...)
	for attempt := 0; ; attempt++ {
		if s.conn, err = s.resource.Config.Work.Acquire(ctx); err != nil {
			return nil, err
		}
		reply, err := s.conn.Query(patient, statements...)
		if err == nil || !worthRestarting(ctx, attempt, s.conn, err) {
			return reply.Rows, err
		}
		s.End(ctx)
	}
}

// Commit commits what the calls have done, if anything, even if ctx has ended. The error matches xa.ErrRolledBack
// or xa.ErrOutcomeUnknown.
func (s *Solo) Commit(ctx context.Context) error {
	if s.conn == nil {
		return nil
	}
	defer s.End(ctx)
	_, err := s.run(ctx, "commit")
	switch {
	case err == nil:
		return nil
	case refused(err, s.conn.Status()):
		return participant.RolledBackBy(err)
	}
	return participant.UnknownBecause(err)
}

// End rolls back whatever is open, and gives up the connection.
func (s *Solo) End(ctx context.Context) {
	if s.conn == nil {
		return
	}
	if status := s.conn.Status(); status == Open || status == Aborted {
		_, _ = s.run(ctx, "rollback") // Release closes a connection that failed
	}
	s.conn.Release()
	s.conn = nil
}
