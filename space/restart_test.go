package space_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/logstore"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

// service is a fixture on a durable space that can be restarted.
type service struct {
	*fixture
	dir string
	log *wal.Log
}

func startService(t *testing.T, dir string, others ...xa.Resource) *service {
	log := openLog(t, dir)
	s := newSpace(t, space.Config{Log: log})
	return &service{newFixture(t, s, txm.Config{Log: log, Resources: append(others, s), CompletionTimeout: 20 * time.Millisecond}), dir, log}
}

func (f *service) stop() {
	_ = f.tm.Close() // it reports what it leaves unfinished
	require.NoError(f, f.s.Close())
	require.NoError(f, f.log.Close())
}

func (f *service) restart() *service {
	f.stop()
	return startService(f.T, f.dir)
}

// records returns how many keys the space has in the log, apart from its format.
func (f *service) records() int {
	require.NoError(f, f.s.Close())
	n := -1
	f.withArea(func(area *logstore.Area) error {
		return area.Scan(nil, nil, func(_, _ []byte) bool { n++; return true })
	})
	return n
}

func (f *service) withArea(use func(*logstore.Area) error) {
	area, err := (*logstore.Store)(f.log).Claim("space", logstore.AreaOptions{})
	require.NoError(f, err)
	defer area.Release()
	require.NoError(f, use(area))
}

func TestJS32Durability(t *testing.T) {
	f := startService(t, t.TempDir())
	f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3}, job{ID: 4})
	f.do(f.ctx, take, jobWith(1))
	done, open := f.begin(), f.begin()
	f.do(done, take, jobWith(2))
	f.write(done, job{ID: 5}, job{ID: 6})
	f.do(done, take, jobWith(6))
	f.commit(done)
	f.do(open, take, jobWith(3))
	f.write(open, job{ID: 7})

	f = f.restart()
	f.write(f.ctx, job{ID: 8})
	assert.Equal(t, []int{3, 4, 5, 8}, f.jobs())
	assert.Equal(t, 5, f.do(f.ctx, take, jobWith(5)))
	assert.Equal(t, 1, contents(f.fixture, f.ctx, space.Detailed(jobWith(3)))[0].Rollbacks)
	_, err := space.TakeBatch(f.ctx, f.s, anyJob, 10)
	require.NoError(t, err)
	assert.Zero(t, f.records(), "nothing is left behind")
}

func TestLeasesSurviveARestart(t *testing.T) {
	f := startService(t, t.TempDir())
	kept, err := f.s.Write(f.ctx, job{ID: 1}, time.Hour)
	require.NoError(t, err)
	tx := f.begin()
	renewed, err := f.s.Renew(tx, f.write(tx, job{ID: 2}), 2*time.Hour)
	require.NoError(t, err)
	f.commit(tx)
	require.NoError(t, f.s.Cancel(f.ctx, f.write(f.ctx, job{ID: 3})))
	expiring, err := f.s.Renew(f.ctx, f.write(f.ctx, job{ID: 4}), 50*time.Millisecond)
	require.NoError(t, err)

	f = f.restart()
	time.Sleep(time.Until(expiring.Expires))
	assert.Equal(t, []space.Entry[job]{{Value: job{ID: 1}, Lease: kept}, {Value: job{ID: 2}, Lease: renewed}},
		contents(f.fixture, f.ctx, space.Detailed(anyJob)))
	require.NoError(t, f.s.Cancel(f.ctx, kept))
	f.expire(renewed)
	assert.Empty(t, f.jobs())
	assert.Zero(t, f.records())
}

func TestARenewalCannotBringBackATakenEntry(t *testing.T) {
	gate := &remote{}
	f := startService(t, t.TempDir(), gate)
	lease := f.write(f.ctx, job{ID: 1})
	tx := f.begin()
	f.do(tx, take, anyJob)
	gate.onCommit = func() {
		_, err := f.s.Renew(f.ctx, lease, time.Hour)
		assert.NoError(t, err)
	}
	f.commitWith(tx, gate)
	assert.Zero(t, f.records())
}

