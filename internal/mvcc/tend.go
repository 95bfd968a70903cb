package mvcc

import (
	"errors"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/shelf"
)

// diskRetry is the pause before upkeep that met a lock, or an unsettled log, is tried again.
const diskRetry = time.Second

func (t *Table[K, V]) tendDiskSoon() {
	if t.shelf != nil && !t.dormant {
		t.diskUpkeep.by(0)
	}
}

func (t *Table[K, V]) purgeSoon() {
	t.needsPurge.Store(true)
	t.tendDiskSoon()
}

// tendDisk deletes what is obsolete, expired or over the limit. Any error but a wait is the log's to report.
func (t *Table[K, V]) tendDisk() {
	if t.dormant || t.engine.enter() != nil {
		return
	}
	defer t.engine.leave()
	r := t.era.Load()
	bay, err := r.openWholeBay(waiter{})
	if err == nil {
		err = errors.Join(t.purge(), r.expireOnDisk(bay), r.trimDisk(bay))
	}
	if errors.Is(err, errImpatient) {
		t.diskUpkeep.by(t.engine.now() + int64(diskRetry))
	}
}

func (t *Table[K, V]) purge() error {
	if !t.needsPurge.Swap(false) {
		return nil
	}
	oldest := t.era.Load()
	for r := oldest; r != nil; r = r.previous.Load() {
		oldest = r
	}
	bay, err := oldest.openBay(waiter{})
	if err != nil {
		t.needsPurge.Store(true)
		return err
	}
	return t.shelf.Purge(bay)
}

// visitRows calls visit for each row's key that it can lock, in one batch. It returns errImpatient if it
// passed any over, or if visit returned false for one.
func (r *era[K, V]) visitRows(rows []shelf.Row, visit func(*upkeep[K, V], shelf.Row, *entry[K, V], *version[V]) bool) error {
	if len(rows) == 0 {
		return nil
	}
	t := r.table
	u := t.beginUpkeep()
	if u == nil {
		return errImpatient
	}
	var skipped error
	for _, row := range rows {
		key, ok := t.decodeKey(row.Key)
		if u.era != r {
			skipped = errImpatient
		} else if !ok {
			r.bay.Load().Replace(&u.set, row.Key, shelf.Stub{Bytes: 1, Deadline: row.Deadline}, nil, nil)
		} else if e, head, _ := u.take(key); e == nil || !visit(u, row, e, head) {
			skipped = errImpatient
		}
	}
	err := u.finish()
	r.evict()
	t.Events.Kick()
	if err != nil {
		return err
	}
	return skipped
}

// discard adds the loss of a stored entry to the batch.
func (u *upkeep[K, V]) discard(e *entry[K, V], head *version[V]) bool {
	if !u.store(e.key, head, draft[V]{}, 0) {
		return false
	}
	u.then(e, func(s *shard[K, V]) {
		u.era.account(head, nil)
		u.era.loseLocked(s, e, Evicted)
	})
	return true
}

func (r *era[K, V]) expireOnDisk(bay *shelf.Bay) (skipped error) {
	t := r.table
	now := t.engine.now()
	for from, more := (shelf.Row{}), true; more && !t.closed.Load(); {
		var due []shelf.Row
		more = false
		err := bay.Deadlines(from, func(row shelf.Row) bool {
			if row.Deadline > now {
				t.diskUpkeep.by(roundUp(row.Deadline))
				return false
			}
			if from, more = row, len(due) == upkeepBatch; !more {
				due = append(due, row)
			}
			return !more
		})
		if err == nil {
			err = r.visitRows(due, func(u *upkeep[K, V], row shelf.Row, e *entry[K, V], head *version[V]) bool {
				switch {
				case head.stored.Deadline != row.Deadline:
					bay.Unschedule(&u.set, row)
					return true
				case t.live(head):
					return u.saveDeadline(e, head)
				}
				return u.discard(e, head)
			})
		}
		if errors.Is(err, errImpatient) {
			skipped = err
		} else if err != nil {
			return err
		}
	}
	return skipped
}

