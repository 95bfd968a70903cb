package mvcc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/xa"
)

// MaxStoredBytes limits the values that one branch sends to disk, leaving room in a batch for the rest.
const MaxStoredBytes = disk.MaxBatchBytes / 2

// transaction is what a branch needs of a global or local transaction.
type transaction interface {
	Err() error
	Done() <-chan struct{}
	SetRollbackOnly(cause error)
}

type branchState uint8

const (
	working branchState = iota
	preparing
	finished
)

// Branch is an engine's share of a transaction.
type Branch struct {
	engine *Engine
	tx     transaction // nil for a single call that commits by itself
	owner  lock.Owner
	start  ticket
	remote bool // it carries out other replicas' changes
	// stamp is zero until the branch holds all its locks, and endOfTime while it reads the clock.
	stamp atomic.Uint64

	mu           sync.Mutex
	state        branchState
	sole         bool // it is a single call, though in a cluster that has a transaction
	writing      int  // calls of a writer in progress
	began        Stamp
	snapshot     ticket
	snapshotAt   int64 // the time by which the snapshot judges expiry
	hasSnapshot  bool
	veil         *veil // of the snapshot
	showsDirty   bool
	progress     progress
	savepoints   []progress
	rolledBackAt uint64 // the step of the last return to one
	parts        []anyPart
	firstParts   [2]anyPart
	invalidated  journal[string, struct{}]
	done         chan struct{} // made for the first who waits

	// Prepare and Finish alone use these.
	entered, invalidating bool
	lockedTags            []string
	courier               Courier
}

// progress is how far a branch's work has come.
type progress struct {
	seq         uint64
	writes      int
	storedBytes int
	failure     error // of a writer; dooms the branch
}

// anyPart is a branch's work on a table of any types.
type anyPart interface {
	describe() *tableInfo
	rollBack(mark uint64)
	dropLoads(mark uint64)
	appendTags(tags []string) []string
	prepare(w waiter, validateReads bool, set *logstore.WriteSet) error
	finish(outcome participant.Outcome, touched Stamp) (needsFollowUp bool)
	followUp(ctx context.Context)
	recycle()

	listContestedLocked(unlocked change.Set) bool
	confirmMisses(ctx context.Context, r *Replica) error
	report(record *change.Record, values *[]change.Shared) error
}

// Begin implements participant.Engine.
func (e *Engine) Begin(tx xa.Transaction, began Stamp) (participant.Branch, error) {
	if err := e.Err(); err != nil {
		return nil, err
	}
	b := e.newBranch(tx, began)
	if _, ours := tx.(participant.Transaction); ours {
		b.owner.Party = tx
	}
	return b, nil
}

func (e *Engine) newBranch(tx transaction, began Stamp) *Branch {
	b := &Branch{engine: e, tx: tx, sole: tx == nil}
	b.parts = b.firstParts[:0]
	e.history.begin(&b.start, began)
	b.began = b.start.stamp
	return b
}

// lockForWork locks b.mu, unless it fails. With snapshot it takes the snapshot, if none has been taken.
func (b *Branch) lockForWork(snapshot bool) error {
	b.mu.Lock()
	if b.state != working {
		b.mu.Unlock()
		return b.endedErr()
	}
	if err := b.progress.failure; err != nil {
		b.mu.Unlock()
		return fmt.Errorf("the transaction can only roll back: %w", err)
	}
	if snapshot && !b.sole && !b.hasSnapshot && b.engine.usesSnapshots.Load() {
		b.takeSnapshotLocked()
	}
	return nil
}

func (b *Branch) takeSnapshotLocked() {
	if r := b.engine.replica.Load(); r != nil {
		// What is veiled now may be removed later, and the snapshot would then find it in the past.
		r.mu.Lock()
		defer r.mu.Unlock()
		b.veil = b.engine.readVeil()
	}
	b.engine.history.snapshot(&b.snapshot)
	b.hasSnapshot = true
	if b.engine.usesExpiry.Load() {
		b.snapshotAt = b.engine.now()
	}
}

func (b *Branch) endedErr() error {
	if b.tx != nil {
		if err := b.tx.Err(); err != nil {
			return err
		}
	}
	return xa.ErrTxDone
}

// nextSeqLocked numbers a step. Dirty readers compare the steps of different branches.
func (b *Branch) nextSeqLocked() uint64 {
	b.progress.seq++
	if b.engine.usesDirtyReads.Load() {
		b.progress.seq = max(b.progress.seq, uint64(participant.Tick()))
	}
	return b.progress.seq
}

// markLocked returns the last step that a savepoint can return to.
func (b *Branch) markLocked() uint64 {
	if len(b.savepoints) == 0 {
		return 0
	}
	return b.savepoints[len(b.savepoints)-1].seq
}

func (b *Branch) reserveLocked(writes, storedBytes int) error {
	writes, storedBytes = writes+b.progress.writes, storedBytes+b.progress.storedBytes
	if writes > b.engine.MaxWrites {
		return fmt.Errorf("%w: the transaction would have %d writes; split it, or raise ManagerConfig.MaxWrites from %d",
			ErrLimit, writes, b.engine.MaxWrites)
	}
	if storedBytes > MaxStoredBytes {
		return fmt.Errorf("%w: the transaction would store more than %d bytes; split it", ErrLimit, MaxStoredBytes)
	}
	b.progress.writes, b.progress.storedBytes = writes, storedBytes
	return nil
}

// Savepoint implements participant.Branch.
func (b *Branch) Savepoint(depth int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.savepoints = b.savepoints[:min(depth-1, len(b.savepoints))]
	for len(b.savepoints) < depth {
		b.savepoints = append(b.savepoints, b.progress)
	}
}

