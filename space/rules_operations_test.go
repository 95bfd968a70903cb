package space_test

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/space"
)

// The tests in the rules files are named for the sections of the JavaSpaces Service Specification.

func TestJS23Write(t *testing.T) {
	rule(t, "stores a copy", func(f *fixture) {
		written := note{Text: "a", Tags: []string{"x"}}
		f.write(f.ctx, &written)
		assert.Equal(f, note{Text: "a", Tags: []string{"x"}}, written)
		written.Tags[0] = "changed"
		assert.Equal(f, []note{{Text: "a", Tags: []string{"x"}}}, contents(f, f.ctx, space.Any[note]()))
	})
	rule(t, "stores a new entry each time", func(f *fixture) {
		first, second := f.write(f.ctx, job{ID: 1}), f.write(f.ctx, job{ID: 1})
		assert.NotEqual(f, first.ID, second.ID)
		assert.Equal(f, []int{1, 1}, f.jobs())
	})
	ruleWith(t, "grants the lease up to the maximum", space.Config{MaxLease: 2 * time.Hour}, func(f *fixture) {
		for asked, granted := range map[time.Duration]time.Duration{time.Hour: time.Hour, 3 * time.Hour: 2 * time.Hour, space.Forever: 2 * time.Hour} {
			before := time.Now()
			lease, err := f.s.Write(f.ctx, job{ID: 1}, asked)
			require.NoError(f, err)
			assert.WithinRange(f, lease.Expires, before.Add(granted), time.Now().Add(granted))
		}
	})
	rule(t, "removes the entry when the lease expires", func(f *fixture) {
		lease, err := f.s.Write(f.ctx, job{ID: 1}, time.Millisecond)
		require.NoError(f, err)
		assert.Zero(f, f.write(f.ctx, job{ID: 2}).Expires)
		time.Sleep(time.Until(lease.Expires))
		assert.Equal(f, []int{2}, f.jobs())
	})
	rule(t, "writes nothing if it fails", func(f *fixture) {
		type stranger struct{ ID int }
		for message, entry := range map[string]any{"not registered": stranger{1}, "is nil": (*job)(nil), "nil; give a struct": nil} {
			_, err := f.s.Write(f.ctx, entry, time.Hour)
			assert.ErrorContains(f, err, message)
		}
		for _, term := range []time.Duration{0, -1} {
			_, err := f.s.Write(f.ctx, job{ID: 1}, term)
			assert.ErrorContains(f, err, "positive duration")
		}
		assert.Empty(f, contents(f, f.ctx, anything))
	})
	ruleWith(t, "reports a full space", space.Config{MaxEntries: 2, MaxBytes: 1000}, func(f *fixture) {
		_, err := f.s.Write(f.ctx, note{Text: string(make([]byte, 1000))}, time.Hour)
		assert.ErrorIs(f, err, space.ErrFull)
		assert.ErrorContains(f, err, "MaxBytes")
		f.write(f.ctx, job{ID: 1}, job{ID: 2})
		_, err = f.s.Write(f.ctx, job{ID: 3}, time.Hour)
		assert.ErrorIs(f, err, space.ErrFull)
		assert.ErrorContains(f, err, "MaxEntries")

		tx := f.begin() // a worker can still replace a job by its result
		f.do(tx, take, anyJob)
		f.write(tx, job{ID: 4})
		f.commit(tx)
		assert.Equal(f, []int{2, 4}, f.jobs())
	})
}

func TestJS24Read(t *testing.T) {
	rule(t, "returns a copy of the oldest match and leaves it", func(f *fixture) {
		f.write(f.ctx, job{"print", 1}, job{"mail", 2}, job{"mail", 3}, note{Tags: []string{"x"}})
		assert.Equal(f, 2, f.do(f.ctx, read, space.Like(job{Kind: "mail"})))
		assert.Equal(f, 2, f.do(f.ctx, readIfExists, space.Like(job{Kind: "mail"})))
		for range 2 {
			n, err := space.Read(f.ctx, f.s, space.Any[note]())
			require.NoError(f, err)
			assert.Equal(f, []string{"x"}, n.Tags)
			n.Tags[0] = "changed"
		}
		assert.Equal(f, []int{1, 2, 3}, f.jobs())
	})
	rule(t, "can match any entry", func(f *fixture) {
		f.write(f.ctx, note{Text: "first"}, job{ID: 1})
		entry, err := space.Read(f.ctx, f.s, anything)
		require.NoError(f, err)
		assert.Equal(f, note{Text: "first"}, entry)
	})
}

