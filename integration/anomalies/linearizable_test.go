package anomalies_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
)

// A register holds 0 for an absent key. Each operation reports a number that the register's state decides.

type numbers = cache.Cache[int, int]

type registerOp struct {
	run   func(ctx context.Context, c *numbers, key, a, b int) (int, error)
	model func(state, a, b int) (next, result int)
}

func count(yes bool) int {
	if yes {
		return 1
	}
	return 0
}

func counted(yes bool, err error) (int, error)          { return count(yes), err }
func valueOf(value int, _ bool, err error) (int, error) { return value, err }

// when returns the state and the result of a write that depends on a condition.
func when(holds bool, state, value int) (next, result int) {
	if holds {
		return value, 1
	}
	return state, 0
}

var registerOps = []registerOp{
	{
		func(ctx context.Context, c *numbers, key, _, _ int) (int, error) { return valueOf(c.Get(ctx, key)) },
		func(state, _, _ int) (int, int) { return state, state },
	}, {
		func(ctx context.Context, c *numbers, key, a, _ int) (int, error) { return 0, c.Put(ctx, key, a) },
		func(_, a, _ int) (int, int) { return a, 0 },
	}, {
		func(ctx context.Context, c *numbers, key, a, _ int) (int, error) {
			return valueOf(c.GetAndPut(ctx, key, a))
		},
		func(state, a, _ int) (int, int) { return a, state },
	}, {
		func(ctx context.Context, c *numbers, key, _, _ int) (int, error) {
			return valueOf(c.GetAndRemove(ctx, key))
		},
		func(state, _, _ int) (int, int) { return 0, state },
	}, {
		func(ctx context.Context, c *numbers, key, a, _ int) (int, error) {
			return counted(c.PutIfAbsent(ctx, key, a))
		},
		func(state, a, _ int) (int, int) { return when(state == 0, state, a) },
	}, {
		func(ctx context.Context, c *numbers, key, a, b int) (int, error) {
			return counted(c.CompareAndReplace(ctx, key, a, b))
		},
		func(state, a, b int) (int, int) { return when(state == a, state, b) },
	}, {
		func(ctx context.Context, c *numbers, key, _, _ int) (old int, err error) {
			err = c.Invoke(ctx, key, func(entry *cache.MutableEntry[int, int]) error {
				old = entry.Value()
				runtime.Gosched()
				entry.Set(old%3 + 1)
				return nil
			})
			return old, err
		},
		func(state, _, _ int) (int, int) { return state%3 + 1, state },
	}, { // last, since inside a transaction at ReadCommitted its answer is only a read's
		func(ctx context.Context, c *numbers, key, _, _ int) (int, error) { return counted(c.Remove(ctx, key)) },
		func(state, _, _ int) (int, int) { return 0, count(state != 0) },
	},
}

type registerCall struct{ op, key, a, b int }

const registers = 3

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, registers)
		for _, operation := range history {
			key := operation.Input.(registerCall).key
			parts[key] = append(parts[key], operation)
		}
		return parts
	},
	Init: func() any { return 0 },
	Step: func(state, input, output any) (bool, any) {
		call := input.(registerCall)
		next, result := registerOps[call.op].model(state.(int), call.a, call.b)
		return result == output, next
	},
}

func TestSingleKeyOperationsAreLinearizable(t *testing.T) {
	seed := seed(t)
	for _, level := range levels {
		for _, durable := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v durable=%t", level, durable), func(t *testing.T) {
				log := newLog(t)
				caches := newCaches(t, "caches", log)
				c := newCache(t, caches, "numbers", cache.Config[int, int]{Isolation: level, Durable: durable, MaxEntries: count(durable)})
				history := registerHistory(t, seed, newManager(t.Context(), t, log, caches), c)
				assert.True(t, porcupine.CheckOperations(registerModel, history))

				history[len(history)/2].Output = -1
				assert.False(t, porcupine.CheckOperations(registerModel, history), "the check cannot fail")
			})
		}
	}
}

func registerHistory(t *testing.T, seed uint64, tm *txm.Manager, c *numbers) []porcupine.Operation {
	const clients, operations = 4, 250
	var clock atomic.Int64
	histories := make([][]porcupine.Operation, clients)
	var group sync.WaitGroup
	for client := range clients {
		// Half the clients use transactions, unless their pending writes would show.
		options, ops := txm.Options{Propagation: txm.Never}, len(registerOps)
		if client%2 == 1 && c.Config().Isolation != isolation.ReadUncommitted {
			options, ops = txm.Options{Retries: 1000}, ops-1
		}
		group.Go(func() {
			random := rand.New(rand.NewPCG(seed, uint64(client)))
			for range operations {
				call := registerCall{random.IntN(ops), random.IntN(registers), 1 + random.IntN(3), 1 + random.IntN(3)}
				start := clock.Add(1)
				result, err := txm.RunValue(t.Context(), tm, options, func(ctx context.Context) (int, error) {
					defer runtime.Gosched()
					return registerOps[call.op].run(ctx, c, call.key, call.a, call.b)
				})
				assert.NoError(t, err)
				histories[client] = append(histories[client], porcupine.Operation{
					ClientId: client, Input: call, Call: start, Output: result, Return: clock.Add(1),
				})
			}
		})
	}
	group.Wait()
	return slices.Concat(histories...)
}
