package space_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa"
)

// The iterator is also the match set of JS.2.10.
func TestJS213Contents(t *testing.T) {
	rule(t, "yields each visible match once", func(f *fixture) {
		f.write(f.ctx, job{"mail", 1}, job{"mail", 2}, job{"print", 3}, job{"print", 4})
		other, tx := f.begin(), f.begin()
		f.do(other, take, jobWith(2))
		f.write(other, job{"mail", 5})
		f.write(tx, job{"mail", 6})
		template := space.OneOf[job](jobWith(3), space.Like(job{Kind: "mail"}), jobWith(1))
		assert.Equal(f, []job{{"mail", 1}, {"print", 3}, {"mail", 6}}, contents(f, tx, template))
	})
	rule(t, "keeps what stays visible while the space changes", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3})
		var seen []int
		for j, err := range space.Contents(f.ctx, f.s, anyJob) {
			require.NoError(f, err)
			if seen = append(seen, j.ID); j.ID == 1 {
				f.do(f.ctx, take, jobWith(1))
				f.do(f.ctx, take, jobWith(2))
			}
		}
		assert.Equal(f, []int{1, 3}, seen)
	})
	rule(t, "locks what it yields until the transaction ends", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2})
		tx := f.begin()
		for _, err := range space.Contents(tx, f.s, anyJob) {
			require.NoError(f, err)
			break
		}
		f.refuse(f.ctx, take, jobWith(1))
		f.commit(tx)
		assert.Equal(f, 1, f.do(f.ctx, take, anyJob.NoWait()))
	})
	rule(t, "ends with an error when its transaction does", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3})
		tx := f.begin()
		var errs []error
		for _, err := range space.Contents(tx, f.s, anyJob) {
			if errs = append(errs, err); err == nil {
				f.rollback(tx)
			}
		}
		require.Len(f, errs, 2)
		assert.ErrorIs(f, errs[1], xa.ErrTxDone)
		assert.Zero(f, f.stats().Locked)
	})
	rule(t, "goes on after an unusable entry", func(f *fixture) {
		lease := f.writeParcels()
		var errs []error
		for _, err := range space.Contents(f.ctx, f.s, anyParcel) {
			errs = append(errs, err)
		}
		require.Len(f, errs, 2)
		f.requireUnusable(errs[0], lease)
		assert.NoError(f, errs[1])
	})
}

func TestLeases(t *testing.T) {
	ruleWith(t, "a renewal replaces the term, up to the maximum", space.Config{MaxLease: time.Hour}, func(f *fixture) {
		lease, err := f.s.Write(f.ctx, job{ID: 1}, time.Minute)
		require.NoError(f, err)
		lease, err = f.s.Renew(f.ctx, lease, space.Forever)
		require.NoError(f, err)
		assert.WithinRange(f, lease.Expires, time.Now().Add(time.Hour-patience), time.Now().Add(time.Hour))
		assert.Equal(f, lease, contents(f, f.ctx, space.Detailed(anyJob))[0].Lease)

		f.expire(lease)
		assert.Empty(f, f.jobs())
		_, err = f.s.Renew(f.ctx, lease, time.Hour)
		assert.ErrorIs(f, err, space.ErrLeaseEnded)
	})
	rule(t, "a cancellation removes that very entry", func(f *fixture) {
		first := f.write(f.ctx, job{ID: 1})
		second := f.write(f.ctx, job{ID: 1})
		require.NoError(f, f.s.Cancel(f.ctx, second))
		assert.Equal(f, first, contents(f, f.ctx, space.Detailed(anyJob))[0].Lease)
		assert.ErrorIs(f, f.s.Cancel(f.ctx, second), space.ErrLeaseEnded)
	})
	rule(t, "a cancellation is undone with its transaction, and waits for others", func(f *fixture) {
		lease := f.write(f.ctx, job{ID: 1})
		tx := f.begin()
		require.NoError(f, f.s.Cancel(tx, lease))
		assert.Empty(f, f.jobs())
		f.rollback(tx)

		tx = f.begin()
		f.do(tx, take, anyJob)
		waiting := f.block(func() (int, error) { return 0, f.s.Cancel(f.ctx, lease) })
		f.commit(tx)
		assert.ErrorIs(f, waiting.failure(), space.ErrLeaseEnded)
	})
	rule(t, "an entry that expires under a lock does not come back", func(f *fixture) {
		taken, beingRead := f.write(f.ctx, job{ID: 1}), f.write(f.ctx, job{ID: 2})
		undone, done := f.begin(), f.begin()
		f.do(undone, take, jobWith(1))
		f.do(undone, read, jobWith(2))
		for _, lease := range []space.Lease{taken, beingRead, f.write(done, job{ID: 3})} {
			f.expire(lease)
		}
		if f.shared() { // there an IfExists waits for the writer even so
			f.commit(done)
		}
		assert.Zero(f, f.do(f.ctx, readIfExists, anyJob))
		f.rollback(undone)
		if !f.shared() {
			f.commit(done)
		}
		assert.Empty(f, f.stats().Entries)
	})
	rule(t, "a take commits although the lease has expired since", func(f *fixture) {
		lease := f.write(f.ctx, job{ID: 1})
		tx := f.begin()
		f.do(tx, take, anyJob)
		f.expire(lease)
		f.commit(tx)
		assert.Empty(f, f.stats().Entries)
	})
	rule(t, "another space's lease is refused", func(f *fixture) {
		lease := f.write(f.ctx, job{ID: 1})
		lease.Space = "other"
		assert.ErrorContains(f, f.s.Cancel(f.ctx, lease), `from space "other"`)
		_, err := f.s.Renew(f.ctx, lease, time.Nanosecond)
		assert.ErrorContains(f, err, `from space "other"`)
		assert.Equal(f, []int{1}, f.jobs())
	})
}

// expire shortens a lease, and returns once it is over.
func (f *fixture) expire(lease space.Lease) {
	f.Helper()
	lease, err := f.s.Renew(f.ctx, lease, time.Millisecond)
	require.NoError(f, err)
	time.Sleep(time.Until(lease.Expires))
}