func TestJS27ANamedRegistrationIsAsPersistentAsAnEntry(t *testing.T) {
	f := startService(t, t.TempDir())
	options := space.NotifyOptions{Name: "audit", Handback: "mine", On: space.Visible}
	first := f.notify(f.ctx, space.Like(job{Kind: "mail"}), options)
	_, err := space.Notify(f.ctx, f.s, anyJob, time.Hour, options, first.listen)
	assert.ErrorContains(t, err, "call Reattach")
	first.Lease, err = f.s.Renew(f.ctx, first.Lease, time.Hour)
	require.NoError(t, err)
	f.notify(f.ctx, anyJob, onWrite)
	f.write(f.ctx, job{"mail", 1})
	seq := first.next().Seq

	for range 2 {
		f = f.restart()
		assert.Equal(t, 1, f.stats().Registrations)
		in := f.newInbox()
		in.Registration, err = space.Reattach(f.ctx, f.s, "audit", in.listen)
		require.NoError(t, err)
		assert.Equal(t, first.Registration, in.Registration)
		f.write(f.ctx, job{"print", 2})
		tx := f.begin()
		f.do(tx, take, anyJob)
		f.rollback(tx)
		e := in.next()
		assert.Greater(t, e.Seq, seq+1)
		seq = e.Seq
		assert.Equal(t, space.Event[job]{Registration: first.ID, Seq: seq, Handback: "mine", Entry: job{"mail", 1}}, e)
	}

	require.NoError(t, f.s.Cancel(f.ctx, first.Lease))
	f = f.restart()
	_, err = space.Reattach(f.ctx, f.s, "audit", first.listen)
	assert.ErrorIs(t, err, space.ErrLeaseEnded)
}

func TestTypesThatChangeBetweenRuns(t *testing.T) {
	type (
		reshaped struct{ X, Y, Z int }
		renamed  struct{ Y, X int }
	)
	f := startService(t, t.TempDir())
	require.NoError(t, space.Register[point](f.s, "point"))
	require.NoError(t, space.Register[size](f.s, "size"))
	f.write(f.ctx, point{1, 2}, size{3, 4})

	f = f.restart()
	var unusable *space.UnusableError
	require.NoError(t, space.Register[reshaped](f.s, "point"))
	f.write(f.ctx, reshaped{1, 5, 6})
	_, err := space.Take(f.ctx, f.s, space.Like(reshaped{X: 1}))
	require.ErrorAs(t, err, &unusable)
	assert.Equal(t, []byte("\xa2\x61X\x01\x61Y\x02"), unusable.Data)
	assert.Equal(t, []reshaped{{1, 5, 6}}, contents(f.fixture, f.ctx, space.Like(reshaped{X: 1})))

	tx := f.begin()
	_, err = space.Take(tx, f.s, anything)
	require.ErrorAs(t, err, &unusable)
	assert.Equal(t, "size", unusable.Type)
	f.rollback(tx)
	require.NoError(t, space.Register[renamed](f.s, "size"))
	value, err := space.Take(f.ctx, f.s, space.Like(renamed{X: 3}).NoWait())
	require.NoError(t, err)
	assert.Equal(t, renamed{X: 3, Y: 4}, value)
}

func TestDamagedAndNewerRecords(t *testing.T) {
	f := startService(t, t.TempDir())
	overwrite := func(key, value string) {
		require.NoError(t, f.s.Close())
		var set logstore.WriteSet
		set.Set([]byte(key), []byte(value))
		f.withArea(func(area *logstore.Area) error { return area.Write(set, true) })
	}
	f.write(f.ctx, job{ID: 1})
	overwrite("e\x00\x00\x00\x00\x00\x00\x00\x00", "rubbish")
	f = f.restart()
	var unusable *space.UnusableError
	_, err := space.Take(f.ctx, f.s, anything)
	require.ErrorAs(t, err, &unusable)
	assert.Equal(t, "rubbish", string(unusable.Data))
	assert.Equal(t, []int{1}, f.jobs())

	overwrite("v", "\x02")
	_, err = space.New(space.Config{Log: f.log})
	assert.ErrorContains(t, err, "format [2]")
	assert.Equal(t, 1, f.records())
}

