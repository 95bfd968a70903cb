package pgspace

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/listen"
	"github.com/xacache/xacache/internal/tuple"
	"github.com/xacache/xacache/xa"
)

const (
	// maxRegistrations is small, since each commit of a write reads them all.
	maxRegistrations = 1000
	// seqPerListener is the gap that Reattach leaves in a sequence. No listener has that many events.
	seqPerListener = 1 << 40
	// eventsPerFetch limits one registration's events in one reply.
	eventsPerFetch = 256
	// bytesPerFetch limits the entries in one reply, beyond the first event of each registration.
	bytesPerFetch = 4 << 20

	countRegistrations = "select count(*) from @registrations where space = $space and expires > @now() and (attached or name is not null)"
)

var errTrigger = errors.New("a shared space has only the trigger Written, since the database tells nobody when a " +
	"process dies and its locks go; use that, or wait with Read or Take")

// registration is one whose listener is in this process. Its events are rows, which a write adds as it commits.
type registration struct {
	tuple.Interest
	listener, lapses int64 // as in its row
	seq              uint64
	branch           *branch         // nil outside a transaction
	own              map[uint64]bool // the entries that it heard of when its transaction wrote them
	delivered        []uint64        // the events whose rows may still be there
	floor            floor           // no event that is still to come has a lower id
	hub              *listen.Hub[tuple.Event]
	detach           func() // discards the queued events
}

func (r *registration) listenerSQL() string { return fmt.Sprintf("(%d,%d)", r.ID, r.listener) }

func (s *Store) listenersLocked() string {
	return join(slices.Collect(maps.Values(s.registrations)), (*registration).listenerSQL)
}

func (s *Store) unregisterSQL(ids ...uint64) string {
	return s.sql("delete from @registrations where space = $space and id = any (%s)", numbers(ids))
}

// Register is tuple.Store's.
func (s *Store) Register(ctx context.Context, interest tuple.Interest, listener tuple.Listener) (tuple.Interest, error) {
	r := &registration{Interest: interest, own: map[uint64]bool{}}
	r.Patterns = s.saltedPatterns(r.Patterns)
	err := s.usable(ctx)
	switch inTx := xa.FromContext(ctx) != nil; {
	case err != nil:
	case inTx && r.Name != "":
		err = tuple.ErrNamedInTx
	case r.Trigger != tuple.Written:
		err = errTrigger
	case inTx:
		r.branch, err = s.join(ctx)
	}
	if err != nil {
		return interest, err
	}
	rows, err := s.apply(ctx, s.sql(countRegistrations+";"+
		"delete from @registrations where space = $space and name = %[1]s and expires <= @now();"+
		"insert into @registrations (space, id, expires, heard, name, handback, patterns) "+
		"select $space, nextval(%[2]s), %[3]s, @now(), nullif(%[1]s, ''), %[4]s, %[5]s where ("+countRegistrations+") < %[6]d "+
		"on conflict do nothing returning id, expires",
		bytesSQL([]byte(r.Name)), s.sequence, s.expirySQL(r.Lease), bytesSQL([]byte(r.Handback)), patternsSQL(r.Patterns), maxRegistrations))
	switch {
	case err != nil:
		return interest, err
	case len(rows) == 2:
		r.Lease = leaseOf(rows[1][0], rows[1][1])
	case r.Name != "" && number(rows[0][0]) < maxRegistrations:
		return interest, tuple.NameTaken(r.Name)
	default:
		return interest, fmt.Errorf("%w: it has %d registrations; cancel some", tuple.ErrFull, maxRegistrations)
	}
	if err := s.attach(r, listener); err != nil {
		s.tidy("end a registration", s.unregisterSQL(r.ID))
		return interest, err
	}
	return r.Interest, nil
}

// Reattach is tuple.Store's. The earlier listener may be in any process.
func (s *Store) Reattach(ctx context.Context, name string, listener tuple.Listener) (tuple.Interest, error) {
	if err := s.usable(ctx); err != nil {
		return tuple.Interest{}, err
	}
	rows, err := s.apply(ctx, s.sql("update @registrations set listener = listener + 1, attached = true, heard = @now() "+
		"where space = $space and name = %s and expires > @now() "+
		"returning id, expires, listener, lapses, encode(handback, 'hex'), (select last_value from @ids)", bytesSQL([]byte(name))))
	switch {
	case err != nil:
		return tuple.Interest{}, err
	case len(rows) == 0:
		return tuple.Interest{}, tuple.NameUnknown(name)
	}
	row := rows[0]
	r := &registration{
		Interest: tuple.Interest{Lease: leaseOf(row[0], row[1]), Name: name, Handback: string(bytesOf(row[4]))},
		listener: number(row[2]), lapses: number(row[3]), seq: uint64(number(row[2])) * seqPerListener,
	}
	// The earlier listener's events are dropped, unless a later Reattach has made the registration its own.
	current := s.sql("id <= %s and exists (select from @registrations r where r.space = $space and (r.id, r.listener) = %s)", row[5], r.listenerSQL())
	for after, more := int64(0), true; more; {
		if rows, err = s.apply(ctx, s.deleteEventsSQL(int64(r.ID), after, current)); err != nil {
			return tuple.Interest{}, err
		}
		after, more = batchEnd(rows[0])
	}
	return r.Interest, s.attach(r, listener)
}

