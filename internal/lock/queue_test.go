package lock

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// These tests queue requests without goroutines, so that they choose every interleaving.

func giveUp(r *request) {
	waits.mu.Lock()
	defer waits.mu.Unlock()
	r.withdrawLocked()
	r.lock.advanceLocked()
}

func mustWait(t *testing.T, l *Lock, owner *Owner, mode Mode) *request {
	require.False(t, l.Try(owner, mode))
	r, err := l.enqueue(hold{owner, mode})
	require.NoError(t, err)
	return r
}

func TestCycleIsFoundAfterTheWaiterBetweenHasLeft(t *testing.T) {
	var hot, other Lock
	var holder, first, quitter, last Owner
	require.True(t, hot.Try(&holder, Write))
	require.True(t, other.Try(&last, Write))
	mustWait(t, &hot, &first, Write)
	quitting := mustWait(t, &hot, &quitter, Write)
	mustWait(t, &hot, &last, Write)
	giveUp(quitting)
	hot.Release(&holder)

	_, err := other.enqueue(hold{&first, Write})
	assert.ErrorIs(t, err, ErrDeadlock)
	giveUp(mustWait(t, &other, &quitter, Write)) // nobody waits for it any more
	hot.Release(&first)
	hot.Release(&last)
	assert.Empty(t, waits.parties)
}

// model is a set of locks whose wait-for graph is worked out in full, from the definition.
type model struct {
	locks   [4]Lock
	waiting []*request // oldest first
}

func (m *model) blockers(l *Lock, want hold, upgrade bool, ahead []*request) (parties []any) {
	for _, h := range l.holders.list {
		if h.blocks(want) {
			parties = append(parties, h.owner.party())
		}
	}
	for _, r := range m.waiting {
		if r.lock == l && !upgrade && r.blocks(want) && (r.isUpgrade() || slices.Contains(ahead, r)) {
			parties = append(parties, r.owner.party())
		}
	}
	return parties
}

func (m *model) closesCycle(l *Lock, want hold) bool {
	asked := &request{hold: want, lock: l, arrival: 1}
	if l.holders.has(want.owner) {
		asked.arrival = 0
	}
	m.waiting = append(m.waiting, asked)
	defer func() { m.waiting = m.waiting[:len(m.waiting)-1] }()
	reached := map[any]bool{}
	for pending := []any{want.owner.party()}; len(pending) > 0; pending = pending[1:] {
		for i, r := range m.waiting {
			if r.owner.party() != pending[0] {
				continue
			}
			for _, blocker := range m.blockers(r.lock, r.hold, r.isUpgrade(), m.waiting[:i]) {
				if !reached[blocker] {
					reached[blocker], pending = true, append(pending, blocker)
				}
			}
		}
	}
	return reached[want.owner.party()]
}

func TestExactlyTheWaitsThatCloseACycleAreRefused(t *testing.T) {
	const seed = 1
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	modes := []Mode{ReadPart, ReadPart, WritePart, WritePart, Read, Read, Write, Read | WritePart}
	var m model
	var parties [24]int
	owners := make([]Owner, 32)
	for i := range owners {
		owners[i].Party = &parties[i%len(parties)]
	}
	isWaiting := func(owner *Owner, l *Lock) bool {
		return slices.ContainsFunc(m.waiting, func(r *request) bool { return r.owner == owner && r.lock == l })
	}
	refused, queued := 0, 0
	for range 20_000 {
		l, want := &m.locks[random.IntN(len(m.locks))], hold{&owners[random.IntN(len(owners))], modes[random.IntN(len(modes))]}
		switch action := random.IntN(10); {
		case action < 2 && len(l.holders.list) > 0:
			l.Release(l.holders.list[random.IntN(len(l.holders.list))].owner)
		case action < 4 && len(m.waiting) > 0:
			giveUp(m.waiting[random.IntN(len(m.waiting))])
		case isWaiting(want.owner, l):
		default:
			free := len(m.blockers(l, want, l.holders.has(want.owner), m.waiting)) == 0
			require.Equal(t, free, l.Try(want.owner, want.mode))
			if free {
				break
			}
			cycle := m.closesCycle(l, want)
			r, err := l.enqueue(want)
			require.Equal(t, cycle, err != nil)
			if cycle {
				refused++
			} else {
				queued, m.waiting = queued+1, append(m.waiting, r)
			}
		}
		m.waiting = slices.DeleteFunc(m.waiting, func(r *request) bool { return r.line == nil })
		for i, r := range m.waiting {
			require.NotEmpty(t, m.blockers(r.lock, r.hold, r.isUpgrade(), m.waiting[:i]), "a request waits for nobody")
		}
		for _, h := range l.holders.list {
			require.Empty(t, m.blockers(l, h, true, nil), "holders conflict")
		}
	}
	assert.Greater(t, min(refused, queued), 1000)
	for range 2 * len(owners) {
		for i := range len(m.locks) * len(owners) {
			m.locks[i/len(owners)].Release(&owners[i%len(owners)])
		}
	}
	assert.Empty(t, waits.parties)
}

