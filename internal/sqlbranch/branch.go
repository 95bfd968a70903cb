// Package sqlbranch is what the branches of all SQL resources share, whatever the server and the driver:
// the XA state, the rule of one caller at a time, and savepoint commands that arrive as text.
//
// Whoever uses a branch's connection holds the branch's turn. A rollback does not queue for the turn
// behind the application: it revokes the branch, and interrupts whatever the holder is using. Nor do open
// results keep others from the turn: they move into memory when someone needs it.
package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/goroutine"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

var errRevoked = &xa.Error{Code: xa.RolledBack, Err: errors.New("the branch has been rolled back, or its database closed")}

// Interrupter is something that the holder of the turn may be blocked on.
type Interrupter interface {
	// Interrupt makes the holder's present and later calls fail. It runs beside them.
	Interrupt(ctx context.Context)
}

type holder uint8

const (
	nobody holder = iota
	application
	completion // a vote or a commit, which a rollback must wait for
)

// Branch is the shared part of a branch. A resource embeds it, and sets Xid and Tx.
type Branch struct {
	Xid xa.Xid
	Tx  xa.Transaction

	revoked atomic.Bool   // rolled back before it was prepared
	pause   atomic.Uint64 // not zero while the holder has results open and is not reading them
	pauses  uint64        // the holder's count, which makes each pause differ from the last

	buffered       atomic.Int64 // bytes of unread rows in memory
	pendingBatches atomic.Int32
	// decoding is held while a row is decoded. Buffered and live rows share the connection's codecs, which keep state.
	decoding sync.Mutex

	mu      sync.Mutex
	state   xastate.State
	holder  holder
	using   Interrupter
	changed chan struct{} // made by a waiter; closed when holder or state changes

	// These belong to the present holder.
	open       *openResults
	copySource goroutine.ID
}

func (b *Branch) shared() *Branch { return b }

// Work takes the turn for a statement.
func (b *Branch) Work(ctx context.Context) error {
	err := b.take(ctx, waiter{as: application}, b.state.CanWork)
	if err == nil || xa.CodeOf(err) != xa.ProtocolError {
		return err
	}
	if ended := b.Tx.Err(); ended != nil {
		return ended
	}
	return fmt.Errorf("%w: %w", xa.ErrTxDone, err)
}

// Adjust takes the turn for a statement of ours that precedes the vote.
func (b *Branch) Adjust(ctx context.Context) error {
	return b.take(ctx, waiter{as: application, manager: true, commits: true}, b.canAdjustLocked)
}

// AdjustSavepoints takes the turn for a savepoint call.
func (b *Branch) AdjustSavepoints(ctx context.Context) error {
	return b.take(ctx, waiter{as: application, manager: true}, b.canAdjustLocked)
}

func (b *Branch) canAdjustLocked() error {
	if b.state <= xastate.Ended {
		return nil
	}
	return b.canVoteLocked()
}

// Vote takes the turn for a prepare or a one-phase commit. An error that matches xa.ErrRolledBack is a
// no vote, after which the caller must roll the branch back.
func (b *Branch) Vote(ctx context.Context) error {
	return b.take(ctx, waiter{as: completion, manager: true, commits: true}, func() error {
		err := b.canVoteLocked()
		if err == nil && b.holder == nobody && b.pendingBatches.Load() > 0 {
			return errCallbacksPending
		}
		return err
	})
}

func (b *Branch) canVoteLocked() error {
	switch {
	case b.revoked.Load():
		return errRevoked
	case b.state == xastate.Gone:
		return xastate.Unknown(b.Xid)
	}
	return b.state.CanVote()
}

// take waits for the turn.
func (b *Branch) take(ctx context.Context, w waiter, allowedLocked func() error) error {
	for {
		b.mu.Lock()
		if err := allowedLocked(); err != nil {
			b.mu.Unlock()
			return err
		}
		if b.holder == nobody {
			b.holder = w.as
			b.mu.Unlock()
			return nil
		}
		limit, err := b.makeWayLocked(&w)
		changed := b.changedLocked()
		b.mu.Unlock()

		if err == nil {
			err = b.wait(ctx, &w, changed, limit)
		}
		if err == nil && !w.manager {
			err = b.Tx.Err()
		}
		if err != nil && w.as == completion {
			return &xa.Error{Code: xa.RolledBack, Err: err}
		}
		if err != nil {
			return err
		}
	}
}

