package sqlbranch

import (
	"errors"
	"fmt"
	"time"

	"github.com/xacache/xacache/internal/goroutine"
	"github.com/xacache/xacache/internal/xastate"
	"github.com/xacache/xacache/xa"
)

// MaxBufferedBytes limits the unread rows that one branch keeps in memory. The last row may exceed it.
const MaxBufferedBytes = 64 << 20

const (
	// abandonedAfter is how long open results may lie unread before a commit stops waiting for their reader.
	abandonedAfter = 200 * time.Millisecond
	// blockedAfter is the same for a statement, and for results that are too large to buffer. Their reader is
	// then taken to be the one who waits for the statement.
	blockedAfter = time.Second
)

var (
	errResultsOpen = errors.New("an earlier query's results are still open on the transaction's connection; " +
		"close its Rows or BatchResults, or Scan its Row, first")
	errResultsTooLarge = fmt.Errorf("more than %d MiB of rows are unread, which is too much to keep in memory: %w",
		MaxBufferedBytes>>20, errResultsOpen)
	errInCopySource = errors.New("the source of a CopyFrom cannot use the transaction's connection, which the copy occupies; " +
		"run its queries before CopyFrom")
	errCallbacksPending = &xa.Error{Code: xa.RolledBack,
		Err: errors.New("a batch is still open, so its callbacks have not run; close its BatchResults before the commit")}
)

// Results are open results that hold the turn, and can move into memory to give it up.
type Results interface {
	// BufferNext reads one more row into memory, and reports whether the results still hold the turn. It is called
	// from a goroutine of the branch's, beside their reader.
	BufferNext() (more bool)
}

type openResults struct {
	Results
	buffering bool
}

// Suspend says that the holder is returning to the application with results open.
func (b *Branch) Suspend(results Results) {
	b.Pause()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open = &openResults{Results: results}
	b.wakeLocked()
}

// Pause says that the holder has read from its results, and is returning to the application again.
func (b *Branch) Pause() {
	b.pauses++
	b.pause.Store(b.pauses)
}

// Resume says that the holder is reading its results.
func (b *Branch) Resume() { b.pause.Store(0) }

// AddBuffered counts bytes of rows that results have put in memory, or if negative, have let go of.
func (b *Branch) AddBuffered(bytes int) { b.buffered.Add(int64(bytes)) }

// AddPendingBatches counts the batches whose callbacks have yet to run. The branch commits only if there is none,
// since a callback may be the check that should stop it.
func (b *Branch) AddPendingBatches(n int32) { b.pendingBatches.Add(n) }

// CanRead returns an error once buffered rows may no longer be read, because the branch is ending.
func (b *Branch) CanRead() error {
	b.mu.Lock()
	ending := b.holder == completion || b.state > xastate.Ended
	b.mu.Unlock()
	if ending {
		return b.Ended()
	}
	return nil
}

// LockDecoding waits until no other row is being decoded. The holder runs the application's Scanner, which might
// itself be waiting here, so the wait ends with the transaction.
func (b *Branch) LockDecoding() error {
	if b.decoding.TryLock() {
		return nil
	}
	locked, ended := make(chan struct{}), b.Tx.Done()
	go func() {
		b.decoding.Lock()
		select {
		case locked <- struct{}{}:
		case <-ended:
			b.decoding.Unlock()
		}
	}()
	select {
	case <-locked:
		return nil
	case <-ended:
		return b.Ended()
	}
}

// UnlockDecoding follows a LockDecoding that succeeded.
func (b *Branch) UnlockDecoding() { b.decoding.Unlock() }

// FeedsCopy says that the holder depends on the calling goroutine, which therefore must not wait for the turn.
func (b *Branch) FeedsCopy() {
	self, _ := goroutine.Current()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.copySource = self
}

// waiter is one caller's wait for the turn.
type waiter struct {
	as holder
	// manager is set for a transaction manager's call, which goes on once the transaction accepts no more work.
	manager bool
	// commits is set for a step of the commit. That would cut the reader of open results short, so it lets one finish.
	commits bool

	// These describe the open results as the latest wait left them.
	open       *openResults
	full       bool // no more of them fit in memory
	unread     bool // nobody read them for as long as the waiter allowed
	readerSeen bool // someone has read them since they were full, so the waiter is not what holds the reader up
}

// makeWayLocked has any open results buffered. It returns how long to wait before looking again, or zero for as
// long as nothing changes.
func (b *Branch) makeWayLocked(w *waiter) (time.Duration, error) {
	if b.copySource != 0 {
		if self, _ := goroutine.Current(); self == b.copySource {
			return 0, errInCopySource
		}
	}
	if w.open != b.open {
		w.open, w.full, w.unread, w.readerSeen = b.open, false, false, false
	}
	if b.open == nil || b.open.buffering {
		w.full = false
		return 0, nil
	}
	wasFull := w.full
	w.full = b.buffered.Load() >= MaxBufferedBytes
	switch {
	case w.full && wasFull && w.unread && (w.commits || !w.readerSeen):
		return 0, errResultsTooLarge
	case w.commits && (w.full || !w.unread):
		return abandonedAfter, nil
	case w.full:
		return blockedAfter, nil
	}
	// A goroutine does the reading, so that the waiter's context can still end its wait.
	b.open.buffering = true
	go b.buffer(b.open)
	return 0, nil
}

func (b *Branch) buffer(open *openResults) {
	for more := true; more && b.buffered.Load() < MaxBufferedBytes; {
		more = open.BufferNext()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	open.buffering = false
	b.wakeLocked()
}