// trimDisk goes round the keys, and deletes records until the limit is met. On its first round it spares
// those that are in memory, as being in use.
func (r *era[K, V]) trimDisk(bay *shelf.Bay) error {
	t := r.table
	if t.MaxDiskBytes == 0 {
		return nil
	}
	if err := r.measureDisk(bay); err != nil {
		return err
	}
	for wraps := 0; r.diskBytes.Load() > t.MaxDiskBytes && !t.closed.Load(); {
		if wraps > 2 {
			r.measured.Store(false) // all that is left is locked, or the count has drifted
			return errImpatient
		}
		victims, next, err := r.pickOnDisk(bay, wraps < 2)
		if err == nil {
			err = r.visitRows(victims, func(u *upkeep[K, V], _ shelf.Row, e *entry[K, V], head *version[V]) bool {
				return head.stored.Bytes == 0 || u.discard(e, head)
			})
		}
		if err != nil && !errors.Is(err, errImpatient) {
			return err
		}
		if t.trimFrom = next; next == nil {
			wraps++
		}
	}
	return nil
}

// pickOnDisk returns a batch of records to delete, and the key to go on from, which is nil at the end.
func (r *era[K, V]) pickOnDisk(bay *shelf.Bay, spareResident bool) (victims []shelf.Row, next []byte, err error) {
	t := r.table
	excess := r.diskBytes.Load() - t.MaxDiskBytes
	err = bay.Records(t.trimFrom, func(row shelf.Row) bool {
		if excess <= 0 || len(victims) == upkeepBatch {
			next = row.Key
			return false
		}
		if key, err := t.Codec.DecodeKey(row.Key); err != nil || !spareResident || !r.isResident(key) {
			victims, excess = append(victims, row), excess-row.Bytes
		}
		return true
	})
	return victims, next, err
}

func (r *era[K, V]) isResident(key K) bool {
	e := r.lookup(key)
	if e == nil {
		return false
	}
	head := e.head.Load()
	return head != nil && head.resident()
}

// measureDisk counts what earlier runs stored. A write that lands as it starts may be counted twice.
func (r *era[K, V]) measureDisk(bay *shelf.Bay) error {
	if r.measured.Load() {
		return nil
	}
	correction := -r.diskBytes.Load()
	err := bay.Records(nil, func(row shelf.Row) bool {
		correction += row.Bytes
		return !r.table.closed.Load()
	})
	if err == nil {
		r.diskBytes.Add(correction)
		r.measured.Store(true)
	}
	return err
}

// saveDeadline adds to the batch that reads have extended an entry's life.
func (u *upkeep[K, V]) saveDeadline(e *entry[K, V], head *version[V]) bool {
	bay, key, err := u.era.locate(waiter{}, e.key)
	if err != nil {
		return false
	}
	record, stub, err := bay.Get(key)
	if err != nil || stub.Bytes == 0 {
		return false
	}
	record.Deadline = head.deadline.Load()
	stub = bay.Replace(&u.set, key, stub, nil, &record)
	u.then(e, func(*shard[K, V]) {
		u.era.account(head, nil)
		head.stored = stub
		u.era.account(nil, head)
	})
	return true
}

// saveDeadlinesOf does so for the entries that need it. If it cannot, they merely expire early.
func (t *Table[K, V]) saveDeadlinesOf(keys ...K) {
	u := t.beginUpkeep()
	if u == nil {
		return
	}
	for _, key := range keys {
		if e, head, _ := u.take(key); e != nil && head.kind == present && head.extended() {
			u.saveDeadline(e, head)
		}
	}
	_ = u.finish() // the log reports it
}

// accessIfEvicted repeats a read's access to v, if v has left memory since the read found it. A call that reads
// more than fits in memory evicts its own findings.
func (t *Table[K, V]) accessIfEvicted(key K, v *version[V]) {
	if e := t.era.Load().lookup(key); e != nil && e.head.Load() == v {
		return
	}
	u := t.beginUpkeep()
	if u == nil {
		return
	}
	if e, head, _ := u.take(key); e != nil && head.kind == present {
		head.access(t.engine.now())
	}
	_ = u.finish() // it writes nothing
	u.era.evict()
	t.Events.Kick()
}

// saveDeadlines comes before Close.
func (t *Table[K, V]) saveDeadlines() {
	if !t.Durable {
		return
	}
	var keys []K
	t.era.Load().eachEntry(func(_ *shard[K, V], e *entry[K, V]) {
		if head := e.head.Load(); head != nil && head.kind == present && head.extended() {
			keys = append(keys, e.key)
		}
	})
	for batch := range slices.Chunk(keys, upkeepBatch) {
		t.saveDeadlinesOf(batch...)
	}
}
