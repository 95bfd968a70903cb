package pgspace

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/sleep"
)

const (
	// grace is how long an entry stays after its lease, so that a renewal that came just in time finds it. It is also
	// how long a listener may be silent before it is taken for dead.
	grace = time.Minute
	// maxSilence is how much longer an unnamed registration outlasts its listener.
	maxSilence = 24 * time.Hour
	// fullSweepEvery is how often a sweep starts from the beginning while an old snapshot keeps deleted rows.
	fullSweepEvery = time.Hour
	// lowest is below every id and time.
	lowest = -math.MaxInt64
	// skipLocked keeps a sweep from waiting for a transaction or for another sweep.
	skipLocked = " for update skip locked"
	// sweepRetryPause follows a sweep that failed.
	sweepRetryPause = time.Second
)

// sweeper is the progress of the sweep, which removes what has ended. A pass goes through four tables, a batch at a
// time, and after a failure it goes on where it was.
//
// While an old snapshot keeps deleted rows in the indexes, a pass starts beyond those that the last one left behind.
// That delays only the removal of the few rows that it had to skip, and nobody can see those.
type sweeper struct {
	mu       sync.Mutex
	oldest   string    // the oldest snapshot's xmin at the start of the last pass
	lastFull time.Time // when a pass last started from the beginning

	steps []func(context.Context) (more bool, err error) // what is left of the pass
	past  int64                                          // what expired before this is removed

	expiry                    int64
	registrations, amendments idCursor
	sweepsEvents              bool
	registration, event       int64 // the last event that was looked at
}

// idCursor is a place in a table that is read in the order of its ids.
type idCursor struct {
	after int64
	next  int64 // where the following pass may start
}

// restart begins a pass. No row that is added later has an id below limit.
func (c *idCursor) restart(full bool, limit int64) {
	if c.after, c.next = c.next-1, limit; full {
		c.after = lowest
	}
}

// move reads the columns of batchEnd, and then the lowest id that the batch has kept.
func (c *idCursor) move(row []string) (more bool) {
	if row[2] != "" {
		c.next = min(c.next, number(row[2]))
	}
	c.after, more = batchEnd(row)
	return more
}

// batchEnd reads a batch's highest key and its size, and reports whether another batch may follow.
func batchEnd(row []string) (last int64, more bool) {
	return number(row[0]), number(row[1]) == batchSize
}

// tend sweeps until the store is closed.
func (s *Store) tend() {
	for pause := tendEvery; sleep.For(s.life, pause) == nil; {
		s.sweeping.begin()
		_, err := s.sweep(s.life)
		if pause = tendEvery; err != nil {
			pause = sweepRetryPause
		}
		s.report(&s.sweeping, err)
	}
}

// sweep makes or finishes a pass, and returns how many batches that took.
func (s *Store) sweep(ctx context.Context) (batches int, err error) {
	w := &s.sweeper
	w.mu.Lock()
	defer w.mu.Unlock()
	// After an outage this process must not take its own listeners for dead.
	if err = s.heartbeat(ctx); err == nil && len(w.steps) == 0 {
		err = s.beginSweep(ctx)
	}
	for ; err == nil && len(w.steps) > 0; batches++ {
		var more bool
		if more, err = w.steps[0](ctx); err == nil && !more {
			w.steps = w.steps[1:]
		}
	}
	if err != nil {
		return batches, err
	}
	return batches, s.pruneUnusable(ctx)
}

func (s *Store) beginSweep(ctx context.Context) error {
	entries, settled := s.floors.ofSpace(), s.floors.settledFloor()
	rows, err := s.housekeep(ctx, s.sql("select @now(), %s, (select xmin from ("+
		"select backend_xmin as xmin from pg_stat_activity where datname = current_database() or datname is null "+
		"union all select xmin from pg_replication_slots) snapshots where xmin is not null order by age(xmin) desc limit 1)", s.epochSQL()))
	if err != nil {
		return err
	}
	w, epoch, oldest := &s.sweeper, rows[0][1], rows[0][1]+" "+rows[0][2]
	full := oldest != w.oldest || time.Since(w.lastFull) > fullSweepEvery
	if full {
		w.lastFull, w.expiry = time.Now(), lowest
	}
	w.oldest, w.past = oldest, number(rows[0][0])-grace.Microseconds()
	w.registrations.restart(full, int64(settled.in(epoch)))
	w.amendments.restart(full, int64(entries.in(epoch)))
	w.sweepsEvents, w.registration, w.event = full, lowest, math.MaxInt64
	w.steps = append(w.steps, s.sweepRegistrations, s.sweepEntries, s.sweepAmendments, s.sweepEvents)
	return nil
}

// sweepRegistrations removes those that have ended, and detaches those whose listeners are silent.
func (s *Store) sweepRegistrations(ctx context.Context) (more bool, err error) {
	const lookup = "@registrations r where space = $space and r.id = batch.id and "
	const ended = "(expires < %[3]d or name is null and heard < %[4]d)"
	w := &s.sweeper
	rows, err := s.housekeep(ctx, s.sql(
		"with batch as materialized (select id from @registrations where space = $space and id > %[1]d order by id limit %[2]d), "+
			"gone as (delete from @registrations where "+eachRow("batch", lookup+ended+skipLocked)+" returning id), "+
			"detached as (update @registrations set attached = false, lapses = lapses + 1 "+
			"where "+eachRow("batch", lookup+"attached and heard < %[3]d and not "+ended+skipLocked)+" returning id) "+
			"select max(id), count(*), min(id) filter (where id not in (select id from gone)), exists (table gone) or exists (table detached) from batch",
		w.registrations.after, batchSize, w.past, w.past-maxSilence.Microseconds()))
	if err != nil {
		return false, err
	}
	w.sweepsEvents = w.sweepsEvents || rows[0][3] == "t"
	return w.registrations.move(rows[0]), nil
}

