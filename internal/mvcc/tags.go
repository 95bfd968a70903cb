package mvcc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xacache/xacache/internal/lock"
	"github.com/xacache/xacache/internal/participant"
)

// Limits on tags.
const (
	MaxTagBytes = 4 << 10
	MaxTags     = 4 << 10 // of one entry
)

// tagSet has the tags that are locked or were recently invalidated. Whoever stores a tagged value holds
// WritePart on its tags, and an invalidation holds Write, so a tag gains no entry while it is invalidated.
type tagSet struct {
	invalidating atomic.Int64  // branches that are prepared, or nearly, to invalidate some tag
	invalidated  atomic.Uint64 // the latest touch of any tag

	mu    sync.Mutex
	tags  map[string]*tagState
	floor Stamp // the latest touch that has been forgotten
}

type tagState struct {
	lock    lock.Lock
	touched Stamp
}

func (s *tagSet) acquire(w waiter, owner *lock.Owner, tag string, mode lock.Mode) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.tags[tag]
	if state == nil {
		if s.tags == nil {
			s.tags = map[string]*tagState{}
		}
		state = new(tagState)
		s.tags[tag] = state
	}
	return w.acquire(&s.mu, &state.lock, owner, mode)
}

// release unlocks a tag, and touches it unless touched is zero.
func (s *tagSet) release(owner *lock.Owner, tag string, touched Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.tags[tag]
	if state == nil {
		return
	}
	state.touched = max(state.touched, touched)
	state.lock.Release(owner)
	if state.lock.Idle() && state.touched == 0 {
		delete(s.tags, tag)
	}
}

// touchedSince reports whether one of the tags was invalidated after since or, with pending, is about to be.
func (s *tagSet) touchedSince(tags []string, since Stamp, pending bool) bool {
	if len(tags) == 0 {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.floor > since || slices.ContainsFunc(tags, func(tag string) bool {
		state := s.tags[tag]
		return state != nil && (state.touched > since || pending && state.lock.Written())
	})
}

// anyTouchedSince is touchedSince for tags that are not known yet.
func (s *tagSet) anyTouchedSince(since Stamp) bool {
	return s.invalidating.Load() > 0 || Stamp(s.invalidated.Load()) > since
}

func (s *tagSet) reclaim(h *history) (leftover bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for tag, state := range s.tags {
		if state.lock.Idle() && h.passed(state.touched) {
			s.floor = max(s.floor, state.touched)
			delete(s.tags, tag)
		} else if state.touched != 0 {
			leftover = true
		}
	}
	if len(s.tags) == 0 {
		s.tags = nil // a map does not shrink
	}
	return leftover
}

func checkTags(tags []string) error {
	for _, tag := range tags {
		if len(tag) > MaxTagBytes {
			return fmt.Errorf("%w: a tag has %d bytes; use at most %d", ErrLimit, len(tag), MaxTagBytes)
		}
	}
	return nil
}

// Invalidate removes the entries that have any of the tags when b commits, or at once if b is nil.
func (e *Engine) Invalidate(ctx context.Context, b *Branch, tags []string) error {
	if err := errors.Join(e.Err(), checkTags(tags)); err != nil || len(tags) == 0 {
		return err
	}
	if b == nil {
		return e.alone(ctx, func(ctx context.Context, b *Branch) error { return e.Invalidate(ctx, b, tags) }, lastStep{})
	}
	defer participant.BeginWrite(ctx, b.tx).End()
	if err := b.lockForWork(true); err != nil {
		return err
	}
	defer b.mu.Unlock()
	added := 0
	for _, tag := range tags {
		if b.invalidated.find(tag) == nil {
			added++
		}
	}
	if err := b.reserveLocked(added, 0); err != nil {
		return err
	}
	for _, tag := range tags {
		b.invalidated.set(tag, struct{}{}, b.nextSeqLocked(), b.markLocked())
	}
	b.showDirtyLocked()
	return nil
}

// invalidatesAfter reports whether b invalidated one of the tags after step seq.
func (b *Branch) invalidatesAfter(tags []string, seq uint64) bool {
	return len(b.invalidated.notes) > 0 && slices.ContainsFunc(tags, func(tag string) bool {
		n := b.invalidated.find(tag)
		return n != nil && n.seq > seq
	})
}

// lockTags takes, in order, the tags that b invalidates and those of the values that it stores.
func (b *Branch) lockTags(w waiter) error {
	var tags []string
	for _, p := range b.parts {
		tags = p.appendTags(tags)
	}
	for n := range b.invalidated.latest() {
		tags = append(tags, n.key)
	}
	slices.Sort(tags)
	tags = slices.Compact(tags)
	for i, tag := range tags {
		mode := lock.WritePart
		if b.invalidated.find(tag) != nil {
			mode = lock.Write
		}
		if err := b.engine.tags.acquire(w, &b.owner, tag, mode); err != nil {
			return fmt.Errorf("cache manager %q: locking a tag: %w", b.engine.Name, err)
		}
		b.lockedTags = tags[:i+1]
	}
	return nil
}

// joinInvalidation gives b a part in each table that may have tagged entries. Its tags are locked.
func (b *Branch) joinInvalidation(w waiter) error {
	e := b.engine
	if err := e.catalog.acquire(w, &b.owner, lock.Read); err != nil {
		return fmt.Errorf("cache manager %q: %w", e.Name, err)
	}
	b.invalidating = true
	e.tags.invalidating.Add(1)
	b.mu.Lock() // against dirty readers
	defer b.mu.Unlock()
	for _, t := range e.allTables() {
		t.joinInvalidation(b)
	}
	return nil
}

// Invalidated is the one kind of event of Engine.Invalidations.
const Invalidated EventKind = 1

// announceTags reports whether it has posted the tags that b invalidates.
func (b *Branch) announceTags() bool {
	if !b.invalidating || b.remote || !b.engine.Invalidations.Wants(Invalidated) {
		return false
	}
	b.engine.Invalidations.Post(Invalidated, slices.DeleteFunc(slices.Clone(b.lockedTags), func(tag string) bool {
		return b.invalidated.find(tag) == nil
	}))
	return true
}

// releaseTags touches the tags that b invalidates, unless touched is zero, and lets all go.
func (b *Branch) releaseTags(touched Stamp) {
	e := b.engine
	for _, tag := range b.lockedTags {
		if b.invalidated.find(tag) != nil {
			e.tags.release(&b.owner, tag, touched)
		} else {
			e.tags.release(&b.owner, tag, 0)
		}
	}
	if b.invalidating {
		raise(&e.tags.invalidated, touched)
		e.tags.invalidating.Add(-1)
		e.catalog.release(&b.owner)
		e.reclaim.soon(reclaimDelay)
	}
}
