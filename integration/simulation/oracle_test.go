package simulation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

// healingTime is how long recovery is given once the faults have stopped.
const healingTime = time.Minute

// checkRead requires the cache to give a value that the row had at some time during the call.
func (p *process) checkRead(ctx context.Context, s slot) error {
	before := len(s.server.History(s.row))
	got, _, err := p.cacheOf(s).Get(ctx, s.row)
	if err != nil || p.dead.Load() {
		return err
	}
	p.mark("read: value")
	values := append([]int{0}, s.server.History(s.row)...)
	switch {
	case slices.Contains(values[before:], got.Row):
	case slices.Contains(values, got.Row):
		p.violate("stale read: the cache has %d for %s, whose row had reached %d", got.Row, s.row, values[before])
	default:
		p.violate("read ahead: the cache has %d for %s, which the row has never had", got.Row, s.row)
	}
	return nil
}

// checkResult requires a commit to say which of its possible ends it came to.
func (p *process) checkResult(tx *transaction, committing bool) {
	switch err := tx.result; {
	case err == nil:
		protocol := cacheOnly
		if len(tx.rows) > 0 {
			protocol = onePhase
		}
		p.mark("committed: " + cmp.Or(tx.protocol, protocol))
	case errors.Is(err, xa.ErrHeuristic):
		p.violate("%v reports a heuristic outcome, though nobody interfered: %v", tx, err)
	case errors.Is(err, xa.ErrOutcomeUnknown):
		if errors.Is(err, xa.ErrConflict) || errors.Is(err, xa.ErrRolledBack) {
			p.violate("%v has an unknown outcome that invites a retry: %v", tx, err)
		}
	case committing && !errors.Is(err, xa.ErrRolledBack):
		p.violate("%v does not say how its commit ended: %v", tx, err)
	case errors.Is(err, xa.ErrConflict):
		p.mark("outcome: conflict")
	default:
		p.mark("outcome: rolled back")
	}
}

// checkHealing closes the last manager, once it has been seen to settle everything.
func (p *process) checkHealing(tm *txm.Manager) {
	ctx, cancel := context.WithTimeout(context.Background(), healingTime)
	defer cancel()
	time.Sleep(max(maxDelay, fakedb.SessionLife)) // what is on its way lands, and dead sessions end
	p.awaitNothingPrepared(ctx)
	if err := tm.Recovery().Wait(ctx); err != nil {
		p.violate("recovery does not finish: %v", err)
	}
	if heuristics := tm.Recovery().Report().Heuristics; len(heuristics) > 0 {
		p.violate("recovery reports a heuristic outcome, though nobody interfered: %v", heuristics[0])
	}
	p.background.Wait() // a dead process's clients write their records until they return
	p.checkState()

	err := p.transact(tm, func(ctx context.Context, tx *transaction) (err error) {
		for _, s := range p.slots {
			err = errors.Join(err, p.writeSlot(ctx, tx, s))
		}
		return err
	})
	if err != nil {
		p.violate("some key or row can no longer be written: %v", err)
	}
	if err := tm.Close(); err != nil {
		p.violate("the manager does not close: %v", err)
	}
	p.checkNothingLeft()

	// What the caches show must be on disk too, and be served without a manager.
	p.closeCaches()
	if err := p.openCaches(); err != nil {
		p.violate("the caches do not open again: %v", err)
		return
	}
	p.checkSlots(nil) // the last write left no notes
}

func (w *world) awaitNothingPrepared(ctx context.Context) {
	for _, server := range w.servers {
		for len(server.Prepared()) > len(strangers) && sleep(ctx, time.Second) {
		}
		if prepared := server.Prepared(); !slices.Equal(prepared, strangers) {
			w.violate("%s should hold the strangers' branches and no other, and holds %v", server.Name(), prepared)
		}
	}
}

