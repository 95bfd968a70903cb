package pgspace

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sleep"
	"github.com/xacache/xacache/internal/tuple"
)

// A floor is an id below which a scan can find nothing, now or later. Scans start there, so that they do not pass
// again over expired entries, or over the deleted rows that an old snapshot keeps in the indexes.
//
//  1. Ids are not committed in order, so a floor never passes an id that an open transaction may have drawn. A writer
//     sets its marks before it draws one, and so shows in pg_locks.
//  2. A floor passes an expired entry only when every renewal that began before the expiry has ended.
//  3. A floor passes only ids that a crash cannot hand out again, and it holds for one epoch: one run of the server,
//     and one sequence. So it outlasts no failover or restore.
//  4. An older snapshot may see entries below a floor, so only READ COMMITTED uses one.
type floor struct {
	id    uint64
	epoch string
}

// in returns the id if the floor belongs to the epoch, and otherwise zero.
func (f floor) in(epoch string) uint64 {
	if f.epoch != epoch {
		return 0
	}
	return f.id
}

const (
	// maintainEvery is the pause between two advances of the floors, while the store is in use.
	maintainEvery = time.Second
	// minAdvance is how many new ids make an advance worth a forced write.
	minAdvance = 256
	// A term has a floor of its own once two searches between advances have used it, until it goes unused for
	// maxIdleRounds. Neither the terms with a floor nor the candidates are more than maxFloors.
	maxFloors     = 256
	maxIdleRounds = 600
	// expiryMargin allows for a renewal that ends a lease at a moment just past.
	expiryMargin = time.Second
)

// floors is a store's floors. All belong to the epoch of settled.
type floors struct {
	mu      sync.Mutex               // is taken after the store's
	settled floor                    // no transaction that has drawn a lower id is still open
	byTerm  map[tuple.Term]termFloor // that of the whole space is under everything
	uses    map[tuple.Term]int       // since the last advance

	// The rest belongs to the holder of advancing.
	advancing sync.Mutex
	durable   uint64  // the highest id whose drawing is known to be on disk
	awaited   *sample // one whose transactions have yet to end
}

type termFloor struct {
	id         uint64
	idleRounds int
}

// sample is the server's state at one moment.
type sample struct {
	epoch  string
	lastID uint64
	now    int64
	// open has the ids of the transactions that were writing to the space or renewing a lease. One is empty if its
	// transaction had none yet.
	open []string
	// awaitedOpen says that a transaction of the awaited sample has not ended.
	awaitedOpen bool
}

func (s *Store) epochSQL() string {
	return fmt.Sprintf("pg_catalog.concat((pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()) * 1e3)::bigint, "+
		"' ', %s::pg_catalog.regclass::pg_catalog.oid)", s.sequence)
}

func (s *Store) inEpochSQL(epoch string) string {
	return s.epochSQL() + " = " + pgrules.QuoteExact(epoch)
}

// startSQL returns the id at which a search for the patterns starts, which is first or more.
func (s *Store) startSQL(first uint64, patterns []tuple.Pattern) string {
	start := s.floors.use(patterns)
	if start.id <= first {
		return strconv.FormatUint(first, 10)
	}
	return fmt.Sprintf("case when %s and pg_catalog.current_setting('transaction_isolation') = 'read committed' then %d else %d end",
		s.inEpochSQL(start.epoch), start.id, first)
}

// use returns the floor of the entries that match any of the patterns, and notes the use of their terms.
func (f *floors) use(patterns []tuple.Pattern) floor {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.uses == nil {
		f.uses = map[tuple.Term]int{}
	}
	f.uses[everything]++
	lowest := uint64(math.MaxInt64)
	for _, pattern := range patterns {
		highest := f.byTerm[everything].id
		for _, term := range pattern {
			own, has := f.byTerm[term]
			if highest = max(highest, own.id); has || f.uses[term] > 0 || len(f.uses) < maxFloors {
				f.uses[term]++
			}
		}
		lowest = min(lowest, highest)
	}
	return floor{min(lowest, f.settled.id), f.settled.epoch}
}

func (f *floors) settledFloor() floor {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.settled
}

// ofSpace returns the floor of all the entries.
func (f *floors) ofSpace() floor {
	f.mu.Lock()
	defer f.mu.Unlock()
	return floor{f.byTerm[everything].id, f.settled.epoch}
}

// maintain keeps the floors up to date. A store that is not in use does that seldom.
func (s *Store) maintain() {
	last := time.Now()
	for pause := maintainEvery; sleep.For(s.life, pause) == nil; {
		s.mu.Lock()
		s.floors.mu.Lock()
		inUse := len(s.floors.uses) > 0 || len(s.registrations) > 0
		s.floors.mu.Unlock()
		s.mu.Unlock()
		if pause = maintainEvery; inUse || time.Since(last) > tendEvery {
			last = time.Now()
			s.advancing.begin()
			more, err := s.advance(s.life)
			if s.report(&s.advancing, err); more {
				pause = firstPause
			}
		}
	}
}

