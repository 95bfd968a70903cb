package pgspace

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

const (
	// maxOwnConns leaves the rest of the database's own connections to recovery. Housekeeping uses one at most.
	maxOwnConns = 2

	// openTimeout bounds Open, asideTimeout a statement that somebody waits for, and tidyTimeout one that keeps a
	// rollback or Close waiting. A statement on a connection that an outage has taken is interrupted sooner.
	openTimeout         = time.Minute
	asideTimeout        = 30 * time.Second
	tidyTimeout         = 5 * time.Second
	housekeepingTimeout = 2 * time.Minute
	// maxLag is how long a round of background work may take before it counts as behind.
	maxLag = 2 * time.Minute

	// batchSize is how many rows one statement of a sweep or a count may read.
	batchSize = 1000

	// useIndexes keeps a plan on the indexes. A queue's statistics say little about its size a moment later.
	useIndexes = "set local enable_seqscan = off; set local enable_bitmapscan = off; set local enable_sort = off; set local jit = off; "
	// ownSettings keeps the role's and the session's settings from our statements.
	ownSettings = "set local statement_timeout = %d; set local lock_timeout = 0; set local search_path = pg_catalog, pg_temp; " + useIndexes
)

// The SQLSTATEs that the store tells apart.
const (
	insufficientPrivilege = "42501"
	undefinedFunction     = "42883"
	classOfBadData        = "22"
)

func sqlState(err error) string {
	var server interface{ SQLState() string }
	if errors.As(err, &server) {
		return server.SQLState()
	}
	return ""
}

// explain adds the remedy to the error of a missing privilege.
func (s *Store) explain(err error) error {
	if sqlState(err) != insufficientPrivilege || strings.HasSuffix(err.Error(), s.grants) {
		return err
	}
	return fmt.Errorf("%w; the login, and any role that SET ROLE assumes, needs these grants; have an administrator run:\n%s", err, s.grants)
}

// runner runs statements in a transaction of their own, on one of the database's own connections.
type runner func(ctx context.Context, statements string) ([][]string, error)

// apply runs statements that belong to no transaction. They never wait for one, or for the application's pool.
func (s *Store) apply(ctx context.Context, statements string) ([][]string, error) {
	return s.aside(ctx, asideTimeout, s.rules.Apply, statements)
}

// glance is apply for statements that leave nothing behind.
func (s *Store) glance(ctx context.Context, statements string) ([][]string, error) {
	return s.aside(ctx, asideTimeout, s.rules.Glance, statements)
}

// housekeep is apply for statements that nobody waits for.
func (s *Store) housekeep(ctx context.Context, statements string) ([][]string, error) {
	if err := s.housekeeping.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.housekeeping.Release(1)
	return s.aside(ctx, housekeepingTimeout, s.rules.Apply, statements)
}

// tidy runs statements whose failure nobody can act on.
func (s *Store) tidy(what, statements string) {
	ctx, cancel := s.rules.UntilSilent(context.Background())
	defer cancel()
	if _, err := s.aside(ctx, tidyTimeout, s.rules.Apply, statements); err != nil {
		s.logger.Warn("xacache: a shared space could not tidy up", "task", what, "error", err)
	}
}

// aside has the server give up a little before the client does, which saves the connection.
func (s *Store) aside(ctx context.Context, timeout time.Duration, run runner, statements string) ([][]string, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := s.ownConns.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.ownConns.Release(1)
	rows, err := run(ctx, fmt.Sprintf(ownSettings, (timeout*7/8).Milliseconds())+statements)
	return rows, s.explain(err)
}
