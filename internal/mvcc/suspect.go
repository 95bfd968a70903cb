package mvcc

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xacache/xacache/internal/participant"
)

const (
	// suspectRetry is the pause before suspect keys that met a lock or an outage are tried again.
	suspectRetry = 250 * time.Millisecond
	// suspectWait bounds the attempt that a rollback or Close makes to tell the other replicas.
	suspectWait = time.Second
)

// suspects are the keys that a writer may have changed in its store, although the table did not follow.
//
// A rollback may not wait for a lock, so it only hides such a key. The value is dropped afterwards, as by an
// eviction. Were that a change to the key, each rollback would make the next transaction conflict and roll back.
// Loads and puts that began before the key became suspect are not kept, as after a touch.
type suspects[K comparable] struct {
	hidden   atomic.Int64  // keys that are hidden now
	known    atomic.Int64  // len(keys)
	floor    atomic.Uint64 // the latest suspicion that has been forgotten
	dropping chore
	failing  atomic.Bool // to tell the other replicas

	mu      sync.Mutex
	keys    map[K]*suspicion
	intents []intent[K] // to delete once their keys are dropped
}

// suspicion is kept until the horizon has passed it.
type suspicion struct {
	first, last Stamp // when the key became suspect
	cleared     Stamp // when it last ceased to be hidden
	pending     bool  // its value has yet to be dropped or replaced
	announce    bool  // on the other replicas too
	writers     int   // calls that are still running, though their transactions have ended
}

func (s *suspicion) hides() bool { return s.pending || s.writers > 0 }

// add makes the keys of a call suspect. If it is still running they stay hidden until it ends.
func (s *suspects[K]) add(call *writerCall[K], announce bool, intentKey []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	writers := 0
	if !call.returned {
		call.holdsKeys, writers = true, 1
	}
	s.addLocked(call.keys, writers, announce, intentKey)
}

// endCall follows the return of a call. If its transaction ended first, the keys may have changed again since.
func (s *suspects[K]) endCall(call *writerCall[K], suspect, announce bool, intentKey []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if call.returned = true; call.holdsKeys {
		s.addLocked(call.keys, -1, announce, intentKey)
	} else if suspect {
		s.addLocked(call.keys, 0, announce, intentKey)
	}
}

func (s *suspects[K]) addLocked(keys []K, writers int, announce bool, intentKey []byte) {
	if s.keys == nil {
		s.keys = map[K]*suspicion{}
	}
	stamp := participant.Tick()
	for _, key := range keys {
		state := s.keys[key]
		if state == nil {
			state = &suspicion{first: stamp}
			s.keys[key] = state
			s.known.Add(1)
		}
		if !state.hides() {
			s.hidden.Add(1)
		}
		state.last, state.pending, state.announce = stamp, true, state.announce || announce
		state.writers += writers
	}
	if intentKey != nil {
		s.intents = append(s.intents, intent[K]{intentKey, keys})
	}
	s.dropping.by(0)
}

// clear notes that a key's value is gone, or has been replaced, unless it became suspect again after since.
func (s *suspects[K]) clear(key K, since Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.keys[key]
	if state == nil || !state.pending || state.last > since {
		return
	}
	if state.pending, state.announce = false, false; !state.hides() {
		state.cleared = participant.Tick()
		s.hidden.Add(-1)
	}
}

// get returns a copy of a key's state.
func (s *suspects[K]) get(key K) suspicion {
	if s.known.Load() > 0 {
		s.mu.Lock()
		defer s.mu.Unlock()
		if state := s.keys[key]; state != nil {
			return *state
		}
	}
	return suspicion{last: Stamp(s.floor.Load())}
}

// touched returns when a key last became suspect, or endOfTime if it is hidden from a read at that stamp.
func (s *suspects[K]) touched(key K, at Stamp) Stamp {
	state := s.get(key)
	if state.first <= at && (state.hides() || at < state.cleared) {
		return endOfTime
	}
	return state.last
}

