package feed

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/sleep"
)

// About once a second some replica adds a tick: a row with a snapshot of the database. The same statement
// deletes the shared values that the snapshot's changes outdate, and the changes that a tick older than the
// retention includes. So a change is kept for that long from its commit, however early it was written.
//
// A backlog takes several ticks, one for each batch. A tick's snapshot and horizon are the cursors, which stop
// short of their goals if those are too far. So any replica can go on from there, and no row is read again.

const (
	// sweepRows is about how many rows of each kind a batch takes. Failures halve it, down to minSweepRows.
	sweepRows, minSweepRows = 20_000, 500
	// sweepTimeout bounds a batch. It grows for one that a single transaction or tag has made too large.
	sweepTimeout = 30 * time.Second
)

func (f *Feed) tickPause() time.Duration { return min(time.Second, f.config.Retention/4) }

// sweeper is the state of the one goroutine that sweeps.
type sweeper struct {
	*Feed
	rows              int64
	planning, writing timeout

	// These cursors are not in the ticks. They only keep a scan off the dead rows that a long snapshot preserves.
	epoch, firstTick int64 // in that epoch no tick has a lower id
	expiredThrough   int64 // in microseconds since 1970
}

func (f *Feed) newSweeper() *sweeper {
	return &sweeper{Feed: f, rows: sweepRows, writing: timeout{least: sweepTimeout}}
}

func (s *sweeper) run() {
	for {
		select {
		case <-s.running.Done():
			return
		case <-s.sweepDue:
			s.sweep(s.running)
		}
	}
}

// sweep makes ticks until no backlog is left, another replica has taken over or ctx ends.
func (s *sweeper) sweep(ctx context.Context) {
	var failing trouble
	began, pause := time.Now(), s.tickPause()
	s.sweeping.Store(&sweepStatus{began: began})
	defer s.sweeping.Store(nil)
	for {
		more, err := s.sweepBatch(ctx, pause)
		failing.note(s.Feed, "cannot delete the cluster's old changes", err)
		s.sweeping.Store(&sweepStatus{began, err})
		switch {
		case err != nil:
			if pause = s.tickPause(); sleep.For(ctx, pause) != nil {
				return
			}
		case !more:
			return
		default:
			pause = 0
		}
	}
}

// sweepBatch makes one tick, if the last is older than pause. It reports whether it has left a backlog.
func (s *sweeper) sweepBatch(ctx context.Context, pause time.Duration) (more bool, err error) {
	p, err := s.plan(ctx, pause)
	if err != nil || p == nil {
		return false, err
	}
	s.epoch, s.firstTick = p.swept.Epoch, p.firstTick
	var won bool
	err = s.transactWithin(ctx, &s.writing, s.side, beginWrite, func(batch *pgx.Batch) {
		batch.Queue("select " + unsynced)
		batch.Queue(s.sql.sweep, p.arguments(s.expiredThrough, s.rows)...).QueryRow(func(row pgx.Row) error { return row.Scan(&won) })
	})
	if err != nil {
		s.rows = max(s.rows/2, min(s.rows, minSweepRows))
		return false, err
	}
	if won {
		s.expiredThrough = p.expireThrough
	}
	if s.rows >= minSweepRows {
		s.rows = min(s.rows+s.rows/8, sweepRows)
	}
	return won && p.isPartial(), nil
}

// batchPlan says how far the next tick goes. Each of its limits is zero if the batch can reach its goal.
type batchPlan struct {
	lastTick                int64
	swept, horizon, trimmed change.Position // as the last tick has them

	now       change.Position // the goal of swept
	lastSwept uint64          // the last transaction whose changes and values are checked

	firstTick, oldTick int64           // the ticks from the one up to the other are deleted
	old                change.Position // the goal of horizon
	partlyTrimmed      uint64          // the first transaction that may keep some of its changes

	expireThrough int64 // in microseconds since 1970
	moreExpired   bool
}

func (p *batchPlan) isPartial() bool {
	return p.lastSwept != 0 || p.partlyTrimmed != 0 || p.moreExpired
}

// plan returns nil if no tick is due.
func (s *sweeper) plan(ctx context.Context, pause time.Duration) (p *batchPlan, err error) {
	err = s.transactWithin(ctx, &s.planning, s.side, beginRead, func(batch *pgx.Batch) {
		batch.Queue("select " + useIndexOrder)
		batch.Queue(s.sql.plan, pause.Microseconds(), s.config.Retention.Microseconds(), s.epoch, s.firstTick, s.expiredThrough, s.rows).
			QueryRow(func(row pgx.Row) (err error) {
				p, err = readPlan(row)
				return err
			})
	})
	return p, err
}

func readPlan(row pgx.Row) (p *batchPlan, err error) {
	p = new(batchPlan)
	var epoch int64
	var texts [5]string
	err = row.Scan(&p.lastTick, &epoch, &texts[0], &texts[1], &texts[2], &texts[3], &texts[4],
		&p.lastSwept, &p.firstTick, &p.oldTick, &p.partlyTrimmed, &p.expireThrough, &p.moreExpired)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil //nolint:nilnil // No tick is due.
	}
	for i, position := range []*change.Position{&p.swept, &p.horizon, &p.trimmed, &p.now, &p.old} {
		if err == nil {
			*position, err = change.ParseSnapshot(epoch, texts[i])
		}
	}
	return p, err
}

// arguments returns those of sweepSQL.
func (p *batchPlan) arguments(expiredThrough, rows int64) []any {
	nextSwept, nextHorizon := p.now, p.old
	if p.lastSwept != 0 {
		nextSwept = p.swept.Toward(p.now, p.lastSwept)
	}
	if p.partlyTrimmed != 0 {
		nextHorizon = p.horizon.Toward(p.old, p.partlyTrimmed-1)
	}
	return []any{
		p.lastTick, p.swept.Epoch, p.swept.Snapshot(), nextSwept.Snapshot(), p.trimmed.Snapshot(),
		p.horizon.Snapshot(), nextHorizon.Snapshot(), p.old.Snapshot(), int64(p.partlyTrimmed), rows,
		p.firstTick, p.oldTick, expiredThrough, p.expireThrough,
	}
}