func (s *Store) attach(r *registration, listener tuple.Listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch earlier := s.registrations[r.ID]; {
	case s.life.Err() != nil:
		return tuple.ErrClosed
	case r.branch != nil && r.branch.finished:
		return xa.ErrTxDone
	case earlier != nil && earlier.listener > r.listener:
		return nil // a later Reattach has overtaken this one
	case r.branch != nil:
		r.branch.recordLocked(act{kind: actRegister, registration: r})
	}
	s.dropLocked(r.ID)
	r.hub, r.detach = tuple.Listen(s.life, listener, s.limits.EventQueue, s.logger, &s.dropped)
	s.registrations[r.ID] = r
	return nil
}

// dropLocked ends a registration in this process, with its queued events.
func (s *Store) dropLocked(id uint64) {
	if r := s.registrations[id]; r != nil {
		r.detach()
		delete(s.registrations, id)
	}
}

func (r *registration) postLocked(e tuple.Entry) {
	r.seq++
	r.hub.Post(1, tuple.Event{Registration: r.ID, Seq: r.seq, Handback: r.Handback, Entry: e})
	r.hub.Kick()
}

// announceOwnLocked tells a transaction's registrations of its writes.
func (s *Store) announceOwnLocked(b *branch, entries []tuple.Entry) {
	for _, r := range s.registrations {
		for i := 0; r.branch == b && i < len(entries); i++ {
			if matches(entries[i].Terms, r.Patterns) {
				r.own[entries[i].ID] = true
				r.postLocked(entries[i])
			}
		}
	}
}

// fetchEvents delivers the events that are waiting on the server. Their rows are deleted by the next fetch, so a
// lost reply loses none.
func (s *Store) fetchEvents(ctx context.Context) (heard bool, err error) {
	s.mu.Lock()
	asked, settled := maps.Clone(s.registrations), s.floors.settledFloor()
	var deletions strings.Builder
	var listeners []string
	for _, r := range asked {
		if r.delivered != nil {
			deletions.WriteString(s.sql("delete from @events where "+eachRow("unnest(%[2]s::bigint[]) heard", "@events where registration = %[1]d and id = heard")+";",
				r.ID, numbers(r.delivered)))
		}
		listeners = append(listeners, fmt.Sprintf("(%d,%d,%d)", r.ID, r.listener, r.floor.in(settled.epoch)))
	}
	s.mu.Unlock()
	if listeners == nil {
		return false, nil
	}
	if err := s.learnTypes(ctx); err != nil {
		return false, err
	}
	rows, err := s.apply(ctx, deletions.String()+s.sql(
		"select r.id, r.lapses, r.expires > @now(), e.id, e.entry, e.expires, "+storedType+", encode(e.data, 'hex') "+
			"from (values %s) l (id, listener, floor) join @registrations r on r.space = $space and (r.id, r.listener) = (l.id, l.listener) "+
			"left join lateral (select *, sum(octet_length(data)) over (order by id rows unbounded preceding) - octet_length(data) as earlier "+
			"from @events where registration = r.id and id >= case when %s then l.floor else 0 end order by id limit %d) e on e.earlier < %d "+
			"order by e.id", strings.Join(listeners, ","), s.inEpochSQL(settled.epoch), eventsPerFetch, bytesPerFetch/len(listeners)))
	if err != nil {
		return false, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	alive := map[*registration]bool{}
	for _, r := range asked {
		r.delivered, r.floor = nil, settled
	}
	for _, row := range rows {
		r, hasEvent := asked[uint64(number(row[0]))], row[3] != ""
		if alive[r] = row[2] == "t" || hasEvent; s.registrations[r.ID] != r {
			continue
		}
		if lapses := number(row[1]); lapses != r.lapses { // it was taken for dead, and may have missed events
			r.lapses = lapses
			r.seq++
		}
		if !hasEvent {
			continue
		}
		heard, r.delivered = true, append(r.delivered, uint64(number(row[3])))
		r.floor.id = min(r.floor.id, uint64(number(row[3])))
		if e := (tuple.Entry{Lease: leaseOf(row[4], row[5]), Type: s.types.nameOf(row[6]), Data: bytesOf(row[7])}); !r.own[e.ID] {
			r.postLocked(e)
		}
	}
	maps.DeleteFunc(s.registrations, func(id uint64, r *registration) bool { return asked[id] == r && !alive[r] })
	return heard, nil
}