// pending lists the keys to drop. Without replicas there is nobody to announce one to.
func (s *suspects[K]) pending(replicated bool) (here, everywhere []K) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, state := range s.keys {
		switch {
		case !state.pending:
		case state.announce && replicated:
			everywhere = append(everywhere, key)
		default:
			here = append(here, key)
		}
	}
	return here, everywhere
}

// reclaim forgets what nothing since oldest can ask about, and returns the intents that have served.
func (s *suspects[K]) reclaim(oldest Stamp) (served [][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intents = slices.DeleteFunc(s.intents, func(i intent[K]) bool {
		if slices.ContainsFunc(i.keys, func(key K) bool { return s.keys[key] != nil && s.keys[key].hides() }) {
			return false
		}
		served = append(served, i.record)
		return true
	})
	for key, state := range s.keys {
		if !state.hides() && state.cleared <= oldest {
			raise(&s.floor, state.last)
			delete(s.keys, key)
			s.known.Add(-1)
		}
	}
	if len(s.keys) == 0 {
		s.keys, s.intents = nil, nil // neither would shrink
	}
	return served
}

func (t *Table[K, V]) dropSuspectsInBackground() {
	ctx, cancel := context.WithTimeout(t.engine.ctx, t.engine.LockWait)
	defer cancel()
	if t.dropSuspects(ctx); t.suspects.known.Load() > 0 {
		t.suspects.dropping.soon(suspectRetry)
	}
}

// dropSuspects drops the values that it can. The others stay hidden.
func (t *Table[K, V]) dropSuspects(ctx context.Context) {
	e := t.engine
	if t.suspects.known.Load() == 0 {
		return
	}
	here, everywhere := t.suspects.pending(e.Replicated())
	for keys := range slices.Chunk(here, upkeepBatch) {
		t.dropHere(keys)
	}
	for keys := range slices.Chunk(everywhere, min(upkeepBatch, e.MaxWrites)) {
		err := t.dropEverywhere(ctx, keys)
		if wasFailing := t.suspects.failing.Swap(err != nil); err != nil && !wasFailing {
			t.Events.Logger.Warn("the other replicas have yet to hear of keys that a writer changed before a rollback", "error", err)
		}
	}
	// The log keeps the order of writes, so an intent cannot go before the records that it stands for.
	_ = t.deleteIntents(false, t.suspects.reclaim(e.history.oldest(e.Local.Oldest()))...) // the log reports it
}

func (t *Table[K, V]) dropHere(keys []K) {
	u := t.beginUpkeep()
	if u == nil {
		return
	}
	dropped := map[K]Stamp{}
	for _, key := range keys {
		e, head, _ := u.take(key)
		state := t.suspects.get(key) // under the lock, since a commit may have replaced the value
		if e == nil || !state.pending || state.announce && t.engine.Replicated() {
			continue
		}
		if head != nil && (head.resident() || head.stored.Bytes > 0) {
			if !u.store(key, head, draft[V]{}, 0) {
				continue
			}
			u.then(e, func(s *shard[K, V]) {
				u.era.account(head, nil)
				u.era.loseLocked(s, e, 0)
			})
		}
		dropped[key] = state.last
	}
	if u.finish() == nil {
		for key, since := range dropped {
			t.suspects.clear(key, since)
		}
	}
	u.era.evict()
	t.Events.Kick()
}

// dropEverywhere commits the removal of the keys, without the writer. That also deletes their shared values.
func (t *Table[K, V]) dropEverywhere(ctx context.Context, keys []K) error {
	return t.engine.alone(Detach(ctx), func(_ context.Context, b *Branch) error {
		var removals []Change[K, V]
		for _, key := range keys {
			if t.suspects.get(key).pending {
				removals = append(removals, Change[K, V]{Key: key, Remove: true})
			}
		}
		return t.buffer(b, removals, nil)
	}, lastStep{})
}
