package main

import (
	"context"
	"io/fs"
	"path/filepath"
	"runtime"
	"time"

	"github.com/xacache/xacache/cache"
)

// soak runs transfers and reads for as long as -soak says, and shows what might grow.
func soak(ctx context.Context, r *runner) error {
	const readings = 10
	if r.soak == 0 {
		return nil
	}
	pool, err := r.databasePool(ctx, 0)
	if err != nil {
		return err
	}
	dir, err := r.tempDir()
	if err != nil {
		return err
	}
	s, err := r.service(ctx, serviceConfig{
		dir: dir, pool: pool, loads: true, cache: cache.Config[int64, int64]{Durable: true, MaxEntries: accounts / 2},
	})
	if err != nil {
		return err
	}
	work := contender{"soak", func(ctx context.Context, c *client) error {
		if _, _, err := s.balances.Get(ctx, c.Int64N(accounts)); err != nil {
			return err
		}
		return s.update(ctx, c.twoAccounts()...)
	}}
	r.note("%8s %10s %9s %9s %11s %9s %10s", "time", "commits/s", "p99", "heap MiB", "goroutines", "log MiB", "table MiB")
	for i := range readings {
		measured, err := measure(ctx, work, poolSize, r.soak/readings, uint64(i))
		if err != nil {
			return err
		}
		_, p99 := series{samples: []sample{measured}}.percentiles()
		perSecond := measured.perSecond
		var table int64
		if err := pool.QueryRow(ctx, `select pg_total_relation_size('xacache_commits')`).Scan(&table); err != nil {
			return err
		}
		r.note("%8v %10.0f %9v %9.1f %11d %9.1f %10.1f", r.soak/readings*time.Duration(i+1), perSecond, short(p99),
			mebibytes(liveHeap()), runtime.NumGoroutine(), mebibytes(directorySize(dir)), mebibytes(table))
	}
	return nil
}

func mebibytes(bytes int64) float64 { return float64(bytes) / (1 << 20) }

// directorySize passes over the files that vanish while it looks.
func directorySize(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}