func TestALogThatStopsEndsEveryCall(t *testing.T) {
	f := startService(t, t.TempDir())
	waiting := f.start(f.ctx, take, anyJob)
	tx := f.begin()
	f.write(tx, job{ID: 1})
	require.NoError(t, f.log.Close())
	assert.ErrorIs(t, f.tm.Commit(tx), xa.ErrRolledBack)
	assert.ErrorIs(t, waiting.failure(), f.log.Err())
	_, err := space.Read(f.ctx, f.s, anyJob)
	assert.ErrorIs(t, err, f.log.Err())
}

// remote is a second resource, which can keep a transaction from completing.
type remote struct {
	xa.Resource // the rest is never called
	down        atomic.Bool
	onCommit    func()
}

func (r *remote) Name() string                                     { return "remote" }
func (r *remote) Start(context.Context, xa.Xid, xa.Flags) error    { return nil }
func (r *remote) End(context.Context, xa.Xid, xa.Flags) error      { return nil }
func (r *remote) Prepare(context.Context, xa.Xid) (xa.Vote, error) { return xa.VoteCommit, nil }
func (r *remote) Rollback(context.Context, xa.Xid) error           { return nil }
func (r *remote) Recover(context.Context) (_ []xa.Xid, err error)  { return nil, r.err() }

func (r *remote) Commit(context.Context, xa.Xid, bool) error {
	if r.onCommit != nil {
		r.onCommit()
	}
	return r.err()
}

func (r *remote) err() error {
	if r.down.Load() {
		return errors.New("the resource is down")
	}
	return nil
}

func (f *fixture) commitWith(tx context.Context, r xa.Resource) {
	f.Helper()
	_, err := xa.Enlist(tx, r)
	require.NoError(f, err)
	f.commit(tx)
}

// strand leaves a transaction that replaces job 1 by job 3 decided, but unfinished. Job 2 is not involved.
func (f *fixture) strand(r *remote) {
	f.write(f.ctx, job{ID: 1}, job{ID: 2})
	tx := f.begin()
	f.do(tx, take, jobWith(1))
	f.write(tx, job{ID: 3})
	r.down.Store(true)
	f.commitWith(tx, r)
	assert.Equal(f, []int{2}, f.jobs())
}

func TestEntriesWaitForRecovery(t *testing.T) {
	r := &remote{}
	f := startService(t, t.TempDir(), r)
	f.strand(r)
	f.stop()

	log := openLog(t, f.dir)
	s := newSpace(t, space.Config{Log: log, LockWait: 10 * time.Millisecond})
	require.NoError(t, space.Register[job](s, "job"))
	for _, template := range []space.Template[job]{anyJob, anyJob.NoWait()} {
		_, err := space.Take(f.ctx, s, template)
		assert.ErrorIs(t, err, xa.ErrInDoubt)
	}
	_, err := s.Write(f.ctx, job{ID: 4}, time.Hour)
	assert.ErrorIs(t, err, xa.ErrInDoubt)
	stats, err := s.Stats(f.ctx)
	require.NoError(t, err)
	assert.True(t, stats.Recovering)

	r.down.Store(false)
	next := newFixture(t, s, txm.Config{Log: log, Resources: []xa.Resource{s, r}})
	next.until("recovery is over", func() bool { return !next.stats().Recovering })
	assert.Equal(t, []int{2, 3}, next.jobs())
}

