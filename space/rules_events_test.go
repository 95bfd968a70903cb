package space_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/xa"
)

var onWrite space.NotifyOptions

func TestJS27Notify(t *testing.T) {
	rule(t, "reports future matches with the id, a sequence and the handback", func(f *fixture) {
		f.write(f.ctx, job{"mail", 1})
		in := f.notify(f.ctx, space.Like(job{Kind: "mail"}), space.NotifyOptions{Handback: "mine"})
		assert.NotEqual(f, in.ID, f.notify(f.ctx, anyJob, onWrite).ID)
		f.write(f.ctx, job{"mail", 2}, job{"print", 3}, job{"mail", 4})
		assert.Equal(f, space.Event[job]{Registration: in.ID, Seq: 1, Handback: "mine", Entry: job{"mail", 2}}, in.next())
		assert.Equal(f, space.Event[job]{Registration: in.ID, Seq: 2, Handback: "mine", Entry: job{"mail", 4}}, in.next())
	})
	rule(t, "reports an entry that goes straight to a waiting take", func(f *fixture) {
		in, waiting := f.notify(f.ctx, anyJob, onWrite), f.start(f.ctx, take, anyJob)
		f.write(f.ctx, job{ID: 1})
		assert.Equal(f, 1, waiting.result())
		in.expect(1)
	})
	rule(t, "outside a transaction hears only of committed writes", func(f *fixture) {
		in := f.notify(f.ctx, anyJob, onWrite)
		done, undone := f.begin(), f.begin()
		f.write(done, job{ID: 1}, job{ID: 2})
		f.do(done, take, jobWith(2))
		f.write(undone, job{ID: 3})
		f.write(f.ctx, job{ID: 4})
		f.do(undone, take, jobWith(4))
		f.rollback(undone)
		f.commit(done)
		f.write(f.ctx, job{ID: 5})
		in.expect(4, 1, 5)
	})
	for name, end := range map[string]func(*fixture, context.Context){"commit": (*fixture).commit, "rollback": (*fixture).rollback} {
		rule(t, "in a transaction also hears of its writes, until its "+name, func(f *fixture) {
			tx := f.begin()
			in := f.notify(tx, anyJob, onWrite)
			f.write(tx, job{ID: 1})
			f.write(f.begin(), job{ID: 2})
			f.write(f.ctx, job{ID: 3})
			in.expect(1, 3)
			end(f, tx)
			assert.Zero(f, f.stats().Registrations)
			assert.ErrorIs(f, f.s.Cancel(f.ctx, in.Lease), space.ErrLeaseEnded)
			f.expectSilence(in)
		})
	}
	ruleWith(t, "lasts as long as its lease", space.Config{MaxLease: time.Hour}, func(f *fixture) {
		expiring, cancelled := f.notify(f.ctx, anyJob, onWrite), f.notify(f.ctx, anyJob, onWrite)
		assert.WithinDuration(f, time.Now().Add(time.Hour), expiring.Lease.Expires, patience)
		require.NoError(f, f.s.Cancel(f.ctx, cancelled.Lease))
		f.expire(expiring.Lease)
		f.expectSilence(expiring, cancelled)
		_, err := f.s.Renew(f.ctx, expiring.Lease, time.Hour)
		assert.ErrorIs(f, err, space.ErrLeaseEnded)
	})
	rule(t, "refuses bad arguments", func(f *fixture) {
		listener := f.newInbox().listen
		_, err := space.Notify(f.ctx, f.s, anyJob, -1, onWrite, listener)
		assert.ErrorContains(f, err, "positive duration")
		_, err = space.Notify(f.ctx, f.s, anyJob, time.Hour, onWrite, nil)
		assert.ErrorContains(f, err, "listener is nil")
		_, err = space.Notify(f.ctx, f.s, anyJob, time.Hour, space.NotifyOptions{On: 9}, listener)
		assert.ErrorContains(f, err, "not a trigger")
		_, err = space.Notify(f.begin(), f.s, anyJob, time.Hour, space.NotifyOptions{Name: "audit"}, listener)
		assert.ErrorContains(f, err, "outside the transaction")
		assert.Zero(f, f.stats().Registrations)
	})
	ruleWith(t, "a slow listener blocks nobody, and sees a gap", space.Config{EventQueue: 2}, func(f *fixture) {
		slow, proceed := f.newInbox(), make(chan struct{})
		_, err := space.Notify(f.ctx, f.s, anyJob, time.Hour, onWrite, func(ctx context.Context, e space.Event[job]) {
			slow.listen(ctx, e)
			<-proceed
		})
		require.NoError(f, err)
		quick := f.notify(f.ctx, anyJob, onWrite)
		for id := 1; id <= 5; id++ {
			f.write(f.ctx, job{ID: id})
			if quick.expect(id); id == 1 {
				slow.expect(1)
			}
		}
		assert.EqualValues(f, 2, f.stats().DroppedEvents)
		close(proceed)
		slow.expect(2, 3)
		f.write(f.ctx, job{ID: 6})
		assert.EqualValues(f, 6, slow.next().Seq)
	})
	rule(t, "a listener may panic, and may use the space", func(f *fixture) {
		_, err := space.Notify(f.begin(), f.s, space.Any[note](), time.Hour, onWrite, func(ctx context.Context, e space.Event[note]) {
			if e.Entry.Text == "panic" {
				panic("on purpose")
			}
			assert.Nil(f, xa.FromContext(ctx))
			_, _ = f.s.Write(ctx, job{ID: 1}, time.Hour) // the take below shows whether it worked
		})
		require.NoError(f, err)
		f.write(f.ctx, note{Text: "panic"}, note{Text: "write"})
		assert.Equal(f, 1, f.do(f.ctx, take, anyJob))
	})
}

