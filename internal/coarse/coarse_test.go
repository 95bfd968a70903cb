package coarse

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var epoch = time.Now()

func clock() int64 { return int64(time.Since(epoch)) }

func TestAnswerLiesBetweenTwoReadings(t *testing.T) {
	var bound Bound
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			for range 20 {
				deadline := clock() + 3*int64(slack)
				for early := true; early; {
					start := clock()
					if early = bound.Before(deadline, clock); early && start >= deadline || !early && clock() < deadline {
						t.Errorf("answered %t, when asked %d ns before the deadline", early, deadline-start)
						return
					}
				}
			}
		})
	}
	readers.Wait()
}

func TestFirstAnswerAfterAPauseIsRight(t *testing.T) {
	var bound Bound
	deadline := clock() + 5*int64(slack)
	bound.Before(deadline, clock)
	time.Sleep(time.Duration(deadline - clock()))
	assert.False(t, bound.Before(deadline, clock))
}

func TestCounterThatWentBackIsNotTrusted(t *testing.T) {
	var bound Bound
	bound.readAt.Store(ticks() + 1<<40)
	assert.False(t, bound.Before(1, func() int64 { return 1 }))
}

func TestCounterSparesReadings(t *testing.T) {
	const calls = 10_000
	var bound Bound
	readings := 0
	for range calls {
		require.True(t, bound.Before(int64(time.Hour), func() int64 { readings++; return 0 }))
	}
	assert.Equal(t, hasCounter, readings < calls)
}
