//go:build unix

package crash

import (
	"cmp"
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/childtest"
	"github.com/xacache/xacache/internal/pgtest"
)

const (
	// patience bounds every wait for something that must happen. Only a failing test spends it.
	patience = 30 * time.Second
	// shortCompletion is the CompletionTimeout of the tests that sit it out.
	shortCompletion = 3 * time.Second
	// glance is how long a read waits for a key that must be withheld.
	glance = 50 * time.Millisecond
)

var seed = flag.Uint64("seed", 0, "seed of the random tests; zero picks one")

func TestMain(m *testing.M) {
	childtest.Serve(newPuppet)
	// These tests mostly wait, so the default of one for each core is too few. The command line still wins.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	pgtest.Main(m)
}

func newRandom(t *testing.T) *rand.Rand {
	chosen := cmp.Or(*seed, rand.Uint64())
	t.Logf("-seed %d", chosen)
	return rand.New(rand.NewPCG(chosen, 0))
}

// await polls on the test's own goroutine, so that done may use require.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting until %s", what)
	}
}

// inTurn runs a case that builds on the state which the earlier ones left, so its failure ends the test.
func inTurn(t *testing.T, name string, run func(t *testing.T)) {
	t.Helper()
	if !t.Run(name, run) {
		t.FailNow()
	}
}
