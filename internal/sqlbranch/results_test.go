package sqlbranch

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
)

type liveTx struct{ xa.Transaction }

func (liveTx) Err() error            { return nil }
func (liveTx) Done() <-chan struct{} { return nil }

// bufferFunc is results whose rows come from a function.
type bufferFunc func() bool

func (f bufferFunc) BufferNext() bool { return f() }

// withEndlessResults returns a branch whose turn is held by results that never fit in memory.
func withEndlessResults(t *testing.T) *Branch {
	b := &Branch{Tx: liveTx{}}
	require.NoError(t, b.Work(t.Context()))
	b.Suspend(bufferFunc(func() bool {
		b.AddBuffered(1 << 20)
		return true
	}))
	return b
}

func TestNobodyWaitsLongForLargeResultsThatLieUnread(t *testing.T) {
	for name, test := range map[string]struct {
		take func(*Branch, context.Context) error
		wait time.Duration
	}{
		"a statement": {(*Branch).Work, blockedAfter},
		"a savepoint": {(*Branch).AdjustSavepoints, blockedAfter},
		"a commit":    {(*Branch).Adjust, 2 * abandonedAfter},
	} {
		synctest.Test(t, func(t *testing.T) {
			b, began := withEndlessResults(t), time.Now()
			assert.ErrorIs(t, test.take(b, t.Context()), errResultsTooLarge, name)
			assert.Equal(t, test.wait, time.Since(began), name)
			assert.EqualValues(t, MaxBufferedBytes, b.buffered.Load(), name)
		})
	}
}

func TestAStatementWaitsForASlowReaderOfLargeResults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := withEndlessResults(t)
		go func() {
			for _, pause := range []time.Duration{blockedAfter / 2, time.Minute, time.Minute} {
				time.Sleep(pause)
				b.AddBuffered(-1 << 20)
				b.Pause()
			}
			b.Yield()
		}()
		assert.NoError(t, b.Work(t.Context()))
	})
}

func TestACommitLetsAReaderFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := withEndlessResults(t)
		go func() {
			for range 100 {
				time.Sleep(abandonedAfter / 2)
				b.Pause()
			}
			b.Yield()
		}()
		assert.NoError(t, b.Adjust(t.Context()))
		assert.Zero(t, b.buffered.Load())
	})
}

func TestAWaitersContextEndsItsWaitForBuffering(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, row := &Branch{Tx: liveTx{}}, make(chan bool)
		defer close(row)
		require.NoError(t, b.Work(t.Context()))
		b.Suspend(bufferFunc(func() bool { return <-row }))
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		assert.ErrorIs(t, b.Work(ctx), context.DeadlineExceeded)
	})
}
