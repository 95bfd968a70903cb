package txm_test

import (
	"context"
	"errors"
	"math/bits"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

const overlapped = "overlapped another's work"

// newGoroutine starts a goroutine, and returns a function that runs a step on it and waits for the result.
func newGoroutine(t *testing.T) (on func(step func() error) error) {
	steps, results := make(chan func() error), make(chan error)
	t.Cleanup(func() { close(steps) })
	go func() {
		for step := range steps {
			results <- step()
		}
	}()
	return func(step func() error) error {
		steps <- step
		return <-results
	}
}

// write stands for any resource's write.
func write(ctx context.Context) error {
	participant.BeginWrite(ctx, xa.FromContext(ctx)).End()
	return nil
}

func TestRollbackOfAnotherGoroutinesWriteDooms(t *testing.T) {
	type job struct{ N int }
	w, _, _ := start(t)
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "caches"})
	require.NoError(t, err)
	defer caches.Close()
	stock, err := cache.Create(caches, "stock", cache.Config[int, int]{})
	require.NoError(t, err)
	jobs, err := space.New(space.Config{Name: "jobs"})
	require.NoError(t, err)
	defer jobs.Close()
	require.NoError(t, space.Register[job](jobs, "job"))
	lease, err := jobs.Write(t.Context(), job{1}, time.Hour)
	require.NoError(t, err)

	for name, test := range map[string]struct {
		work  func(context.Context) error
		dooms bool
	}{
		"Put":         {func(ctx context.Context) error { return stock.Put(ctx, 1, 1) }, true},
		"Remove":      {func(ctx context.Context) error { _, err := stock.Remove(ctx, 1); return err }, true},
		"Invalidate":  {func(ctx context.Context) error { return caches.Invalidate(ctx, "tag") }, true},
		"Write":       {func(ctx context.Context) error { _, err := jobs.Write(ctx, job{2}, time.Hour); return err }, true},
		"Take":        {func(ctx context.Context) error { _, err := space.Take(ctx, jobs, space.Any[job]()); return err }, true},
		"Cancel":      {func(ctx context.Context) error { return jobs.Cancel(ctx, lease) }, true},
		"AfterCommit": {func(ctx context.Context) error { return txm.AfterCommit(ctx, func(context.Context) {}) }, true},
		"Get":         {func(ctx context.Context) error { _, _, err := stock.Get(ctx, 1); return err }, false},
		"Read":        {func(ctx context.Context) error { _, err := space.Read(ctx, jobs, space.Any[job]()); return err }, false},
	} {
		ctx, first, second := w.begin(), newGoroutine(t), newGoroutine(t)
		err := first(func() error {
			return w.RunWith(ctx, nested, func(context.Context) error {
				assert.NoError(t, second(func() error { return test.work(ctx) }), name)
				return errBoom
			})
		})
		require.ErrorIs(t, err, errBoom, name)
		if test.dooms {
			assert.ErrorContains(t, err, overlapped, name)
			assert.ErrorContains(t, w.Commit(ctx), overlapped, name)
		} else {
			assert.NoError(t, w.Commit(ctx), name)
		}
	}
}

