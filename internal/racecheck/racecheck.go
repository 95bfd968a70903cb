// Package racecheck races writers against readers on a database and a cache, and counts the cache reads
// that disagree with the database.
//
// Each row holds a version that only grows. A reader selects the rows, reads their keys, and selects
// again. A cached version below the first is stale. One above the second is ahead of the database.
package racecheck

import (
	"context"
	"math/rand/v2"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

const (
	// Rows is how many rows are raced over. Their ids start at zero.
	Rows = 8
	// Capacity is for the cache under test. It is below Rows, so that loads and evictions never stop.
	Capacity = 6

	writers = 2
	readers = 4
)

// Subject is a database with a cache in front of it.
type Subject struct {
	// Select returns the version of each row, in order of id, straight from the database.
	Select func(ctx context.Context) ([]int64, error)
	// Read returns a row's version through the cache.
	Read func(ctx context.Context, id int64) (int64, error)
	// Write increments a row's version, and then puts it in the cache or removes its key.
	Write func(ctx context.Context, id int64, remove bool) error
}

// Counts are the result of a race.
type Counts struct {
	Reads, Writes, Stale, Ahead int64
}

type race struct {
	Subject
	reads, writes, stale, ahead atomic.Int64
}

// Run races until enough says so.
func Run(ctx context.Context, subject Subject, enough func(Counts) bool) (Counts, error) {
	r := &race{Subject: subject}
	group, failed := errgroup.WithContext(ctx)
	repeat := func(step func(context.Context) error) {
		group.Go(func() error {
			for failed.Err() == nil && !enough(r.counts()) {
				if err := step(ctx); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	for range writers {
		repeat(r.write)
	}
	for range readers {
		repeat(r.read)
	}
	err := group.Wait()
	return r.counts(), err
}

func (r *race) counts() Counts {
	return Counts{r.reads.Load(), r.writes.Load(), r.stale.Load(), r.ahead.Load()}
}

func (r *race) write(ctx context.Context) error {
	r.writes.Add(1)
	return r.Write(ctx, rand.Int64N(Rows), rand.IntN(2) == 0)
}

func (r *race) read(ctx context.Context) error {
	before, err := r.Select(ctx)
	if err != nil {
		return err
	}
	var cached [Rows]int64
	for _, id := range rand.Perm(Rows) {
		if cached[id], err = r.Read(ctx, int64(id)); err != nil {
			return err
		}
	}
	after, err := r.Select(ctx)
	if err != nil {
		return err
	}
	r.reads.Add(Rows)
	for id, version := range cached {
		if version < before[id] {
			r.stale.Add(1)
		} else if version > after[id] {
			r.ahead.Add(1)
		}
	}
	return nil
}
