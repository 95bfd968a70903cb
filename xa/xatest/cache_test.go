package xatest_test

import (
	"context"
	"errors"
	"testing"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa/xatest"
)

func TestCache(t *testing.T) {
	for name, durable := range map[string]bool{"volatile": false, "durable": true} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			var log *wal.Log
			var work *cache.Cache[string, bool]

			xatest.Run(t, xatest.Config[*cache.Manager]{
				Open: func(context.Context) (caches *cache.Manager, err error) {
					if durable {
						if log, err = wal.Open(dir, wal.Options{}); err != nil {
							return nil, err
						}
					}
					if caches, err = cache.NewManager(cache.ManagerConfig{Name: "caches", Log: log}); err == nil {
						work, err = cache.Create(caches, "work", cache.Config[string, bool]{Durable: durable, AutoCommit: true})
					}
					return caches, err
				},
				Close: func(caches *cache.Manager) error {
					if durable {
						return errors.Join(caches.Close(), log.Close())
					}
					return caches.Close()
				},
				Write: func(ctx context.Context, _ *cache.Manager, key string) error { return work.Put(ctx, key, true) },
				Written: func(ctx context.Context, _ *cache.Manager, key string) (bool, error) {
					_, found, err := work.Get(ctx, key)
					return found, err
				},
			})
		})
	}
}