// checkState compares every resource with what the clients were told.
func (p *process) checkState() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	notes := map[string][]entry{} // by row, the entries that committed notes replaced
	runners := p.checkSpace(ctx)
	for _, tx := range p.transactions {
		if p.checkOutcome(ctx, tx, runners) && tx.noted != nil {
			if slices.Contains(notes[tx.noted.row], tx.notedOver) {
				p.violate("lost update: %v did not see an earlier note", tx)
			}
			notes[tx.noted.row] = append(notes[tx.noted.row], tx.notedOver)
		}
	}
	p.checkSlots(notes)
}

// checkSlots requires each cache to equal its row, and to count the notes made since the row last changed.
func (p *process) checkSlots(notes map[string][]entry) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	for _, s := range p.slots {
		want := entry{Row: s.server.Value(s.row)}
		for _, over := range notes[s.row] {
			if over.Row == want.Row {
				want.Notes++
			}
		}
		if got, _, err := p.cacheOf(s).Get(ctx, s.row); err != nil || got != want {
			p.violate("the cache should end with %v for %s, and has %v (error: %v)", want, s.row, got, err)
		}
	}
}

// checkOutcome requires all of a transaction's writes or none, as its client was told, and says which.
func (p *process) checkOutcome(ctx context.Context, tx *transaction, runners []int) (committed bool) {
	places := map[bool][]string{} // by whether the write is there
	for _, s := range tx.rows {
		present := slices.Contains(s.server.History(s.row), tx.number)
		places[present] = append(places[present], s.server.Name()+"/"+s.row)
	}
	for _, manager := range tx.witnesses {
		_, present, err := p.caches[manager].witnesses.Get(ctx, tx.number)
		if err != nil {
			p.violate("%s cannot be read: %v", manager, err)
			return false
		}
		places[present] = append(places[present], manager)
	}
	if tx.ranLap {
		present := slices.Contains(runners, tx.number)
		places[present] = append(places[present], "the space")
	}

	committed, absent := len(places[true]) > 0, len(places[false]) > 0
	switch unknown := errors.Is(tx.result, xa.ErrOutcomeUnknown); {
	case committed && absent:
		p.violate("not atomic: %v is in %v and not in %v", tx, places[true], places[false])
	case !tx.told:
	case tx.result == nil && absent:
		p.violate("lost commit: %v was acknowledged", tx)
	case unknown && committed:
		p.mark("outcome: unknown, committed")
	case unknown:
		p.mark("outcome: unknown, rolled back")
	case tx.result != nil && committed:
		p.violate("misreported: %v committed, and returned %v", tx, tx.result)
	}
	return committed
}

// checkNothingLeft requires a clean close to leave no record anywhere, and no connection in use.
func (p *process) checkNothingLeft() {
	for _, server := range p.servers {
		if held := p.rows[server.Name()].Connections(); held > 0 {
			p.violate("%d connections to %s were never given back", held, server.Name())
		}
	}
	for name, log := range p.logs {
		store := (*logstore.Store)(log)
		decisions, err := store.Decisions()
		p.requireNone(len(decisions), err, "decisions in log "+name)
		prepared, err := store.AllPrepared()
		p.requireNone(len(prepared), err, "prepare records in log "+name)
		for _, server := range p.servers {
			marks, err := store.Marks(server.Name())
			p.requireNone(len(marks), err, "marks in log "+name)
			p.requireNone(server.Records(log.Node()), nil, "commit records in "+server.Name())
		}
	}
}

func (w *world) requireNone(count int, err error, what string) {
	if count > 0 || err != nil {
		w.violate("a clean close left %d %s (error: %v)", count, what, err)
	}
}

// alarms is the manager's logger. The manager logs an error for a heuristic outcome and for lost commits,
// and no fault here can cause either.
type alarms struct{ *world }

func (alarms) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelError }
func (a alarms) WithAttrs([]slog.Attr) slog.Handler             { return a }
func (a alarms) WithGroup(string) slog.Handler                  { return a }

func (a alarms) Handle(_ context.Context, record slog.Record) error {
	text := record.Message
	record.Attrs(func(attr slog.Attr) bool { text += fmt.Sprint(" ", attr); return true })
	a.violate("false alarm: %s", text)
	return nil
}