// expectSilence writes a job, and checks that the registrations have not heard of it by the time that a new one has.
func (f *fixture) expectSilence(inboxes ...*inbox) {
	f.Helper()
	witness := f.notify(f.ctx, anyJob, onWrite)
	f.write(f.ctx, job{ID: 98}, job{ID: 99})
	witness.expect(98, 99)
	assert.Equal(f, 1, f.stats().Registrations)
	for _, in := range inboxes {
		assert.Empty(f, in.events)
	}
}

func TestJS214AvailabilityEvents(t *testing.T) {
	onVisible, onAvailable := space.NotifyOptions{On: space.Visible}, space.NotifyOptions{On: space.Available}
	availability := func(name string, test func(*fixture)) {
		rule(t, name, func(f *fixture) {
			if !f.shared() {
				test(f)
				return
			}
			for _, options := range []space.NotifyOptions{onVisible, onAvailable} {
				_, err := space.Notify(f.ctx, f.s, anyJob, time.Hour, options, f.newInbox().listen)
				assert.ErrorContains(f, err, "only the trigger Written")
			}
		})
	}
	widest := func(f *fixture) space.NotifyOptions {
		if f.shared() {
			return onWrite
		}
		return onAvailable
	}
	availability("each rollback of a take makes the entry visible and available", func(f *fixture) {
		visible, available := f.notify(f.ctx, anyJob, onVisible), f.notify(f.ctx, anyJob, onAvailable)
		f.write(f.ctx, job{ID: 1})
		for range 2 {
			tx := f.begin()
			f.do(tx, read, anyJob)
			f.do(tx, take, anyJob)
			f.rollback(tx)
		}
		f.do(f.ctx, take, anyJob)
		f.write(f.ctx, job{ID: 2})
		visible.expect(1, 1, 1, 2)
		available.expect(1, 1, 1, 2)
	})
	availability("the end of the last read lock makes it only available", func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		visible, available := f.notify(f.ctx, anyJob, onVisible), f.notify(f.ctx, anyJob, onAvailable)
		first, second := f.begin(), f.begin()
		f.do(first, read, anyJob)
		f.do(second, read, anyJob)
		f.commit(first)
		f.write(f.ctx, job{ID: 2})
		f.rollback(second)
		f.write(f.ctx, job{ID: 3})
		visible.expect(2, 3)
		available.expect(2, 1, 3)
	})
	availability("availability is as the registration's transaction sees it", func(f *fixture) {
		f.write(f.ctx, job{ID: 1})
		tx, other := f.begin(), f.begin()
		f.do(tx, read, anyJob)
		f.do(other, read, anyJob)
		in := f.notify(tx, anyJob, onAvailable)
		f.commit(other)
		f.write(tx, job{ID: 2})
		in.expect(1, 2)
		f.commit(tx)
		f.expectSilence(in)
	})
	rule(t, "a transition is one event, however many templates match", func(f *fixture) {
		in := f.notify(f.ctx, space.OneOf[job](anyJob, jobWith(1), anyJob), widest(f))
		f.write(f.ctx, job{ID: 1}, job{ID: 2})
		in.expect(1, 2)
	})
	rule(t, "an event reports an entry that does not decode", func(f *fixture) {
		errs := make(chan error, 2)
		_, err := space.Notify(f.ctx, f.s, anything, time.Hour, widest(f), func(_ context.Context, e space.Event[any]) { errs <- e.Err })
		require.NoError(f, err)
		lease := f.writeParcels()
		f.requireUnusable(<-errs, lease)
		assert.NoError(f, <-errs)
	})
}