// Two goroutines each set a savepoint, write, and then keep or undo the write, in every order.
func TestNoOrderOfTwoGoroutinesSavepointsGivesAWrongCommit(t *testing.T) {
	w, _, _ := start(t)
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "caches"})
	require.NoError(t, err)
	defer caches.Close()
	stock, err := cache.Create(caches, "stock", cache.Config[int, int]{AutoCommit: true})
	require.NoError(t, err)
	// One is the other's parent, which is the hardest case to tell from a function and its own worker.
	on := [2]func(func() error) error{func(step func() error) error { return step() }, newGoroutine(t)}

	key, committed := 0, 0
	for order := range 1 << 6 { // bit i says who makes step i
		if bits.OnesCount(uint(order)) != 3 {
			continue
		}
		for _, keeps := range [][2]bool{{true, true}, {true, false}, {false, true}, {false, false}} {
			ctx := w.begin()
			key += 2
			var savepoints [2]xa.Savepoint
			var done [2]int
			var failures error
			for i := range 6 {
				who := order >> i & 1
				done[who]++
				failures = errors.Join(failures, on[who](func() (err error) {
					switch {
					case done[who] == 1:
						savepoints[who], err = xa.FromContext(ctx).Savepoint(ctx)
					case done[who] == 2:
						err = stock.Put(ctx, key+who, 1)
					case keeps[who]:
						_ = savepoints[who].Release(ctx) // like SQL text that never releases
					default:
						_ = savepoints[who].Rollback(ctx) // like a deferred one
					}
					return err
				}))
			}
			require.NoError(t, failures)
			if err := w.Commit(ctx); err != nil {
				require.ErrorContains(t, err, overlapped)
				require.NotEqual(t, [2]bool{true, true}, keeps, "nothing was undone in order %06b", order)
				require.NotContains(t, []int{0b000111, 0b111000}, order, "they took turns")
				continue
			}
			committed++
			for who, kept := range keeps {
				_, found, err := stock.Get(t.Context(), key+who)
				require.NoError(t, err)
				assert.Equal(t, kept, found, "goroutine %d in order %06b, keeping %v", who, order, keeps)
			}
		}
	}
	assert.Greater(t, committed, 20)
}

func TestWorkersOfANestedFunctionAreUndoneWithIt(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	var worker func(func() error) error
	require.NoError(t, newGoroutine(t)(func() error { worker = newGoroutine(t); return nil })) // no child of this one
	err := w.RunWith(ctx, nested, func(ctx context.Context) error {
		require.NoError(t, worker(func() error { return errors.Join(write(ctx), w.RunWith(ctx, nested, write)) }))
		return errBoom
	})
	assert.Same(t, errBoom, err)
	assert.NoError(t, w.Commit(ctx))
	assert.NotContains(t, w.log(), "misused")
}

func TestASavepointMayPassToAnotherGoroutine(t *testing.T) {
	w, _, _ := start(t)
	ctx, first, second := w.begin(), newGoroutine(t), newGoroutine(t)
	var s xa.Savepoint
	require.NoError(t, first(func() (err error) {
		s, err = xa.FromContext(ctx).Savepoint(ctx)
		return errors.Join(err, write(ctx))
	}))
	require.NoError(t, second(func() error { return errors.Join(write(ctx), s.Rollback(ctx)) }))
	assert.NoError(t, w.Commit(ctx))
}

func TestAWriteThatSpansAnotherGoroutinesSavepointDooms(t *testing.T) {
	w, _, _ := start(t)
	ctx := w.begin()
	inProgress := participant.BeginWrite(ctx, xa.FromContext(ctx))
	require.Same(t, errBoom, newGoroutine(t)(func() error { return w.RunWith(ctx, nested, using(errBoom)) }))
	inProgress.End()
	assert.ErrorContains(t, w.Commit(ctx), overlapped)
}

func TestUndoingAChildsWriteWarnsOnceOrIsRefused(t *testing.T) {
	attempt := func(w *world) error {
		return w.Run(t.Context(), func(ctx context.Context) error {
			_ = w.RunWith(ctx, nested, func(context.Context) error {
				return errors.Join(newGoroutine(t)(func() error { return write(ctx) }), errBoom)
			})
			return nil
		})
	}
	const warning = "may not have been meant for it"
	lenient, _, _ := start(t)
	require.NoError(t, errors.Join(attempt(lenient), attempt(lenient)))
	assert.Equal(t, 1, strings.Count(lenient.log(), warning))

	strict := newWorld(t)
	strict.open(txm.Config{RefuseMisuse: true})
	assert.ErrorContains(t, attempt(strict), warning)
}
