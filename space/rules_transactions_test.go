package space_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
)

func TestJS31Write(t *testing.T) {
	rule(t, "is visible only to its transaction until that commits", func(f *fixture) {
		tx, other := f.begin(), f.begin()
		f.write(tx, job{ID: 1})
		assert.Equal(f, 1, f.do(tx, read, anyJob))
		f.refuse(other, read, anyJob)
		f.refuse(f.ctx, take, anyJob)
		waiting := f.start(other, read, anyJob)
		f.commit(tx)
		assert.Equal(f, 1, waiting.result())
	})
	rule(t, "is discarded by a rollback", func(f *fixture) {
		tx := f.begin()
		f.write(tx, job{ID: 1})
		f.rollback(tx)
		assert.Equal(f, space.Stats{Entries: map[string]int{}}, f.stats())
	})
	rule(t, "leaves no trace if its transaction takes it", func(f *fixture) {
		options := space.NotifyOptions{On: space.Available}
		if f.shared() {
			options = onWrite
		}
		in := f.notify(f.ctx, anyJob, options)
		waiting := f.start(f.ctx, read, anyJob)
		tx := f.begin()
		f.write(tx, job{ID: 1})
		assert.Equal(f, 1, f.do(tx, take, anyJob))
		f.refuse(tx, read, anyJob)
		f.commit(tx)
		f.write(f.ctx, job{ID: 2})
		assert.Equal(f, 2, waiting.result())
		in.expect(2)
		assert.Equal(f, []int{2}, f.jobs())
	})
	rule(t, "wakes a goroutine that shares its transaction", func(f *fixture) {
		tx := f.begin()
		waiting := f.start(tx, take, anyJob)
		f.write(tx, job{ID: 1})
		assert.Equal(f, 1, waiting.result())
	})
}

func TestJS31Read(t *testing.T) {
	for name, op := range map[string]operation{"Read": read, "ReadIfExists": readIfExists} {
		rule(t, name+" lets others read but not take", func(f *fixture) {
			f.write(f.ctx, job{ID: 1})
			first, second := f.begin(), f.begin()
			f.do(first, op, anyJob)
			assert.Equal(f, 1, f.do(second, op, anyJob))
			f.refuse(second, take, anyJob)
			waiting := f.start(f.ctx, takeIfExists, anyJob)
			f.commit(first)
			f.refuse(f.ctx, take, anyJob)
			waiting.requireWaiting()
			f.rollback(second)
			assert.Equal(f, 1, waiting.result())
		})
	}
	rule(t, "lets its own transaction take, once it is the only reader", func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		tx, other := f.begin(), f.begin()
		f.do(tx, read, anyJob)
		f.do(other, read, anyJob)
		waiting := f.start(tx, take, anyJob)
		f.commit(other)
		assert.Equal(f, 1, waiting.result())
		f.commit(tx)
		assert.Empty(f, f.jobs())
	})
	rule(t, "holds no lock outside a transaction", func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		f.do(f.ctx, read, anyJob)
		assert.Equal(f, 1, f.do(f.ctx, take, anyJob.NoWait()))
	})
}

func TestJS31Take(t *testing.T) {
	for name, op := range map[string]operation{"Take": take, "TakeIfExists": takeIfExists} {
		rule(t, name+" lets nobody read or take", func(f *fixture) {
			f.write(f.ctx, job{ID: 1})
			tx := f.begin()
			f.do(tx, op, anyJob)
			for _, ctx := range []context.Context{tx, f.begin(), f.ctx} {
				f.refuse(ctx, read, anyJob)
				f.refuse(ctx, take, anyJob)
			}
			assert.Zero(f, f.do(tx, takeIfExists, anyJob), "its own lock is no conflict")
			f.commit(tx)
			assert.Empty(f, f.stats().Entries)
		})
	}
	rule(t, "is undone by a rollback, which keeps the entry's place and is counted", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3})
		for rollbacks := range 3 {
			tx := f.begin()
			entry, err := space.Take(tx, f.s, space.Detailed(anyJob))
			require.NoError(f, err)
			assert.Equal(f, 1, entry.Value.ID)
			assert.Equal(f, rollbacks, entry.Rollbacks)
			assert.Equal(f, 2, f.do(tx, take, anyJob))
			f.rollback(tx)
		}
	})
}

