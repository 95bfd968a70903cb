package txm_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

// eachInterruption runs test in a bubble for each way in which a transaction is ended from outside.
func eachInterruption(t *testing.T, test func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error)) {
	for name, cause := range map[string]error{"timeout": xa.ErrTimeout, "cancel": context.Canceled} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w, a, b := start(t)
				parent, cancel := context.WithCancel(t.Context())
				defer cancel()
				interrupt := func() {
					if name == "timeout" {
						time.Sleep(time.Second)
					} else {
						cancel()
					}
					synctest.Wait()
				}
				test(t, w, w.beginWith(parent, txm.Options{Timeout: time.Second}, a, b), interrupt, cause)
			})
		})
	}
}

func TestInterruptionRollsBackAtOnce(t *testing.T) {
	eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error) {
		w.watch(ctx, "after")
		done := xa.FromContext(ctx).Done()
		w.on("a.rollback", func(ctx context.Context) error { return ctx.Err() })
		interrupt()
		w.expect("a.end(fail) b.end(fail) a.rollback b.rollback after:rolled-back")
		<-done
		assert.Equal(t, errors.Is(cause, context.Canceled), ctx.Err() != nil, "a timeout does not cancel the context")

		ctx = context.WithoutCancel(ctx)
		for _, err := range []error{
			use(ctx, w.volatile("c")),
			w.Run(ctx, using(nil, w.volatile("c"))),
			w.RunWith(ctx, txm.Options{Propagation: txm.Supports}, using(nil)),
			txm.AfterCommit(ctx, func(context.Context) {}),
			w.Commit(ctx),
			w.Rollback(ctx),
		} {
			assert.ErrorIs(t, err, xa.ErrTxDone)
			assert.ErrorIs(t, err, cause)
			assertOutcome(t, xa.ErrRolledBack, err)
		}
		w.expect("")
	})
}

func TestInterruptionBeforeTheDecision(t *testing.T) {
	for _, call := range []string{"a.end", "a.prepare", "b.prepare", string(step.Prepared)} {
		t.Run(call, func(t *testing.T) {
			eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error) {
				arrived, release := w.hold(call)
				result := async(func() error { return w.Commit(ctx) })
				<-arrived
				interrupt()
				assert.NotContains(t, w.take(), "a.rollback", "no rollback runs beside the vote")
				release()
				err := <-result
				assertOutcome(t, xa.ErrRolledBack, err)
				assert.ErrorIs(t, err, cause)
				calls := w.take()
				assert.Equal(t, []string{"a.rollback", "b.rollback"}, calls[len(calls)-2:])
			})
		})
	}
}

func TestInterruptionStopsAWaitingVote(t *testing.T) {
	eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error) {
		w.on("a.prepare", func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
		result := async(func() error { return w.Commit(ctx) })
		synctest.Wait()
		interrupt()
		assert.ErrorIs(t, <-result, cause)
		w.expect("a.end b.end a.prepare a.rollback b.rollback")
	})
}

func TestInterruptionAfterTheDecisionChangesNothing(t *testing.T) {
	eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), _ error) {
		arrived, release := w.hold(string(step.Decided))
		w.on("b.commit", func(ctx context.Context) error { return ctx.Err() })
		result := async(func() error { return w.Commit(ctx) })
		<-arrived
		interrupt()
		txm.FromContext(ctx).SetRollbackOnly(errBoom)
		assert.ErrorIs(t, w.Rollback(ctx), xa.ErrTxDone)
		release()
		require.NoError(t, <-result)
		w.expect("a.end b.end a.prepare b.prepare a.commit b.commit")
	})
}

func TestOwnerWaitsForAnInterruptionsRollback(t *testing.T) {
	for _, call := range []string{"b.rollback", "callback"} {
		eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error) {
			require.NoError(t, txm.AfterRollback(ctx, func(ctx context.Context) { _ = w.play(ctx, "callback") }))
			_, release := w.hold(call)
			interrupt()
			result := async(func() error { return w.Commit(ctx) })
			synctest.Wait()
			assert.Empty(t, result, call)
			release()
			assert.ErrorIs(t, <-result, cause)
		})
	}
}

func TestCallbackMayRollBackItsOwnTransaction(t *testing.T) {
	eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error) {
		result := make(chan error)
		require.NoError(t, txm.AfterRollback(ctx, func(context.Context) { result <- w.Rollback(ctx) }))
		interrupt()
		assert.ErrorIs(t, <-result, cause)
	})
}

func TestInterruptionDuringStart(t *testing.T) {
	eachInterruption(t, func(t *testing.T, w *world, ctx context.Context, interrupt func(), cause error) {
		arrived, release := w.hold("c.start")
		result := async(func() error { return use(ctx, w.volatile("c")) })
		<-arrived
		interrupt()
		release()
		assert.ErrorIs(t, <-result, cause)
		w.expect("c.start a.end(fail) b.end(fail) a.rollback b.rollback c.end(fail) c.rollback")
	})
}

func TestNoWorkSlipsInAfterCancel(t *testing.T) {
	w, a, _ := start(t)
	for range 100 {
		parent, cancel := context.WithCancelCause(t.Context())
		ctx := w.beginWith(parent, txm.Options{}, a)
		cancel(errBoom)
		err := use(ctx, a)
		require.ErrorIs(t, err, context.Canceled)
		require.ErrorIs(t, err, errBoom)
	}
}