func TestADurableSpaceLearnsAnUnknownOutcomeFromTheNextManager(t *testing.T) {
	r := &remote{}
	f := startService(t, t.TempDir(), r)
	f.strand(r)
	waiting := f.start(f.ctx, read, jobWith(3))
	_ = f.tm.Close()
	assert.Len(t, f.stats().InDoubt, 1)
	assert.ErrorContains(t, f.s.Resolve(f.stats().InDoubt[0], false), "learns each outcome from its log")

	r.down.Store(false)
	next := newFixture(t, f.s, txm.Config{Log: f.log, Resources: []xa.Resource{f.s, r}})
	assert.Equal(t, 3, waiting.result())
	assert.Equal(t, []int{2, 3}, next.jobs())
	assert.Empty(t, next.stats().InDoubt)
	assert.Zero(t, next.stats().Locked)
}

func TestAVolatileSpaceKeepsAnUnknownOutcomeLocked(t *testing.T) {
	for committed, want := range map[bool][]int{true: {2, 3}, false: {1, 2}} {
		r, s := &remote{}, newSpace(t, space.Config{LockWait: 10 * time.Millisecond})
		f := newFixture(t, s, txm.Config{Log: openLog(t, t.TempDir()), Resources: []xa.Resource{s, r}, CompletionTimeout: 20 * time.Millisecond})
		f.strand(r)
		_ = f.tm.Close()
		assert.Equal(t, []int{2}, f.jobs())
		_, _, err := space.TakeIfExists(f.ctx, s, jobWith(1))
		assert.ErrorIs(t, err, xa.ErrInDoubt)

		require.Len(t, f.stats().InDoubt, 1)
		id := f.stats().InDoubt[0]
		require.NoError(t, s.Resolve(id, committed))
		assert.Equal(t, want, f.jobs())
		assert.ErrorContains(t, s.Resolve(id, committed), "not in doubt")
	}
}

// outsider is a transaction of some other manager, with one branch.
type outsider struct {
	xa.Transaction // the rest is never called
	xid            xa.Xid
}

func (o *outsider) Enlist(context.Context, xa.Resource) (xa.Xid, error) { return o.xid, nil }
func (o *outsider) ID() string                                          { return o.xid.GlobalID() }

// prepareOutside prepares a branch that replaces one job by another.
func (f *fixture) prepareOutside(name string, from, to int) xa.Xid {
	xid, err := xa.NewXid(1, name, "")
	require.NoError(f, err)
	ctx := xa.NewContext(f.ctx, &outsider{xid: xid})
	require.NoError(f, f.s.Start(ctx, xid, xa.NoFlags))
	f.do(ctx, take, jobWith(from))
	f.write(ctx, job{ID: to})
	require.NoError(f, f.s.End(ctx, xid, xa.Success))
	_, err = f.s.Prepare(ctx, xid)
	require.NoError(f, err)
	return xid
}

func TestBranchesPreparedBeforeARestartKeepTheirLocks(t *testing.T) {
	f := startService(t, t.TempDir())
	f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3})
	undone, done := f.prepareOutside("a", 1, 4), f.prepareOutside("b", 2, 5)

	f = f.restart()
	f.write(f.ctx, job{ID: 6})
	assert.Equal(t, []int{3, 6}, f.jobs())
	in := f.notify(f.ctx, anyJob, onWrite)
	written, unwritten := f.start(f.ctx, readIfExists, jobWith(5)), f.start(f.ctx, readIfExists, jobWith(4))

	require.NoError(t, f.s.Commit(f.ctx, done, false))
	assert.Equal(t, 5, written.result())
	in.expect(5)
	assert.Equal(t, []int{3, 5, 6}, f.jobs())
	unwritten.requireWaiting()

	require.NoError(t, f.s.Rollback(f.ctx, undone))
	assert.Zero(t, unwritten.result())
	assert.Equal(t, 1, f.do(f.ctx, read, anyJob))
	assert.Equal(t, []int{1, 3, 5, 6}, f.jobs())
	assert.False(t, f.stats().Recovering)
	assert.Zero(t, f.stats().Locked)
}