func TestJS31OperationsInProgress(t *testing.T) {
	for name, end := range map[string]func(*fixture, context.Context){"commit": (*fixture).commit, "rollback": (*fixture).rollback} {
		rule(t, "end with a "+name+", and none follows", func(f *fixture) {
			tx := f.begin()
			waiting := f.start(tx, take, anyJob)
			end(f, tx)
			assert.ErrorIs(f, waiting.failure(), xa.ErrTxDone)
			_, err := f.s.Write(tx, job{ID: 1}, time.Hour)
			assert.ErrorIs(f, err, xa.ErrTxDone)
			f.write(f.ctx, job{ID: 2})
			assert.Equal(f, []int{2}, f.jobs())
		})
	}
	rule(t, "end with a timeout", func(f *fixture) {
		err := f.tm.RunWith(f.ctx, txm.Options{Timeout: 10 * time.Millisecond}, func(ctx context.Context) error {
			_, err := space.Take(ctx, f.s, anyJob)
			assert.ErrorIs(f, err, xa.ErrTimeout)
			return err
		})
		assert.ErrorIs(f, err, xa.ErrTimeout)
	})
}

// withSecondSpace returns a fixture on a second space that takes part in the same transactions.
func (f *fixture) withSecondSpace() *fixture {
	second := *f
	second.s = newSpace(f.T, space.Config{Name: "second"})
	require.NoError(f, space.Register[job](second.s, "job"))
	return &second
}

func TestJS32Atomicity(t *testing.T) {
	rule(t, "a transaction spans spaces", func(f *fixture) {
		second := f.withSecondSpace()
		f.write(f.ctx, job{ID: 1})
		move := func() context.Context {
			tx := f.begin()
			second.write(tx, job{ID: f.do(tx, take, anyJob)})
			return tx
		}
		f.rollback(move())
		assert.Equal(f, [][]int{{1}, nil}, [][]int{f.jobs(), second.jobs()})
		f.commit(move())
		assert.Equal(f, [][]int{nil, {1}}, [][]int{f.jobs(), second.jobs()})
	})
	rule(t, "a savepoint undoes writes, takes, locks and registrations", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3})
		tx, undo := f.begin(), errors.New("undo")
		f.do(tx, read, jobWith(1))
		f.write(tx, job{ID: 4})
		var waiting *pending
		err := f.tm.RunWith(tx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
			f.do(ctx, take, jobWith(1))
			f.do(ctx, take, jobWith(2))
			f.do(ctx, read, jobWith(3))
			f.do(ctx, take, jobWith(4))
			f.do(ctx, readIfExists, jobWith(6))
			f.notify(ctx, anyJob, onWrite)
			waiting = f.start(f.ctx, take, jobWith(2))
			require.NoError(f, f.tm.RunWith(ctx, txm.Options{Propagation: txm.Nested}, func(ctx context.Context) error {
				f.write(ctx, job{ID: 5})
				return nil
			}))
			return undo
		})
		require.ErrorIs(f, err, undo)
		assert.Equal(f, 2, waiting.result())
		assert.Equal(f, 3, f.do(f.ctx, take, anyJob.NoWait()), "job 1 keeps its earlier read lock")
		assert.Zero(f, f.stats().Registrations)
		f.write(f.ctx, job{ID: 6})
		f.commit(tx)
		assert.Equal(f, []int{1, 4, 6}, f.jobs())
	})
}

func TestJS32AbsenceLock(t *testing.T) {
	for name, op := range map[string]operation{"ReadIfExists": readIfExists, "TakeIfExists": takeIfExists} {
		rule(t, name+" holds back a matching write until its transaction ends", func(f *fixture) {
			tx := f.begin()
			assert.Zero(f, f.do(tx, op, jobWith(1)))
			f.write(f.ctx, job{ID: 2})
			writing := f.block(func() (int, error) {
				_, err := f.s.Write(f.ctx, job{ID: 1}, time.Hour)
				return 0, err
			})
			assert.Zero(f, f.do(tx, op, jobWith(1)), "the answer stays the same")
			assert.Equal(f, []int{2}, f.jobs())
			f.commit(tx)
			writing.result()
			assert.Equal(f, []int{2, 1}, f.jobs())
		})
	}
	rule(t, "holds back another transaction's commit", func(f *fixture) {
		tx, writer := f.begin(), f.begin()
		f.do(tx, readIfExists, anyJob)
		f.write(writer, job{ID: 1})
		committing := f.block(func() (int, error) { return 0, f.tm.Commit(writer) })
		f.rollback(tx)
		committing.result()
		assert.Equal(f, []int{1}, f.jobs())
	})
	rule(t, "does not hold back its own write, or one that leaves no trace", func(f *fixture) {
		tx, other := f.begin(), f.begin()
		f.do(tx, readIfExists, anyJob)
		f.write(other, job{ID: 1})
		f.do(other, take, anyJob)
		f.commit(other)
		f.write(tx, job{ID: 2})
		f.commit(tx)
		assert.Equal(f, []int{2}, f.jobs())
	})
	rule(t, "is not taken by a call that gave up", func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		f.do(f.begin(), take, anyJob)
		tx := f.begin()
		f.refuse(tx, read, jobWith(2))
		f.do(tx, readIfExists, anyJob.NoWait())
		f.write(f.ctx, job{ID: 2})
	})
}

