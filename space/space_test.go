package space_test

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
	"github.com/xacache/xacache/xa/xatest"
)

func TestConformance(t *testing.T) {
	for kind, dir := range map[string]string{"volatile": "", "durable": t.TempDir()} {
		t.Run(kind, func(t *testing.T) {
			var log *wal.Log
			xatest.Run(t, xatest.Config[*space.Space]{
				Open: func(context.Context) (s *space.Space, err error) {
					if dir != "" {
						if log, err = wal.Open(dir, wal.Options{}); err != nil {
							return nil, err
						}
					}
					if s, err = space.New(space.Config{Log: log, Logger: quiet}); err != nil {
						return nil, err
					}
					return s, space.Register[job](s, "job")
				},
				Close: func(s *space.Space) error {
					if err := s.Close(); err != nil || log == nil {
						return err
					}
					return log.Close()
				},
				Write: func(ctx context.Context, s *space.Space, key string) error {
					_, err := s.Write(ctx, job{Kind: key}, space.Forever)
					return err
				},
				Written: func(ctx context.Context, s *space.Space, key string) (bool, error) {
					_, found, err := space.ReadIfExists(ctx, s, space.Like(job{Kind: key}).NoWait())
					return found, err
				},
			})
		})
	}
}

func TestBadConfigsAreRefused(t *testing.T) {
	log := openLog(t, t.TempDir())
	assert.Equal(t, "space", newSpace(t, space.Config{Log: log}).Name())
	for message, config := range map[string]space.Config{
		"use at most 64":      {Name: strings.Repeat("n", 65)},
		"a limit is negative": {MaxLease: -1},
		"already has an open": {Log: log},
	} {
		_, err := space.New(config)
		assert.ErrorContains(t, err, message)
	}
}

func TestClose(t *testing.T) {
	rule(t, "ends the waits and refuses further work", func(f *fixture) {
		stopped := make(chan struct{})
		_, err := space.Notify(f.ctx, f.s, jobWith(1), time.Hour, onWrite, func(ctx context.Context, _ space.Event[job]) {
			stopped <- struct{}{}
			<-ctx.Done()
			close(stopped)
		})
		require.NoError(f, err)
		f.write(f.ctx, job{ID: 1})
		<-stopped
		tx := f.begin()
		f.write(tx, job{ID: 2})
		waiting := f.start(f.ctx, take, jobWith(2))

		require.NoError(f, f.s.Close())
		<-stopped
		assert.ErrorIs(f, waiting.failure(), space.ErrClosed)
		assert.ErrorIs(f, f.tm.Commit(tx), space.ErrClosed)
		for _, ctx := range []context.Context{f.ctx, f.begin()} {
			_, err = space.Read(ctx, f.s, anyJob)
			assert.ErrorIs(f, err, space.ErrClosed)
		}
	})
}

func TestStats(t *testing.T) {
	rule(t, "count what is there", func(f *fixture) {
		f.write(f.ctx, job{ID: 1}, job{ID: 2}, job{ID: 3}, note{})
		f.notify(f.ctx, anyJob, onWrite)
		tx := f.begin()
		f.do(tx, read, jobWith(1))
		f.do(tx, read, jobWith(2))
		f.do(tx, take, jobWith(2))
		f.write(tx, note{})
		f.start(tx, take, jobWith(9))

		stats := f.stats()
		assert.Positive(f, stats.Bytes)
		stats.Bytes = 0
		assert.Equal(f, space.Stats{Entries: map[string]int{"job": 3, "note": 1}, Locked: 3, Waiters: 1, Registrations: 1}, stats)
		f.commit(tx)
		assert.Equal(f, map[string]int{"job": 2, "note": 2}, f.stats().Entries)
		assert.Zero(f, f.stats().Locked)
	})
}

func TestAWriteWakesOnlyWhomItServes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const each = 300
		f := volatile(t, space.Config{})
		ctx, cancel := context.WithCancel(f.ctx)
		var waiters sync.WaitGroup
		served := make(chan int, 3*each)
		wait := func(n int, op operation, template space.Template[job]) {
			waiters.Go(func() {
				_ = f.tm.Run(ctx, func(ctx context.Context) error {
					_, err := op(ctx, f.s, template)
					if err == nil {
						served <- n
					}
					return err
				})
			})
			synctest.Wait()
		}
		for n := 1; n <= each; n++ {
			wait(n, take, space.Like(job{"own", n}))
			wait(-n, take, space.Like(job{Kind: "shared"}))
			wait(0, read, space.Like(job{Kind: "news"}))
		}
		expect := func(written job, wakeups int) {
			before := f.stats().Wakeups
			f.write(f.ctx, written)
			synctest.Wait()
			assert.EqualValues(t, wakeups, f.stats().Wakeups-before)
			assert.Len(t, served, wakeups)
		}
		expect(job{"other", 7}, 0)
		expect(job{"own", 7}, 1)
		assert.Equal(t, 7, <-served)
		for n := 1; n <= 3; n++ {
			expect(job{"shared", 7}, 1)
			assert.Equal(t, -n, <-served, "the longest waiting goes first")
		}
		expect(job{"news", 7}, each)
		cancel()
		waiters.Wait()
	})
}

func TestARenewedLeaseOutlastsItsFirstTerm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := volatile(t, space.Config{})
		entry, err := f.s.Write(f.ctx, job{ID: 1}, time.Second)
		require.NoError(t, err)
		registration, err := space.Notify(f.ctx, f.s, anyJob, time.Second, onWrite, f.newInbox().listen)
		require.NoError(t, err)
		for _, lease := range []space.Lease{entry, registration.Lease} {
			_, err = f.s.Renew(f.ctx, lease, 3*time.Second)
			require.NoError(t, err)
		}
		time.Sleep(3*time.Second - 1)
		assert.Equal(t, []int{1}, f.jobs())
		assert.Equal(t, 1, f.stats().Registrations)
		time.Sleep(time.Nanosecond)
		synctest.Wait()
		assert.Equal(t, space.Stats{Entries: map[string]int{}}, f.stats())
	})
}

func TestADeadlockThroughARowEndsInAConflict(t *testing.T) {
	db, err := postgres.New(t.Context(), pgtest.Pool(t, pgtest.Database(t), 2), postgres.Config{Name: "db"})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	s := newSpace(t, space.Config{LockWait: 50 * time.Millisecond})
	f := newFixture(t, s, txm.Config{Resources: []xa.Resource{db, s}})
	_, err = db.Exec(f.ctx, `create table counter as select 0 as n`)
	require.NoError(t, err)
	f.write(f.ctx, job{ID: 1})

	hasJob, hasRow := f.begin(), f.begin()
	f.do(hasJob, take, anyJob)
	_, err = db.Exec(hasRow, `update counter set n = n + 1`)
	require.NoError(t, err)
	updated := make(chan error)
	go func() {
		_, err := db.Exec(hasJob, `update counter set n = n + 1`)
		updated <- err
	}()
	_, err = space.Take(hasRow, s, anyJob)
	assert.ErrorIs(t, err, xa.ErrConflict)
	f.rollback(hasRow)
	require.NoError(t, <-updated)
	f.commit(hasJob)
	assert.Empty(t, f.jobs())
}
