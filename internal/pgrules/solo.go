package pgrules

import (
	"context"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

const (
	// soloTimeout bounds each call of a Solo, with its wait for the pool, since its context may have no deadline.
	soloTimeout = 2 * time.Minute
	// limitSoloIdling frees the locks of a Solo whose connection is lost. It has no fence, and between its
	// statements it waits for nothing.
	limitSoloIdling = "set local idle_in_transaction_session_timeout = '4s'"
)

// Solo is a transaction of our own on the application's pool, for one goroutine. End must follow its use.
type Solo struct {
	resource *Resource
	life     context.Context
	conn     Conn // nil unless the transaction is open
}

// Solo returns a transaction that has not begun. The end of life is like that of each call's context.
func (r *Resource) Solo(life context.Context) *Solo { return &Solo{resource: r, life: life} }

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
	ctx, cancel := context.WithTimeout(ctx, soloTimeout)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	patient, stop := lingering(ctx)
	defer stop()
	if s.conn != nil {
		return s.query(patient, statements)
	}
	statements = append([]string{beginWrite, flushCommit, limitSoloIdling}, statements...)
	for attempt := 0; ; attempt++ {
		if s.conn, err = s.resource.AcquireWork(ctx); err != nil {
			return nil, err
		}
		if rows, err = s.query(patient, statements); err == nil || !worthRestarting(ctx, attempt, s.conn, err) {
			return rows, err
		}
		s.End(ctx)
	}
}

func (s *Solo) query(ctx context.Context, statements []string) ([][]string, error) {
	defer s.resource.Guard(s.conn)()
	reply, err := s.conn.Query(ctx, statements...)
	return reply.Rows, err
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