// removeExpired follows a query named batch, and removes those of its entries that expired before the first argument.
var removeExpired = "gone as (delete from @entries where " +
	eachRow("batch", "@entries e where space = $space and e.id = batch.id and "+expiryOfEntry+" < %[1]d"+skipLocked) + " returning id, terms), " +
	"unlisted as (delete from @terms where " + eachRow("gone, unnest(gone.terms) u (term)", "@terms t where t.term = u.term and t.id = gone.id") + ") "

// sweepEntries removes the entries whose first lease has ended, unless they have been renewed.
func (s *Store) sweepEntries(ctx context.Context) (more bool, err error) {
	w := &s.sweeper
	rows, err := s.housekeep(ctx, s.sql("with batch as materialized (select id, expires from @entries "+
		"where space = $space and expires >= %[2]d and expires < %[1]d order by expires limit %[3]d), "+
		removeExpired+"select max(expires), count(*), exists (table gone) from batch", w.past, w.expiry, batchSize))
	if err != nil {
		return false, err
	}
	// The next batch starts at the same expiry, which other entries may share.
	switch last, more := batchEnd(rows[0]); {
	case !more:
		w.expiry = w.past
		return false, nil
	case last == w.expiry && rows[0][2] != "t":
		w.expiry++
	default:
		w.expiry = last
	}
	return true, nil
}

// sweepAmendments removes the entries whose renewed lease has ended, and the amendments of entries that are gone.
// An entry that is missing may also have yet to be committed.
func (s *Store) sweepAmendments(ctx context.Context) (more bool, err error) {
	w, settled := &s.sweeper, s.floors.settledFloor()
	rows, err := s.housekeep(ctx, s.sql(
		"with scanned as materialized (select id, expires from @amendments where space = $space and id > %[2]d order by id limit %[3]d), "+
			"batch as (select id from scanned where expires < %[1]d), "+removeExpired+", "+
			"unused as (delete from @amendments where "+eachRow("scanned", "@amendments a where space = $space and a.id = scanned.id "+
			"and (a.id in (select id from gone) or (horizon < pg_snapshot_xmin(pg_current_snapshot()) or a.id < %[4]d and %[5]s) "+
			"and (select id from @entries e where e.space = $space and e.id = a.id) is null)"+skipLocked)+" returning id) "+
			"select max(id), count(*), min(id) filter (where id not in (select id from unused)) from scanned",
		w.past, w.amendments.after, batchSize, settled.id, s.inEpochSQL(settled.epoch)))
	if err != nil {
		return false, err
	}
	return w.amendments.move(rows[0]), nil
}

// sweepEvents removes the events that no listener waits for. Those of a registration that is gone name no space, so
// this looks at all spaces', with one index lookup for each registration that has any.
func (s *Store) sweepEvents(ctx context.Context) (more bool, err error) {
	const unheard = "registration not in (select id from @registrations where attached)"
	w := &s.sweeper
	if !w.sweepsEvents {
		return false, nil
	}
	if w.event != math.MaxInt64 {
		rows, err := s.housekeep(ctx, s.deleteEventsSQL(w.registration, w.event, s.sql(unheard)))
		if err != nil {
			return false, err
		}
		if w.event, more = batchEnd(rows[0]); !more {
			w.event = math.MaxInt64
		}
		return true, nil
	}
	rows, err := s.housekeep(ctx, s.sql("with recursive walk (id, n, unheard) as (select (%[2]d)::bigint, 0, false union all "+
		"select registration, n + 1, "+unheard+" from walk, lateral (select registration from @events where registration > walk.id order by registration limit 1) e "+
		"where not unheard and n < %[1]d) select id, n, unheard from walk order by n desc limit 1", batchSize, w.registration))
	if err != nil {
		return false, err
	}
	if w.registration, more = batchEnd(rows[0]); rows[0][2] == "t" {
		w.event, more = lowest, true
	}
	return more, nil
}

// deleteEventsSQL deletes a batch of the registration's events that meet the condition, and selects the columns of batchEnd.
func (s *Store) deleteEventsSQL(registration, after int64, condition string) string {
	return s.sql("with gone as (delete from @events where ctid = any (array(select ctid from @events "+
		"where registration = %d and id > %d and %s order by id limit %d for update skip locked)) returning id) select max(id), count(*) from gone",
		registration, after, condition, batchSize)
}

// pruneUnusable forgets the unusable entries that are gone.
func (s *Store) pruneUnusable(ctx context.Context) error {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.unusable))
	s.mu.Unlock()
	for batch := range slices.Chunk(ids, batchSize) {
		rows, err := s.glance(ctx, s.sql("select u from unnest(%s::bigint[]) u "+
			"where coalesce((select "+expiryOfEntry+" from @entries e where space = $space and id = u), 0) <= @now()", numbers(batch)))
		if err != nil {
			return err
		}
		s.mu.Lock()
		for _, row := range rows {
			delete(s.unusable, uint64(number(row[0])))
		}
		s.mu.Unlock()
	}
	return nil
}
