package txm

import (
	"math"
	"sync"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

// never is a deadline that does not come.
const never = time.Duration(math.MaxInt64)

// registry is a manager's live transactions, oldest first. One timer serves all their timeouts, so a
// transaction that ends in time costs no timer operation.
type registry struct {
	manager *Manager
	epoch   time.Time // deadlines are offsets from it

	mu          sync.Mutex
	first, last *Transaction
	count       int
	serial      uint64
	closed      bool
	timer       *time.Timer
	alarm       time.Duration // when the timer fires

	// busy counts the transactions until their callbacks have run.
	busy sync.WaitGroup
}

func (r *registry) init(manager *Manager) {
	r.manager, r.epoch, r.alarm = manager, time.Now(), never
	r.timer = time.AfterFunc(time.Hour, r.expire)
	r.timer.Stop()
}

func (r *registry) now() time.Duration { return time.Since(r.epoch) }

// after returns the deadline that is timeout from now.
func (r *registry) after(timeout time.Duration) time.Duration {
	now := r.now()
	return now + min(timeout, never-now)
}

// add gives t its serial number and stamp, unless the manager is closed.
func (r *registry) add(t *Transaction) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return false
	}
	r.serial++
	r.count++
	t.serial, t.began = r.serial, participant.Now()
	if t.older = r.last; r.last == nil {
		r.first = t
	} else {
		r.last.newer = t
	}
	r.last = t
	r.busy.Add(1)
	r.armLocked(time.Duration(t.deadline.Load()))
	return true
}

func (r *registry) remove(t *Transaction) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if t.older == nil {
		r.first = t.newer
	} else {
		t.older.newer = t.newer
	}
	if t.newer == nil {
		r.last = t.older
	} else {
		t.newer.older = t.older
	}
	t.older, t.newer = nil, nil
	r.count--
}

func (r *registry) len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count
}

// shorten moves t's deadline to timeout from now, if that is earlier.
func (r *registry) shorten(t *Transaction, timeout time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if deadline := r.after(timeout); deadline < time.Duration(t.deadline.Load()) {
		t.deadline.Store(int64(deadline))
		r.armLocked(deadline)
	}
}

func (r *registry) armLocked(deadline time.Duration) {
	if deadline < r.alarm {
		r.alarm = deadline
		r.timer.Reset(deadline - r.now())
	}
}

func (r *registry) expire() {
	var overdue []*Transaction
	r.mu.Lock()
	now, next := r.now(), never
	for t := r.first; t != nil; t = t.newer {
		if deadline := time.Duration(t.deadline.Load()); deadline <= now {
			overdue = append(overdue, t)
		} else {
			next = min(next, deadline)
		}
	}
	r.alarm = never
	r.armLocked(next)
	r.mu.Unlock()
	for _, t := range overdue {
		t.interrupt(errTimedOut)
	}
}

// drain refuses new transactions, rolls back those that are not committing, and waits for all.
func (r *registry) drain() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	for _, t := range r.all() {
		t.dismiss()
	}
	r.busy.Wait()
	r.timer.Stop()
}

// interruptAll rolls back the transactions that have not decided, those that are voting included.
func (r *registry) interruptAll() {
	for _, t := range r.all() {
		t.interrupt(ErrClosed)
	}
}

func (r *registry) all() (live []*Transaction) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for t := r.first; t != nil; t = t.newer {
		live = append(live, t)
	}
	return live
}

// Oldest implements participant.Manager.
func (r *registry) Oldest() participant.Stamp {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.first == nil {
		return participant.Now()
	}
	return r.first.began
}

// Live implements settle.Manager.
func (r *registry) Live() func(serial uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	newest, live := r.serial, map[uint64]bool{}
	for t := r.first; t != nil; t = t.newer {
		live[t.serial] = true
	}
	return func(serial uint64) bool { return serial > newest || live[serial] }
}