// JS.2.5 says that the takes wait as the reads do, so these rules cover both.
func TestJS24Waiting(t *testing.T) {
	for name, op := range map[string]operation{"Read": read, "Take": take} {
		rule(t, name+" waits for a write", func(f *fixture) {
			waiting := f.start(f.ctx, op, jobWith(2))
			f.write(f.ctx, job{ID: 1}, job{ID: 2})
			assert.Equal(f, 2, waiting.result())
		})
		rule(t, name+" waits on when a conflicting take commits", func(f *fixture) {
			f.write(f.ctx, job{ID: 1})
			tx := f.begin()
			f.do(tx, take, anyJob)
			waiting := f.start(f.ctx, op, anyJob)
			f.commit(tx)
			f.write(f.ctx, job{ID: 2})
			assert.Equal(f, 2, waiting.result())
		})
		rule(t, name+" ends with its context", func(f *fixture) {
			ctx, cancel := context.WithTimeout(f.ctx, time.Millisecond)
			defer cancel()
			_, err := op(ctx, f.s, anyJob)
			assert.ErrorIs(f, err, context.DeadlineExceeded)
			assert.Zero(f, f.stats().Waiters)
		})
		rule(t, name+" need not wait", func(f *fixture) {
			f.refuse(f.ctx, op, anyJob)
			f.write(f.ctx, job{ID: 1})
			assert.Equal(f, 1, f.do(f.ctx, op, anyJob.NoWait()))
		})
	}
	for name, op := range map[string]operation{"ReadIfExists": readIfExists, "TakeIfExists": takeIfExists} {
		rule(t, name+" does not wait for a write", func(f *fixture) {
			f.write(f.ctx, job{ID: 1})
			assert.Zero(f, f.do(f.ctx, op, jobWith(2)))
		})
		rule(t, name+" passes a locked match for a free one", func(f *fixture) {
			f.write(f.ctx, job{ID: 1}, job{ID: 2})
			f.do(f.begin(), take, anyJob)
			assert.Equal(f, 2, f.do(f.ctx, op, anyJob))
		})
		rule(t, name+" waits for a conflicting take to settle", func(f *fixture) {
			f.write(f.ctx, job{ID: 1}, job{ID: 2})
			first, second := f.begin(), f.begin()
			f.do(first, take, jobWith(1))
			f.do(second, take, jobWith(2))
			one, two := f.start(f.ctx, op, jobWith(1)), f.start(f.ctx, op, jobWith(2))
			f.commit(first)
			assert.Zero(f, one.result())
			two.requireWaiting()
			f.rollback(second)
			assert.Equal(f, 2, two.result())
		})
		rule(t, name+" waits for a conflicting write to settle", func(f *fixture) {
			first, second := f.begin(), f.begin()
			f.write(first, job{ID: 1})
			f.write(second, job{ID: 2})
			waiting := f.start(f.ctx, op, anyJob)
			f.rollback(first)
			f.commit(second)
			assert.Equal(f, 2, waiting.result())
		})
		rule(t, name+" need not wait for a conflict", func(f *fixture) {
			f.write(f.begin(), job{ID: 1})
			assert.Zero(f, f.do(f.ctx, op, anyJob.NoWait()))
		})
	}
}

func TestJS25Take(t *testing.T) {
	rule(t, "removes the oldest match", func(f *fixture) {
		f.write(f.ctx, job{"print", 1}, job{"mail", 2}, job{"mail", 3}, job{"mail", 4})
		assert.Equal(f, 2, f.do(f.ctx, take, space.Like(job{Kind: "mail"})))
		assert.Equal(f, 3, f.do(f.ctx, takeIfExists, space.Like(job{Kind: "mail"})))
		assert.Equal(f, []int{1, 4}, f.jobs())
	})
	rule(t, "gives each entry to one taker and loses none to a cancellation", func(f *fixture) {
		const jobs = 200
		taken := make(chan int, 2*jobs)
		ctx, stop := context.WithCancel(f.ctx)
		var takers sync.WaitGroup
		for range 4 {
			takers.Go(func() {
				for wait := time.Duration(0); ctx.Err() == nil; wait = (wait + 37*time.Microsecond) % time.Millisecond {
					brief, cancel := context.WithTimeout(ctx, wait)
					if j, err := space.Take(brief, f.s, anyJob); err == nil {
						taken <- j.ID
					} else {
						assert.ErrorIs(f, err, brief.Err())
					}
					cancel()
				}
			})
		}
		var want, got []int
		for id := 1; id <= jobs; id++ {
			f.write(f.ctx, job{ID: id})
			want = append(want, id)
		}
		f.until("all are taken", func() bool { return len(f.stats().Entries) == 0 })
		stop()
		takers.Wait()
		for len(taken) > 0 {
			got = append(got, <-taken)
		}
		assert.ElementsMatch(f, want, got)
	})
	rule(t, "takes nothing if it fails", func(f *fixture) {
		ctx, cancel := context.WithCancelCause(f.ctx)
		waiting, cause := f.start(ctx, take, anyJob), errors.New("shutting down")
		cancel(cause)
		assert.ErrorIs(f, waiting.failure(), context.Canceled)
		assert.ErrorIs(f, waiting.failure(), cause)
		f.write(f.ctx, job{ID: 1})
		_, err := space.Take(ctx, f.s, anyJob)
		assert.ErrorIs(f, err, context.Canceled)
		assert.Equal(f, []int{1}, f.jobs())
	})
}

