package sqlresource

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
)

func xidNumber(t *testing.T, n int) xa.Xid {
	xid, err := xa.NewXid(1, strconv.Itoa(n), "b")
	require.NoError(t, err)
	return xid
}

func TestFullBacklogOfFencesRefusesNewSessionsAndDropsNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		errDown := errors.New("the server is down")
		var up atomic.Bool
		var done atomic.Int64
		var f fences
		f.init(func(context.Context, xa.Xid, time.Time) error {
			if !up.Load() {
				return errDown
			}
			done.Add(1)
			return nil
		})
		defer f.close(t.Context())
		f.limit = 3
		for i := range 3 {
			require.NoError(t, f.admit())
			f.add(xidNumber(t, i))
			f.add(xidNumber(t, i))
		}
		require.ErrorContains(t, f.admit(), "limit")
		f.add(xidNumber(t, 3)) // of a session that was open already
		time.Sleep(time.Hour)
		require.ErrorIs(t, f.state(), errDown)

		up.Store(true)
		time.Sleep(time.Second)
		synctest.Wait()
		assert.EqualValues(t, 4, done.Load())
		assert.NoError(t, f.state())
		assert.NoError(t, f.admit())
	})
}

func TestSessionThatWillNotEndHoldsUpOnlyItsOwnBranch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck, other := xidNumber(t, 1), xidNumber(t, 2)
		var f fences
		f.init(func(ctx context.Context, xid xa.Xid, _ time.Time) error {
			if xid == stuck {
				<-ctx.Done()
			}
			return ctx.Err()
		})
		f.add(stuck)
		f.add(other)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		require.NoError(t, f.await(ctx, other))
		require.NoError(t, f.state(), "a fence that has just begun is no trouble")
		require.ErrorIs(t, f.await(ctx, stuck), context.DeadlineExceeded)
		require.ErrorContains(t, f.state(), "may still hold locks")

		began := time.Now()
		f.close(t.Context())
		assert.Zero(t, time.Since(began))
	})
}