func (b *Branch) wait(ctx context.Context, w *waiter, changed <-chan struct{}, limit time.Duration) error {
	var expired <-chan time.Time
	if limit > 0 {
		expired = time.After(limit)
	}
	pause := b.pause.Load()
	wasRead := func() bool { return pause == 0 || pause != b.pause.Load() }
	var err error
	select {
	case <-expired:
		w.unread = !wasRead()
		w.readerSeen = w.readerSeen || w.full && !w.unread
		return nil
	case <-changed:
		if !b.revoked.Load() {
			w.unread = false
			w.readerSeen = w.readerSeen || w.full && wasRead()
			return nil
		}
		err = b.Ended()
	case <-b.Tx.Done():
		err = b.Ended()
	case <-ctx.Done():
		err = ctx.Err()
	}
	if w.open != nil {
		return fmt.Errorf("%w: %w", err, errResultsOpen)
	}
	return fmt.Errorf("%w: while waiting for another statement on the transaction's connection", err)
}

// Using names what a rollback must interrupt from now on. It reports false if that is too late.
func (b *Branch) Using(what Interrupter) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.using = what
	return !b.revoked.Load()
}

// Revoked reports whether the branch has been rolled back.
func (b *Branch) Revoked() bool { return b.revoked.Load() }

// Ended returns the error for work that the transaction's end has cut short.
func (b *Branch) Ended() error {
	if err := b.Tx.Err(); err != nil {
		return err
	}
	return fmt.Errorf("%w: %w", xa.ErrTxDone, errRevoked)
}

// Yield gives up the turn. If the branch was revoked meanwhile, nobody will take the turn again, and
// the connection is the caller's to dispose of.
func (b *Branch) Yield() (revoked bool) {
	b.Resume()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.holder, b.open, b.copySource = nobody, nil, 0
	b.wakeLocked()
	return b.revoked.Load()
}

// YieldAs gives up the turn that Vote took, and moves the branch to a new state.
func (b *Branch) YieldAs(state xastate.State) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.state, b.holder = state, nobody
	b.wakeLocked()
}

// Claim is what the caller of Finish has to clean up.
type Claim struct {
	// Was is the state that the branch had. If it is Gone there is nothing to do.
	Was xastate.State
	// Busy says that the application holds the turn. Only Using, which may be nil, can then be touched.
	Busy  bool
	Using Interrupter
}

// Finish ends the branch for a rollback, or for the commit of a prepared branch. It waits for a vote in
// progress, and never for the application.
func (b *Branch) Finish(ctx context.Context, commit bool) (Claim, error) {
	b.mu.Lock()
	for b.holder == completion {
		changed := b.changedLocked()
		b.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return Claim{}, &xa.Error{Code: xa.Retry, Err: fmt.Errorf("branch %v is voting: %w", b.Xid, ctx.Err())}
		}
		b.mu.Lock()
	}
	defer b.mu.Unlock()
	if b.state < xastate.Prepared {
		if commit {
			return Claim{}, xastate.NotPrepared(b.Xid)
		}
		b.revoked.Store(true)
	}
	claim := Claim{Was: b.state, Busy: b.holder != nobody, Using: b.using}
	b.state = xastate.Gone
	b.wakeLocked()
	return claim, nil
}

// transition applies a Start or an End, which never wait for the turn.
func (b *Branch) transition(apply func(*xastate.State, xa.Flags) error, flags xa.Flags) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.state == xastate.Gone:
		return b.canVoteLocked()
	case b.holder == completion:
		return &xa.Error{Code: xa.ProtocolError, Err: fmt.Errorf("branch %v is voting", b.Xid)}
	}
	b.wakeLocked()
	return apply(&b.state, flags)
}

func (b *Branch) changedLocked() <-chan struct{} {
	if b.changed == nil {
		b.changed = make(chan struct{})
	}
	return b.changed
}

func (b *Branch) wakeLocked() {
	if b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
}

// SameTransaction reports whether a and b are one transaction, or both nil. Another manager's may be of a type
// that cannot be compared.
func SameTransaction(a, b xa.Transaction) bool {
	if a == nil || b == nil || reflect.ValueOf(a).Comparable() {
		return a == b
	}
	return a.ID() == b.ID()
}