// brittle passes the check of its write, and after that decodes only if it is sound.
type brittle struct{ Sound bool }

var (
	errBrittle = errors.New("it broke")
	// uncheckedCracks has the encodings of unsound values that have not been decoded yet.
	uncheckedCracks sync.Map
)

func (b brittle) MarshalBinary() ([]byte, error) {
	if b.Sound {
		return []byte("sound"), nil
	}
	data := "cracked " + rand.Text()
	uncheckedCracks.Store(data, true)
	return []byte(data), nil
}

func (b *brittle) UnmarshalBinary(data []byte) error {
	_, unchecked := uncheckedCracks.LoadAndDelete(string(data))
	if b.Sound = string(data) == "sound"; !b.Sound && !unchecked {
		return errBrittle
	}
	return nil
}

type parcel struct {
	ID      int
	Content brittle
}

var anyParcel = space.Any[parcel]()

// writeParcels writes an unusable parcel, and a sound one behind it.
func (f *fixture) writeParcels() (unusable space.Lease) {
	require.NoError(f, space.Register[parcel](f.s, "parcel"))
	unusable = f.write(f.ctx, parcel{ID: 1})
	f.write(f.ctx, parcel{2, brittle{true}})
	return unusable
}

func (f *fixture) requireUnusable(err error, lease space.Lease) {
	f.Helper()
	var unusable *space.UnusableError
	require.ErrorAs(f, err, &unusable)
	assert.ErrorIs(f, err, errBrittle)
	assert.Equal(f, "parcel", unusable.Type)
	assert.Equal(f, lease, unusable.Lease)
	assert.Contains(f, string(unusable.Data), "cracked")
}

func TestJS25UnusableEntries(t *testing.T) {
	rule(t, "a take removes one", func(f *fixture) {
		lease := f.writeParcels()
		_, err := space.Take(f.ctx, f.s, anyParcel)
		f.requireUnusable(err, lease)
		assert.Equal(f, []parcel{{2, brittle{true}}}, contents(f, f.ctx, anyParcel))
	})
	rule(t, "a read reports one once and leaves it to a take", func(f *fixture) {
		lease := f.writeParcels()
		_, err := space.Read(f.ctx, f.s, anyParcel)
		f.requireUnusable(err, lease)
		next, err := space.Read(f.ctx, f.s, anyParcel)
		require.NoError(f, err)
		assert.Equal(f, 2, next.ID)
		_, err = space.Take(f.ctx, f.s, anyParcel)
		f.requireUnusable(err, lease)
		assert.Zero(f, f.stats().Unusable)
	})
	rule(t, "one that is rolled back blocks nothing and is not lost", func(f *fixture) {
		lease := f.writeParcels()
		work := func(ctx context.Context) error {
			_, err := space.Take(ctx, f.s, anyParcel)
			return err
		}
		f.requireUnusable(f.tm.Run(f.ctx, work), lease)
		require.NoError(f, f.tm.Run(f.ctx, work))
		_, found, err := space.TakeIfExists(f.ctx, f.s, anyParcel)
		require.NoError(f, err)
		assert.False(f, found)
		assert.Equal(f, 1, f.stats().Unusable)

		require.NoError(f, f.s.Cancel(f.ctx, lease))
		assert.Empty(f, f.stats().Entries)
	})
}

func TestJS26Snapshot(t *testing.T) {
	rule(t, "a template does not follow its example", func(f *fixture) {
		example := note{Tags: []string{"x"}}
		template := space.Like(example)
		example.Tags[0] = "y"
		f.write(f.ctx, note{Text: "y", Tags: []string{"y"}}, note{Text: "x", Tags: []string{"x"}})
		for range 2 {
			assert.Equal(f, []note{{Text: "x", Tags: []string{"x"}}}, contents(f, f.ctx, template))
		}
	})
	rule(t, "a compiled template stays valid with other spaces and new types", func(f *fixture) {
		type urgent struct{ job }
		other := newSpace(f.T, space.Config{Name: "other"})
		require.NoError(f, space.Register[job](other, "another name"))
		_, err := other.Write(f.ctx, job{"mail", 1}, time.Hour)
		require.NoError(f, err)

		template := space.Like(job{Kind: "mail"}).NoWait()
		f.refuse(f.ctx, read, template)
		_, err = space.Read(f.ctx, other, template)
		require.NoError(f, err)
		f.refuse(f.ctx, read, template)
		require.NoError(f, space.Register[urgent](f.s, "urgent"))
		f.write(f.ctx, urgent{job{"mail", 2}})
		assert.Equal(f, 2, f.do(f.ctx, read, template))
	})
}