func TestSecondRequestOfAnOwnerGoesFirstOnceItHolds(t *testing.T) {
	var l Lock
	var holder, twice, other Owner
	require.True(t, l.Try(&holder, Write))
	first, between := mustWait(t, &l, &twice, ReadPart), mustWait(t, &l, &other, Read)
	second := mustWait(t, &l, &twice, WritePart)
	l.Release(&holder)
	assert.Equal(t, []bool{true, false, true}, []bool{first.line == nil, between.line == nil, second.line == nil})
	l.Release(&twice)
	l.Release(&other)
	assert.True(t, l.Idle())
}

func TestQueueingIsLinear(t *testing.T) {
	// Each shape queues n owners for a hot lock, and drains the queue.
	for name, shape := range map[string]func(t *testing.T, hot *Lock, owners []Owner){
		"writers": func(t *testing.T, hot *Lock, owners []Owner) {
			for i := range owners {
				mustWait(t, hot, &owners[i], Write)
			}
		},
		"readers and writers": func(t *testing.T, hot *Lock, owners []Owner) {
			for i := range owners {
				mustWait(t, hot, &owners[i], []Mode{Read, WritePart}[2*i/len(owners)])
			}
		},
		"writers that others wait for": func(t *testing.T, hot *Lock, owners []Owner) {
			for i := range owners {
				own := new(Lock)
				own.Try(&owners[i], Write)
				defer giveUp(mustWait(t, own, new(Owner), Write))
				mustWait(t, hot, &owners[i], Write)
			}
		},
		"writers that share a lock for which as many wait": func(t *testing.T, hot *Lock, owners []Owner) {
			tag := new(Lock)
			for i := range owners {
				tag.Try(&owners[i], WritePart)
				mustWait(t, hot, &owners[i], Write)
			}
			for range owners {
				defer giveUp(mustWait(t, tag, new(Owner), Write))
			}
		},
		"a holder that waits again and again": func(t *testing.T, hot *Lock, owners []Owner) {
			other := new(Lock)
			other.Try(new(Owner), Write)
			for i := range owners {
				mustWait(t, hot, &owners[i], Write)
				giveUp(mustWait(t, other, hot.holders.list[0].owner, Write))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			cost := func(n int) (steps int, bytes uint64) {
				var before, after runtime.MemStats
				hot, holder, owners := new(Lock), new(Owner), make([]Owner, n)
				hot.Try(holder, Write)
				runtime.ReadMemStats(&before)
				steps = waits.steps
				shape(t, hot, owners)
				hot.Release(holder)
				for i := range owners {
					hot.Release(&owners[i])
				}
				runtime.ReadMemStats(&after)
				require.True(t, hot.Idle())
				return waits.steps - steps, after.TotalAlloc - before.TotalAlloc
			}
			fewSteps, fewBytes := cost(500)
			manySteps, manyBytes := cost(5000)
			t.Logf("500 waiters: %d steps, %d KiB; 5,000: %d steps, %d KiB", fewSteps, fewBytes>>10, manySteps, manyBytes>>10)
			assert.LessOrEqual(t, manySteps, 12*fewSteps)
			assert.Less(t, manyBytes, 20*fewBytes)
			assert.Empty(t, waits.parties)
		})
	}
}
