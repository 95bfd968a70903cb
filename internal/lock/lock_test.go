package lock

import (
	"context"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWhichModesGoTogether(t *testing.T) {
	allowed := map[Mode]Mode{ReadPart: ReadPart | WritePart | Read, WritePart: ReadPart | WritePart, Read: ReadPart | Read, Write: 0}
	for held := range allowed {
		for asked := range allowed {
			var l Lock
			holder := new(Owner)
			require.True(t, l.Try(holder, held))
			other := new(Owner)
			assert.Equal(t, allowed[held]&asked != 0, l.Try(other, asked), "%04b, then %04b", held, asked)
			l.Release(other)
			assert.True(t, l.Try(holder, asked), "an owner never waits for itself")
		}
	}
}

func TestManyHoldersFollowTheSameRules(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	var l Lock
	owners, held := make([]Owner, 4*holderScan), map[*Owner]Mode{}
	for step := range 20_000 {
		owner := &owners[random.IntN(len(owners))]
		if draining := step/1000%2 == 1; draining || random.IntN(4) == 0 {
			l.Release(owner)
			delete(held, owner)
			require.Equal(t, len(held) == 0, l.Idle())
			continue
		}
		mode, free := Mode(1)<<random.IntN(4), true
		for other, otherMode := range held {
			free = free && (other == owner || !otherMode.excludes(mode))
		}
		require.Equal(t, free, l.Try(owner, mode))
		if free {
			held[owner] |= mode
		}
	}
}

type guarded struct {
	mu sync.Mutex
	Lock
}

// ask returns when the lock is granted, refused or waited for.
func (g *guarded) ask(ctx context.Context, owner *Owner, mode Mode) <-chan error {
	result := make(chan error, 1)
	go func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		result <- g.Acquire(&g.mu, owner, mode, func(granted <-chan struct{}) error {
			select {
			case <-granted:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	}()
	synctest.Wait()
	return result
}

func (g *guarded) release(owner *Owner) {
	g.mu.Lock()
	g.Release(owner)
	g.mu.Unlock()
	synctest.Wait()
}

func TestReadersDoNotOvertakeAWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g guarded
		var first, writer, quitter, last Owner
		impatient, cancel := context.WithCancel(t.Context())
		require.NoError(t, <-g.ask(t.Context(), &first, Read))
		writing, quitting, reading := g.ask(t.Context(), &writer, Write), g.ask(impatient, &quitter, Write), g.ask(t.Context(), &last, Read)
		assert.Empty(t, reading)
		g.release(&first)
		require.NoError(t, <-writing)
		cancel()
		assert.ErrorIs(t, <-quitting, context.Canceled)
		assert.Empty(t, reading)
		g.release(&writer)
		require.NoError(t, <-reading)
		g.release(&last)
		assert.True(t, g.Idle())
		assert.Empty(t, waits.parties)
	})
}

func TestCycleIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Each party has one owner for the lock that it holds, and another for the one that it wants.
		var locks [3]guarded
		var parties [3]int
		var holders [3]Owner
		for i := range locks {
			holders[i].Party = &parties[i]
			require.NoError(t, <-locks[i].ask(t.Context(), &holders[i], Write))
		}
		wantNext := func(i int) <-chan error { return locks[(i+1)%3].ask(t.Context(), &Owner{Party: &parties[i]}, Write) }
		first, second := wantNext(0), wantNext(1)
		assert.ErrorIs(t, <-wantNext(2), ErrDeadlock)
		locks[2].release(&holders[2])
		locks[1].release(&holders[1])
		assert.NoError(t, <-first)
		assert.NoError(t, <-second)
	})
}