func TestJS28Ordering(t *testing.T) {
	rule(t, "a write that has returned is seen by a later call on any goroutine", func(f *fixture) {
		for id := 1; id <= 20; id++ {
			written := make(chan error)
			go func() {
				_, err := f.s.Write(f.ctx, job{ID: id}, time.Hour)
				written <- err
			}()
			require.NoError(f, <-written)
			assert.Equal(f, id, f.do(f.ctx, take, anyJob.NoWait()))
		}
	})
}

func TestJS211WriteBatch(t *testing.T) {
	rule(t, "stores each element under its own lease", func(f *fixture) {
		leases, err := space.WriteBatch(f.ctx, f.s, []any{job{ID: 1}, job{ID: 1}, note{Text: "a"}}, time.Hour, space.Forever, time.Hour)
		require.NoError(f, err)
		assert.Equal(f, []any{job{ID: 1}, job{ID: 1}, note{Text: "a"}}, contents(f, f.ctx, anything))
		assert.NotZero(f, leases[0].Expires)
		assert.Zero(f, leases[1].Expires)
		require.NoError(f, f.s.Cancel(f.ctx, leases[2]))
		assert.Equal(f, []any{job{ID: 1}, job{ID: 1}}, contents(f, f.ctx, anything))
	})
	ruleWith(t, "stores all or none", space.Config{MaxEntries: 2}, func(f *fixture) {
		tx := f.begin()
		for _, ctx := range []context.Context{f.ctx, tx} {
			_, err := space.WriteBatch(ctx, f.s, []any{job{ID: 1}, nil}, time.Hour)
			assert.ErrorContains(f, err, "entry 1")
			_, err = space.WriteBatch(ctx, f.s, []job{{ID: 1}, {ID: 2}}, time.Hour, -1)
			assert.ErrorContains(f, err, "positive duration")
			_, err = space.WriteBatch(ctx, f.s, []job{{ID: 1}})
			assert.ErrorContains(f, err, "one for each")
			_, err = space.WriteBatch(ctx, f.s, make([]job, 3), time.Hour)
			assert.ErrorIs(f, err, space.ErrFull)
		}
		f.commit(tx)
		assert.Empty(f, f.jobs())
	})
}

func TestJS212TakeBatch(t *testing.T) {
	rule(t, "takes the oldest matches of any template once, up to the limit", func(f *fixture) {
		f.write(f.ctx, job{"mail", 1}, job{"print", 2}, note{Text: "a"}, job{"mail", 3}, job{"mail", 4})
		mail := space.Like(job{Kind: "mail"})
		taken, err := space.TakeBatch(f.ctx, f.s, space.OneOf[any](space.Any[note](), mail, jobWith(1), mail), 3)
		require.NoError(f, err)
		assert.Equal(f, []any{job{"mail", 1}, note{Text: "a"}, job{"mail", 3}}, taken)
		assert.Equal(f, []int{2, 4}, f.jobs())
	})
	rule(t, "takes only what is available, and locks it", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3})
		f.do(f.begin(), read, jobWith(2))
		tx := f.begin()
		taken, err := space.TakeBatch(tx, f.s, anyJob, 10)
		require.NoError(f, err)
		assert.Equal(f, []job{{ID: 1}, {ID: 3}}, taken)
		assert.Equal(f, []int{2}, f.jobs())
		f.rollback(tx)
		assert.Equal(f, []int{1, 2, 3}, f.jobs())
	})
	rule(t, "waits for the first match only", func(f *fixture) {
		_, err := space.TakeBatch(f.ctx, f.s, anyJob.NoWait(), 10)
		assert.ErrorIs(f, err, space.ErrNoMatch)
		waiting := f.block(func() (int, error) {
			taken, err := space.TakeBatch(f.ctx, f.s, anyJob, 10)
			return len(taken), err
		})
		f.write(f.ctx, job{ID: 1})
		assert.Equal(f, 1, waiting.result())
	})
	rule(t, "returns the usable entries with the unusable", func(f *fixture) {
		lease := f.writeParcels()
		taken, err := space.TakeBatch(f.ctx, f.s, anyParcel, 10)
		f.requireUnusable(err, lease)
		assert.Equal(f, []parcel{{2, brittle{true}}}, taken)
		assert.Empty(f, f.stats().Entries)
	})
	rule(t, "takes nothing with a bad limit", func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		_, err := space.TakeBatch(f.ctx, f.s, anyJob, 0)
		assert.ErrorContains(f, err, "at least 1")
		assert.Equal(f, []int{1}, f.jobs())
	})
}
