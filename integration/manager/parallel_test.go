package manager_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

func TestDatabasesWorkInParallel(t *testing.T) {
	for name, protocol := range protocols {
		t.Run(name, func(t *testing.T) {
			b := newBank(t, setup{protocol: protocol, dsns: []string{pgtest.Database(t), pgtest.Database(t), pgtest.Database(t)}})
			preparing := b.sites
			if protocol == postgres.Auto {
				preparing = b.sites[1:] // the first commits last, in one phase
			}
			var releases []func()
			for _, site := range preparing {
				site.exec(t, `create function stall() returns trigger language plpgsql as
					'begin perform pg_advisory_xact_lock(1); return null; end';
					create constraint trigger stall after update on account initially deferred for each row execute function stall()`)
				releases = append(releases, site.holdLock(t))
			}
			// No database's commit may return to the manager until all have been made.
			var committed atomic.Int32
			all := make(chan struct{})
			b.at(step.BranchCommitted, func() {
				if int(committed.Add(1)) == len(preparing) {
					close(all)
				}
				select {
				case <-all:
				case <-time.After(patience):
					t.Error("the databases commit one after another")
				}
			})

			result := async(func() error { return b.tm.Run(t.Context(), b.setting(1, 1)) })
			for _, site := range preparing {
				site.awaitLockWaiter(t) // inside its PREPARE, as are those before it
			}
			for _, release := range releases {
				release()
			}
			require.NoError(t, <-result)
			assert.Equal(t, len(preparing), int(committed.Load()))
			b.expect(1)
		})
	}
}

func TestAnyDatabasesNoRollsAllBack(t *testing.T) {
	for name, protocol := range protocols {
		t.Run(name, func(t *testing.T) {
			b := newBank(t, setup{protocol: protocol, dsns: []string{pgtest.Database(t), pgtest.Database(t)}})
			for _, site := range b.sites {
				err := b.tm.Run(t.Context(), func(ctx context.Context) error {
					_, err := site.db.Exec(ctx, `insert into payment values (404)`)
					require.NoError(t, err)
					return b.set(ctx, 1, 1)
				})
				assert.ErrorIs(t, err, xa.ErrRolledBack)
				assert.ErrorContains(t, err, site.db.Name())
				b.expect(before)
			}
		})
	}
}