// RollbackTo implements participant.Branch. Locks and the record of reads stay, since what was seen may
// still shape the rest of the transaction.
func (b *Branch) RollbackTo(depth int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state != working || depth > len(b.savepoints) {
		return
	}
	b.savepoints = b.savepoints[:depth]
	saved := b.savepoints[depth-1]
	b.progress = progress{b.progress.seq, saved.writes, saved.storedBytes, saved.failure}
	b.rolledBackAt = b.nextSeqLocked()
	b.invalidated.rollBack(saved.seq)
	for _, p := range b.parts {
		p.rollBack(saved.seq)
	}
}

// DropLoadsSince follows RollbackTo, once the databases have rolled back too.
func (b *Branch) DropLoadsSince(depth int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state != working || depth > len(b.savepoints) {
		return
	}
	b.rolledBackAt = b.nextSeqLocked()
	for _, p := range b.parts {
		p.dropLoads(b.savepoints[depth-1].seq)
	}
}

// Release implements participant.Branch.
func (b *Branch) Release(depth int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.savepoints = b.savepoints[:min(depth-1, len(b.savepoints))]
}

// Prepare implements participant.Branch.
func (b *Branch) Prepare(ctx context.Context) (participant.Writes, error) {
	w := waiter{ctx: ctx, engine: b.engine, branch: b, patience: b.engine.LockWait}
	r := b.engine.replica.Load()
	if r == nil {
		return b.prepare(w)
	}
	position := r.link.Position()
	writes, err := b.prepare(w)
	if err == nil && writes.Changed {
		writes.News, err = b.news(position)
	}
	return writes, err
}

func (b *Branch) prepare(w waiter) (participant.Writes, error) {
	if err := b.stopWork(); err != nil {
		return participant.Writes{}, err
	}
	if err := b.engine.enter(); err != nil {
		return participant.Writes{}, err
	}
	b.entered = true
	if err := b.lockTags(w); err != nil {
		return participant.Writes{}, err
	}
	if len(b.invalidated.notes) > 0 {
		if err := b.joinInvalidation(w); err != nil {
			return participant.Writes{}, err
		}
	}
	writes := participant.Writes{Changed: b.progress.writes > 0}
	// A transaction that does nothing but read this engine is serialized at its snapshot.
	validateReads := writes.Changed || !b.isWholeTransaction()
	for _, p := range b.parts {
		if err := p.prepare(w, validateReads, &writes.Set); err != nil {
			return participant.Writes{}, p.describe().fail(err)
		}
	}
	if writes.Changed {
		b.stamp.Store(uint64(endOfTime))
		b.stamp.Store(uint64(participant.Tick()))
	}
	return writes, nil
}

func (b *Branch) stopWork() error {
	if err := b.lockForWork(false); err != nil {
		return err
	}
	defer b.mu.Unlock()
	b.state = preparing
	if b.writing > 0 {
		return errors.New("a cache's writer is still running; finish all work before the commit")
	}
	return nil
}

func (b *Branch) isChanging() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.progress.writes > 0
}

func (b *Branch) isWholeTransaction() bool {
	counted, ok := b.tx.(participant.BranchCounter)
	return ok && counted.Branches() == 1
}

// addPartLocked keeps the parts in the order of locking.
func (b *Branch) addPartLocked(p anyPart) {
	place, _ := slices.BinarySearchFunc(b.parts, p.describe().order, func(other anyPart, order Stamp) int {
		return cmp.Compare(other.describe().order, order)
	})
	b.parts = slices.Insert(b.parts, place, p)
}

// preparedBy reports whether b was prepared at or before stamp. If not, no database has its changes yet.
func (b *Branch) preparedBy(stamp Stamp) bool {
	for {
		if prepared := Stamp(b.stamp.Load()); prepared != endOfTime {
			return prepared != 0 && prepared <= stamp
		}
		runtime.Gosched()
	}
}

// finished returns a channel that is closed once b has released its guards.
func (b *Branch) finished() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.done == nil {
		b.done = make(chan struct{})
		if b.state == finished && b.parts == nil {
			close(b.done)
		}
	}
	return b.done
}

// Finish implements participant.Branch.
func (b *Branch) Finish(outcome participant.Outcome) (notify func(context.Context)) {
	b.mu.Lock()
	already := b.state == finished
	b.state = finished
	b.mu.Unlock()
	if already {
		return nil
	}
	e := b.engine
	e.history.end(&b.start, &b.snapshot)
	var touched Stamp
	if outcome != participant.RolledBack && b.stamp.Load() != 0 {
		touched = participant.Tick()
	}
	var pending []anyPart
	spent := make([]anyPart, 0, len(b.firstParts))
	for _, p := range b.parts {
		if p.finish(outcome, touched) {
			pending = append(pending, p)
		} else {
			spent = append(spent, p)
		}
	}
	announced := outcome != participant.RolledBack && b.announceTags()
	b.releaseTags(touched)
	b.retire()
	for _, p := range spent {
		p.recycle()
	}
	if pending == nil && !announced {
		return nil
	}
	return e.followUp(pending, announced)
}

// retire wakes those who wait for b, and drops its work, which a context could otherwise keep alive.
func (b *Branch) retire() {
	b.mu.Lock()
	b.parts, b.firstParts, b.invalidated, b.lockedTags = nil, [2]anyPart{}, journal[string, struct{}]{}, nil
	if b.done != nil {
		close(b.done)
	}
	b.mu.Unlock()
	if b.showsDirty {
		b.engine.dirty.remove(b)
	}
	if b.entered {
		b.engine.leave()
	}
}

func (e *Engine) followUp(parts []anyPart, announced bool) func(context.Context) {
	return func(ctx context.Context) {
		for _, p := range parts {
			p.followUp(ctx)
		}
		if announced {
			e.Invalidations.Flush(ctx)
		}
	}
}