// advance raises the floors as far as the latest settled sample allows, and reports whether they can go further.
func (s *Store) advance(ctx context.Context) (more bool, err error) {
	f := &s.floors
	f.advancing.Lock()
	defer f.advancing.Unlock()
	terms := f.wanted()
	current, err := s.sample(ctx, f.awaited)
	if err != nil {
		return false, err
	}
	if current.epoch != f.settledFloor().epoch || current.lastID < f.durable {
		f.durable, f.awaited = 0, nil
		f.mu.Lock()
		f.settled, f.byTerm = floor{epoch: current.epoch}, map[tuple.Term]termFloor{}
		f.mu.Unlock()
	}
	if current.lastID >= f.durable+minAdvance {
		// A commit that has written something flushes the log, and with it the sequence's earlier records.
		rows, err := s.housekeep(ctx, s.sql("insert into @terms values ('%[1]x', -nextval(%[2]s)); "+
			"delete from @terms where term = '%[1]x' and id = -currval(%[2]s) returning %[3]s, -id", everything[:], s.sequence, s.epochSQL()))
		if err != nil || rows[0][0] != current.epoch || uint64(number(rows[0][1])) <= current.lastID {
			return false, err
		}
		f.durable = current.lastID
	}
	current.lastID = min(current.lastID, f.durable)

	var settled *sample
	switch {
	case len(current.open) == 0:
		settled, f.awaited = &current, nil
	case f.awaited != nil && !current.awaitedOpen:
		settled, f.awaited = f.awaited, nil
	}
	if f.awaited == nil && len(current.open) > 0 && !slices.Contains(current.open, "") {
		f.awaited = &current
	}
	if settled == nil || settled.lastID == 0 {
		return false, nil
	}
	return s.raise(ctx, terms, *settled)
}

// wanted returns the terms that should have a floor, beginning with everything, and drops the floors of the others.
func (f *floors) wanted() []tuple.Term {
	f.mu.Lock()
	defer f.mu.Unlock()
	terms := []tuple.Term{everything}
	for term, own := range f.byTerm {
		if own.idleRounds++; f.uses[term] > 0 {
			own.idleRounds = 0
		}
		switch f.byTerm[term] = own; {
		case term == everything:
		case own.idleRounds > maxIdleRounds:
			delete(f.byTerm, term)
		case own.idleRounds == 0:
			terms = append(terms, term)
		}
	}
	room := maxFloors - len(f.byTerm)
	for term, uses := range f.uses {
		if _, has := f.byTerm[term]; !has && term != everything && uses > 1 && room > 0 {
			terms, room = append(terms, term), room-1
		}
	}
	clear(f.uses)
	return terms
}

// sample reads the sequence and the clock before the locks, so a transaction that it does not list has ended, or
// gets a later id and a later time.
func (s *Store) sample(ctx context.Context, awaited *sample) (sample, error) {
	var xids []string
	if awaited != nil {
		xids = awaited.open
	}
	rows, err := s.housekeep(ctx, s.sql("select %s, last_value - (not is_called)::int, @now() from @ids;"+
		"with locks as materialized (select *, database = (select oid from pg_database where datname = current_database()) as ours from pg_locks) "+
		"select exists (select from locks where transactionid::text = any ('{%s}') and mode = 'ExclusiveLock')::text "+
		"union all select x.transactionid::text from locks l "+
		"left join locks x on x.virtualtransaction = l.virtualtransaction and x.locktype = 'transactionid' and x.mode = 'ExclusiveLock' "+
		"where l.ours and (l.locktype = 'advisory' and l.objsubid = 1 and l.mode = 'ShareLock' and (l.classid::bigint << 32 | l.objid::bigint) = any (%s) "+
		"or l.relation = %s::regclass and l.mode = 'RowExclusiveLock')",
		s.epochSQL(), strings.Join(xids, ","), numbers([]mark{s.mark(markWritten, everything), s.mark(markBulk, everything)}), s.amendments))
	if err != nil {
		return sample{}, err
	}
	current := sample{epoch: rows[0][0], lastID: uint64(number(rows[0][1])), now: number(rows[0][2])}
	for _, row := range rows[1:] {
		switch row[0] {
		case "true":
			current.awaitedOpen = true
		case "false":
		default:
			current.open = append(current.open, row[0])
		}
	}
	return current, nil
}

// raise moves each term's floor to its first entry that had not expired at the sample, or over a batch of those that had.
func (s *Store) raise(ctx context.Context, terms []tuple.Term, settled sample) (more bool, err error) {
	f := &s.floors
	statements := []string{"select " + s.epochSQL()}
	f.mu.Lock()
	for _, term := range terms {
		list := s.sql("@terms where term = '%x'", term[:])
		if term == everything {
			list = s.sql("@entries where space = $space")
		}
		statements = append(statements, s.sql("select coalesce(min(id), %[3]d + 1), bool_or(n = %[4]d) from (select id, n from "+
			"(select id, row_number() over (order by id rows unbounded preceding) n from %[1]s and id between %[2]d and %[3]d order by id) l "+
			"where n = %[4]d or (select "+expiryOfEntry+" from @entries e where e.space = $space and e.id = l.id) > %[5]d limit 1) first",
			list, max(f.byTerm[term].id, f.byTerm[everything].id), settled.lastID, batchSize, settled.now-expiryMargin.Microseconds()))
	}
	f.mu.Unlock()
	rows, err := s.housekeep(ctx, strings.Join(statements, ";"))
	if err != nil || rows[0][0] != settled.epoch {
		return false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.settled.id = max(f.settled.id, settled.lastID+1)
	for i, term := range terms {
		own := f.byTerm[term]
		own.id = max(own.id, uint64(number(rows[i+1][0])))
		f.byTerm[term], more = own, more || rows[i+1][1] == "t"
	}
	return more, nil
}