func TestCommitsOwnContext(t *testing.T) {
	w, a, b := start(t)
	ctx, cancel := context.WithCancel(w.begin(a, b))
	w.at(step.Prepared, cancel)
	err := w.Commit(ctx)
	assertOutcome(t, xa.ErrRolledBack, err)
	assert.ErrorIs(t, err, context.Canceled)

	assert.ErrorIs(t, txm.FromContext(w.begin(a)).Commit(ctx), context.Canceled)
	w.expect("a.end(fail) a.rollback")

	live := w.begin(a, b)
	w.at(step.Prepared, func() { assert.ErrorIs(t, txm.FromContext(live).Commit(ctx), xa.ErrTxDone) })
	assert.NoError(t, w.Commit(live), "a second Commit does not disturb the first")
}

func TestResourcesSeeTheirOwnTransaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, _ := start(t)
		var seen []*txm.Transaction
		for _, call := range []string{"a.commit1", "a.rollback"} {
			w.on(call, func(ctx context.Context) error { seen = append(seen, txm.FromContext(ctx)); return nil })
		}
		outer, options := w.begin(), txm.Options{Propagation: txm.RequiresNew, Timeout: time.Second}
		first, second := txm.FromContext(w.beginWith(outer, options, a)), txm.FromContext(w.beginWith(outer, options, a))
		require.NoError(t, first.Commit(outer))
		time.Sleep(time.Second)
		synctest.Wait()
		assert.True(t, slices.Equal([]*txm.Transaction{first, second}, seen))
	})
}

func TestEachTransactionHasItsOwnDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		slow := w.volatile("slow")
		w.open(txm.Config{Timeout: 5 * time.Second, Resources: []xa.Resource{slow}, ResourceTimeouts: map[string]time.Duration{"slow": 2 * time.Second}})
		began, ended := time.Now(), make(chan time.Duration, 5)
		begin := func(timeout time.Duration) context.Context {
			ctx := w.beginWith(t.Context(), txm.Options{Timeout: timeout})
			require.NoError(t, txm.AfterRollback(ctx, func(context.Context) { ended <- time.Since(began) }))
			return ctx
		}
		begin(0)
		limited, shorter, endless := begin(time.Hour), begin(2*time.Second), begin(1<<63-1)
		require.NoError(t, w.Commit(begin(time.Millisecond)))
		time.Sleep(time.Second)
		require.NoError(t, use(limited, slow))
		require.NoError(t, use(shorter, slow))
		assert.Equal(t, 3*time.Second, xa.FromContext(limited).Deadline().Sub(began))

		assert.Equal(t, []time.Duration{2 * time.Second, 3 * time.Second, 5 * time.Second}, []time.Duration{<-ended, <-ended, <-ended})
		time.Sleep(time.Hour)
		assert.NoError(t, w.Commit(endless))
	})
}

func TestOneTransitionPicksTheOutcome(t *testing.T) {
	w, a, b := start(t)
	for round := range 1000 {
		parent, cancel := context.WithCancel(t.Context())
		ctx := w.beginWith(parent, txm.Options{}, a, b)
		w.watch(ctx, "after")
		var commits [2]error
		var rollback error
		racers := []func(){
			func() { commits[0] = w.Commit(ctx) }, cancel, func() { rollback = w.Rollback(ctx) },
			func() { commits[1] = w.Commit(ctx) }, func() { txm.FromContext(ctx).SetRollbackOnly(nil) },
			func() { _ = use(ctx, w.volatile("c")) },
		}
		var race sync.WaitGroup
		for i := range racers {
			race.Go(racers[(i+round)%len(racers)])
		}
		race.Wait()

		calls := strings.Join(w.take(), " ") + " "
		wanted, unwanted := []string{"a.rollback ", "b.rollback ", "after:rolled-back "}, "commit"
		if commits[0] == nil || commits[1] == nil {
			wanted, unwanted = []string{"a.commit ", "b.commit ", "after:committed "}, "a.rollback"
			require.Error(t, rollback)
			require.NotEqual(t, commits[0], commits[1])
		}
		for _, call := range wanted {
			require.Equal(t, 1, strings.Count(calls, call), calls)
		}
		require.NotContains(t, calls, unwanted)
		require.Equal(t, strings.Count(calls, "c.start"), strings.Count(calls, "c.commit")+strings.Count(calls, "c.rollback"), calls)
	}
}

func TestClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, a, b := start(t)
		idle, committing := w.begin(w.volatile("idle")), w.begin(a, b)
		w.watch(committing, "after")
		arrived, release := w.hold("a.prepare")
		committed := async(func() error { return w.Commit(committing) })
		<-arrived
		w.take()

		closed := async(w.Close)
		synctest.Wait()
		assert.Empty(t, closed)
		w.expect("idle.end(fail) idle.rollback")
		assert.ErrorIs(t, w.Run(t.Context(), using(nil)), txm.ErrClosed)

		release()
		require.NoError(t, <-closed)
		w.expect("b.prepare a.commit b.commit after:committed")
		require.NoError(t, <-committed)
		err := w.Commit(idle)
		assertOutcome(t, xa.ErrRolledBack, err)
		assert.ErrorIs(t, err, txm.ErrClosed)
	})
}
