package sqlresource

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"
)

const (
	// assumedLimit stands for a limit that is not known. No MySQL has a shorter one.
	assumedLimit = time.Second
	// limitLifetime is how long the absence of a shorter limit is believed.
	limitLifetime = time.Minute
)

// TimeLimit is the shortest of the timeouts by which a server ends a session that is in a transaction.
//
// The failure of a COMMIT that was sent to such a session need not show that it came first: the server may say
// nothing, or something that it can also say after a commit. So a branch that is old enough to have met the limit
// asks a question first, whose failure is a certain rollback. The limit only decides whether to ask, so a session
// with another one can cost a round trip or leave an outcome unknown, and never makes it wrong.
type TimeLimit struct{ latest atomic.Pointer[sighting] }

type sighting struct {
	limit time.Duration
	at    time.Time
}

// Learn takes the limit in milliseconds, as a server has given it. Anything but a positive number means none.
func (l *TimeLimit) Learn(milliseconds string) {
	limit := time.Duration(1<<63 - 1)
	if n, err := strconv.ParseInt(milliseconds, 10, 40); err == nil && n > 0 {
		limit = time.Duration(n) * time.Millisecond
	}
	l.latest.Store(&sighting{limit, time.Now()})
}

// Check runs the query, which returns the limit for Learn, if a transaction of that age may have been ended.
func (l *TimeLimit) Check(ctx context.Context, conn Conn, age time.Duration, query string) error {
	limit := assumedLimit
	if seen := l.latest.Load(); seen != nil && (seen.limit < limit || age >= limit && time.Since(seen.at) < limitLifetime) {
		limit = seen.limit
	}
	if age < limit {
		return nil
	}
	reply, err := conn.Query(ctx, query)
	if err != nil {
		return fmt.Errorf("the session was lost before the commit, %v into the transaction; "+
			"if the server has a timeout for transactions or idle sessions, finish sooner or raise it: %w", age.Round(time.Millisecond), err)
	}
	l.Learn(reply.Value())
	return nil
}

// expiring is a Session whose server may end it after a TimeLimit.
type expiring interface {
	// CheckTimeLimit calls TimeLimit.Check.
	CheckTimeLimit(ctx context.Context) error
}

// checkTimeLimit precedes a commit. One that carries a record needs no check, because the record shows its outcome.
func (b *Branch) checkTimeLimit(ctx context.Context, last *Last) error {
	session, ok := b.session.(expiring)
	if !ok || last != nil && last.Record != nil {
		return nil
	}
	if err := session.CheckTimeLimit(ctx); err != nil {
		return Refused(err)
	}
	return nil
}
