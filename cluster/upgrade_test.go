package cluster_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
)

func TestDDLKeepsTheDefinersRightsOfInvalidate(t *testing.T) {
	for name, schema := range map[string]string{"current": "", "named": "public"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			role, dsn := s.newRole()
			s.exec(cluster.DDL(schema))
			require.Zero(t, s.count("pg_proc where proname = 'xacache_invalidate' and prosecdef"))
			s.exec(firstInvalidate + "alter function xacache_invalidate security definer; grant usage on schema public to " + role)
			caller := pgtest.Pool(t, dsn, 1)
			for range 2 {
				_, err := caller.Exec(s.ctx, "select xacache_invalidate('t')")
				require.NoError(t, err)
				s.exec(cluster.DDL(schema))
			}
		})
	}
}

func TestOneOfTwoThatOutgrowTheirKeyLocksConflicts(t *testing.T) {
	s := newSite(t)
	replicas := []*replica{s.start(setup{}), s.start(setup{})}
	var transactions []context.Context
	for i, r := range replicas {
		transactions = append(transactions, r.begin())
		for key := range 16 {
			require.NoError(t, r.balances.LockAll(transactions[i], int64(100*i+key)))
		}
	}
	results := make(chan error)
	for i, r := range replicas {
		go func() {
			err := r.balances.LockAll(transactions[i], int64(100*i+16))
			_ = r.tm.Rollback(transactions[i])
			results <- err
		}()
	}
	first, second := <-results, <-results
	if first == nil {
		first, second = second, first
	}
	assert.ErrorIs(t, first, xa.ErrConflict)
	assert.NoError(t, second)
}

func TestClusterInEveryQueryMode(t *testing.T) {
	for _, mode := range []string{"simple_protocol", "describe_exec", "cache_describe"} {
		t.Run(mode, func(t *testing.T) {
			s := newSite(t)
			with := setup{dsn: withParameters(s.dsn, "default_query_exec_mode="+mode), cluster: brisk, cache: sharing(cache.PushPull), noLoader: true}
			a := s.start(with)
			a.set(5, 1, 2)
			a.set(6, 1)
			s.eventually("the sweep", func() bool { return s.count("xacache_changes") == 0 && s.count("xacache_values") == 2 })
			assert.EqualValues(t, 6, s.start(with).get(1))
		})
	}
}
