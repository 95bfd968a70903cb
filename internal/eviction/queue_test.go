package eviction

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestQueueKeepsOrderAndReclaimsHoles(t *testing.T) {
	const start = math.MaxUint32 - 1000 // so that positions wrap
	random := rand.New(rand.NewPCG(3, 4))
	for name, victim := range map[string]func(n int) int{
		"any":            random.IntN,
		"never the head": func(n int) int { return min(n-1, 1+random.IntN(n)) },
		"youngest":       func(n int) int { return n - 1 },
		"near the head":  func(n int) int { return random.IntN(min(n, 3)) },
	} {
		t.Run(name, func(t *testing.T) {
			q := queue[*entry]{base: start, head: start, tail: start}
			var want []*entry
			for step := range 30_000 {
				pushShare := []int{80, 50, 50, 15, 50}[step/3000%5]
				if len(want) == 0 || random.IntN(100) < pushShare {
					want = append(want, &entry{})
					q.push(slot[*entry]{entry: want[len(want)-1]})
					continue
				}
				i := victim(len(want))
				require.Same(t, want[0], q.oldest())
				require.Same(t, want[i], q.remove(want[i].position).entry)
				want = slices.Delete(want, i, i+1)
				require.LessOrEqual(t, len(q.chunks)*chunkSlots, 3*len(want)+4*chunkSlots)
			}
			for _, e := range want {
				require.Same(t, e, q.remove(q.head).entry)
			}
			require.Zero(t, q.len)
		})
	}
}
