package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/fakedb"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/txm"
)

// The protocols, as the network and the work of a transaction reveal them.
const (
	cacheOnly    = "cache only"
	onePhase     = "one phase"
	twoPhase     = "two phases"
	lastInline   = "last resource, write set in the record"
	lastForced   = "last resource, write set in the log"
	lastVolatile = "last resource, no write set"
	lastOfMany   = "last resource, with prepared branches"
)

var protocols = []string{cacheOnly, onePhase, twoPhase, lastInline, lastForced, lastVolatile, lastOfMany}

// transaction is what a client tried, and what it was told. It writes its number wherever it writes.
type transaction struct {
	number int

	rows      []slot   // that it wrote; a row that no cache copies has no manager
	witnesses []string // the cache managers in which it left one
	noted     *slot    // whose entry it changed without changing the row
	notedOver entry    // the entry that it replaced
	ranLap    bool     // it took the baton from the space

	told   bool // its process lived to hear the result
	result error

	mu       sync.Mutex
	protocol string
}

type transactionKey struct{}

// noteRequest learns the protocol of the transaction that sends a request.
func noteRequest(ctx context.Context, request fakedb.Request) {
	tx, _ := ctx.Value(transactionKey{}).(*transaction)
	if tx == nil || request.Op != fakedb.Prepare && request.Op != fakedb.CommitWithRecord {
		return
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if request.Op == fakedb.Prepare {
		tx.protocol = twoPhase
		return
	}
	switch decision, _ := logstore.DecodeDecision(request.Record); {
	case len(decision.Branches) > 0:
		tx.protocol = lastOfMany
	case len(decision.Sets) == 0:
		tx.protocol = lastVolatile
	case len(decision.Sets[0].Set) == 0:
		tx.protocol = lastForced
	default:
		tx.protocol = lastInline
	}
}

func (p *process) startClients(tm *txm.Manager) (stop func()) {
	return p.repeat(3, max(150*time.Millisecond, p.fate.lifetime/3), func() {
		p.varyTraits()
		work := pick(p.world, p.writeSlots, p.writeSlots, p.writeSlots, p.writeSlots, p.writeRows, p.annotate, p.annotate, p.refresh, p.runLap, p.runLap)
		if p.hot {
			work = p.writeHotSlot
		}
		_ = p.transact(tm, work) // the result is on record
	})
}

var errChangedMind = errors.New("the application rolls back")

func (p *process) transact(tm *txm.Manager, work func(context.Context, *transaction) error) error {
	p.mu.Lock()
	tx := &transaction{number: len(p.transactions) + 1}
	p.transactions = append(p.transactions, tx)
	p.mu.Unlock()

	committing := false
	err := tm.Run(context.WithValue(context.Background(), transactionKey{}, tx), func(ctx context.Context) error {
		p.note("transaction %d is %s", tx.number, txm.FromContext(ctx).ID())
		if err := work(ctx, tx); err != nil {
			return err
		}
		if p.chance(4) && !p.isCalm() {
			return errChangedMind
		}
		committing = true
		return nil
	})
	p.mu.Lock()
	tx.told, tx.result = !p.dead.Load(), err
	p.mu.Unlock()
	if tx.told {
		p.note("%v returns %v", tx, err)
		p.checkResult(tx, committing)
	}
	return err
}

// writeSlots changes one or two rows, and keeps their caches in step.
func (p *process) writeSlots(ctx context.Context, tx *transaction) error {
	first, second := p.intN(len(p.slots)), p.intN(2*len(p.slots))
	for i, s := range p.slots { // in order, so that few deadlocks waste the time
		if i == first || i == second {
			if err := p.writeSlot(ctx, tx, s); err != nil {
				return err
			}
		}
	}
	return nil
}

// writeHotSlot may dawdle, so that transactions do not commit in the order in which they began.
func (p *process) writeHotSlot(ctx context.Context, tx *transaction) error {
	if p.chance(50) {
		time.Sleep(p.upTo(150 * time.Millisecond))
	}
	return p.writeSlot(ctx, tx, p.slots[0])
}

func (p *process) writeSlot(ctx context.Context, tx *transaction, s slot) error {
	c := p.cacheOf(s)
	if !s.exact && p.chance(25) {
		if err := p.checkRead(ctx, s); err != nil {
			return err
		}
	}
	err := p.writeRow(ctx, tx, s)
	switch {
	case err != nil:
	case s.exact || p.chance(60):
		err = c.Put(ctx, s.row, entry{Row: tx.number})
	default:
		_, err = c.Remove(ctx, s.row)
	}
	if err != nil || p.chance(60) {
		return err
	}
	return p.leaveWitness(ctx, tx, s.manager)
}

// writeRows changes rows that no cache copies, on one server or on several.
func (p *process) writeRows(ctx context.Context, tx *transaction) error {
	first, second := p.intN(len(p.servers)), p.intN(2*len(p.servers))
	for i, server := range p.servers {
		if i == first || i == second {
			if err := p.writeRow(ctx, tx, slot{server: server, row: fmt.Sprint("own", tx.number)}); err != nil {
				return err
			}
		}
	}
	return nil
}

// annotate changes an entry and not its row. A redo that came out of turn would undo it.
func (p *process) annotate(ctx context.Context, tx *transaction) (err error) {
	s := pick(p.world, p.slots...)
	if !s.exact {
		_, err = p.cacheOf(s).Remove(ctx, s.row)
		return err
	}
	switch p.intN(5) {
	case 0:
		_, err = p.rows[s.server.Name()].Lock(ctx, s.row)
	case 1:
		err = p.writeRows(ctx, tx)
	}
	if err != nil {
		return err
	}
	old, _, err := p.cacheOf(s).Get(ctx, s.row)
	if err != nil {
		return err
	}
	tx.noted, tx.notedOver = &s, old
	if err := p.cacheOf(s).Put(ctx, s.row, entry{old.Row, old.Notes + 1}); err != nil {
		return err
	}
	return p.leaveWitness(ctx, tx, s.manager)
}

// refresh puts a value that it read without a lock, which a cache with a loader must make safe.
func (p *process) refresh(ctx context.Context, _ *transaction) error {
	s := pick(p.world, slices.DeleteFunc(slices.Clone(p.slots), func(s slot) bool { return s.exact })...)
	value, err := p.load(ctx, s.row)
	if err != nil {
		return err
	}
	p.note("%s is refreshed with %d", s.row, value.Row)
	return p.cacheOf(s).Put(ctx, s.row, value)
}

func (p *process) writeRow(ctx context.Context, tx *transaction, s slot) error {
	tx.rows = append(tx.rows, s)
	return p.rows[s.server.Name()].Set(ctx, s.row, tx.number)
}

func (p *process) leaveWitness(ctx context.Context, tx *transaction, manager string) error {
	witnesses := p.caches[manager].witnesses
	if witnesses == nil || slices.Contains(tx.witnesses, manager) {
		return nil
	}
	tx.witnesses = append(tx.witnesses, manager)
	return witnesses.Put(ctx, tx.number, true)
}

func (p *process) startReaders() (stop func()) {
	return p.repeat(2, 100*time.Millisecond, func() {
		ctx, cancel := context.WithTimeout(context.Background(), 120*time.Millisecond)
		defer cancel()
		if p.checkRead(ctx, pick(p.world, p.slots...)) != nil {
			p.mark("read: refused")
		}
	})
}

func (tx *transaction) String() string {
	var work []string
	for _, s := range tx.rows {
		work = append(work, s.server.Name()+"/"+s.row)
	}
	if tx.noted != nil {
		work = append(work, fmt.Sprintf("note on %s over %v", tx.noted.row, tx.notedOver))
	}
	return fmt.Sprintf("transaction %d (%s)", tx.number, strings.Join(work, ", "))
}