func TestDeadlocks(t *testing.T) {
	// With this timeout only detection can end a wait.
	detected := space.Config{LockWait: time.Hour}
	for name, op := range map[string]operation{"Take": take, "TakeIfExists": takeIfExists, "Read": read} {
		ruleWith(t, "crossed "+name, detected, func(f *fixture) {
			f.write(f.ctx, job{ID: 1}, job{ID: 2})
			first, second := f.begin(), f.begin()
			f.do(first, take, jobWith(1))
			f.do(second, take, jobWith(2))
			waiting := f.start(first, op, jobWith(2))
			_, err := op(second, f.s, jobWith(1))
			require.ErrorIs(f, err, xa.ErrConflict)
			f.rollback(second)
			assert.Equal(f, 2, waiting.result())
		})
	}
	ruleWith(t, "two readers that both take", detected, func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		first, second := f.begin(), f.begin()
		f.do(first, read, anyJob)
		f.do(second, read, anyJob)
		waiting := f.start(first, take, anyJob)
		_, err := space.Take(second, f.s, anyJob)
		require.ErrorIs(f, err, xa.ErrConflict)
		f.rollback(second)
		assert.Equal(f, 1, waiting.result())
	})
	ruleWith(t, "two that create an entry if it is absent", detected, func(f *fixture) {
		first, second := f.begin(), f.begin()
		f.do(first, readIfExists, anyJob)
		f.do(second, readIfExists, anyJob)
		f.write(first, job{ID: 1})
		f.write(second, job{ID: 2})
		committing := f.block(func() (int, error) { return 0, f.tm.Commit(first) })
		require.ErrorIs(f, f.tm.Commit(second), xa.ErrConflict)
		committing.result()
		assert.Equal(f, []int{1}, f.jobs())
	})
	ruleWith(t, "a circle through two spaces", detected, func(f *fixture) {
		other := f.withSecondSpace()
		f.write(f.ctx, job{ID: 1})
		other.write(f.ctx, job{ID: 2})
		first, second := f.begin(), f.begin()
		f.do(first, take, anyJob)
		other.do(second, take, anyJob)
		waiting := other.start(first, takeIfExists, anyJob)
		_, _, err := space.TakeIfExists(second, f.s, anyJob)
		require.ErrorIs(f, err, xa.ErrConflict)
		f.rollback(second)
		assert.Equal(f, 2, waiting.result())
	})
	ruleWith(t, "a wait that cannot be seen to be a deadlock is bounded", space.Config{LockWait: 10 * time.Millisecond}, func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2})
		holder, tx := f.begin(), f.begin()
		f.do(holder, take, jobWith(1))
		f.do(holder, readIfExists, jobWith(3))
		idle := f.start(f.begin(), take, jobWith(1))

		_, _, err := space.ReadIfExists(f.ctx, f.s, jobWith(1))
		assert.ErrorIs(f, err, xa.ErrConflict)
		_, err = f.s.Write(f.ctx, job{ID: 3}, time.Hour)
		assert.ErrorIs(f, err, xa.ErrConflict)
		f.do(tx, take, jobWith(2))
		_, err = space.Take(tx, f.s, jobWith(1))
		assert.ErrorIs(f, err, xa.ErrConflict)

		f.rollback(holder)
		assert.Equal(f, 1, idle.result(), "an idle worker holds nothing, and waits on")
	})
}
