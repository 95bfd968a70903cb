package cluster_test

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/isolation"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa/postgres"
)

func (s *site) newParts(dsn string, config postgres.Config) (*postgres.DB, *cache.Manager) {
	s.Helper()
	db, err := postgres.New(s.ctx, pgtest.Pool(s, dsn, 2), config)
	require.NoError(s, err)
	caches, err := cache.NewManager(cache.ManagerConfig{})
	require.NoError(s, err)
	s.Cleanup(func() { assert.NoError(s, errors.Join(caches.Close(), db.Close())) })
	return db, caches
}

func (s *site) tryJoin(db *postgres.DB, caches *cache.Manager, config cluster.Config) error {
	config.Logger = quiet
	node, err := cluster.Join(s.ctx, db, caches, config)
	if err == nil {
		s.Cleanup(func() { assert.NoError(s, node.Close()) })
	}
	return err
}

func TestWhatCannotBeHonouredIsRefused(t *testing.T) {
	s := newSite(t)
	a := s.start(setup{})
	for name, create := range map[string]func(*cache.Manager) error{
		"uncommitted writes": func(m *cache.Manager) error {
			_, err := cache.Create(m, "c", cache.Config[int, int]{Isolation: isolation.ReadUncommitted})
			return err
		},
		"Serializable": func(m *cache.Manager) error {
			_, err := cache.Create(m, "c", cache.Config[int, int]{Isolation: isolation.Serializable})
			return err
		},
		"its keys": func(m *cache.Manager) error {
			_, err := cache.Create(m, "c", cache.Config[*int, int]{})
			return err
		},
	} {
		db, caches := s.newParts(s.dsn, postgres.Config{})
		require.NoError(t, create(caches))
		for _, err := range []error{create(a.caches), s.tryJoin(db, caches, byHand)} {
			require.ErrorIs(t, err, errors.ErrUnsupported)
			require.ErrorContains(t, err, `cache "c"`)
			require.ErrorContains(t, err, name)
		}
	}

	_, err := a.balances.PutIfAbsent(s.ctx, 1, 5)
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorIs(t, a.balances.Invoke(s.ctx, 1, increment), errors.ErrUnsupported)
	require.ErrorIs(t, a.caches.RunLocal(s.ctx, func(ctx context.Context) error { return a.balances.LockAll(ctx, 1) }), errors.ErrUnsupported)
	require.ErrorContains(t, a.tm.RunWith(s.ctx, txm.Options{ReadOnly: true}, func(ctx context.Context) error {
		return a.balances.Put(ctx, 1, 5)
	}), "ReadOnly")
	db, caches := s.newParts(s.dsn, postgres.Config{KeepValuesOut: true})
	require.ErrorIs(t, s.tryJoin(db, caches, byHand), errors.ErrUnsupported)
	assert.Zero(t, s.count("xacache_changes"))
}

func TestMistakesInSettingUp(t *testing.T) {
	s := newSite(t)
	db, caches := s.newParts(s.dsn, postgres.Config{})
	for text, config := range map[string]cluster.Config{
		"negative":     {Retention: -1},
		"Strict":       {MaxStaleness: time.Nanosecond},
		"PollInterval": {PollInterval: time.Second},
		"Retention":    {Retention: time.Millisecond},
	} {
		require.ErrorContains(t, s.tryJoin(db, caches, config), text)
	}
	require.ErrorContains(t, s.tryJoin(nil, caches, byHand), "postgres.New")

	require.NoError(t, s.tryJoin(db, caches, byHand))
	other, _ := s.newParts(s.dsn, postgres.Config{})
	require.ErrorContains(t, s.tryJoin(other, caches, byHand), "already")
	require.NoError(t, s.tryJoin(other, nil, byHand))

	c, err := cache.Create(caches, "c", cache.Config[int, int]{AutoCommit: true})
	require.NoError(t, err)
	require.ErrorContains(t, c.Put(s.ctx, 1, 1), "txm.Open")
	require.ErrorContains(t, caches.RunLocal(s.ctx, func(ctx context.Context) error { return c.Put(ctx, 1, 1) }), "txm.Open")
}

func TestReplicasStartTogetherInAnOddSchema(t *testing.T) {
	s := newSite(t)
	const schema = `a "b" $body$ 'c'`
	var joins sync.WaitGroup
	for range 4 {
		db, caches := s.newParts(s.dsn, postgres.Config{Schema: schema})
		joins.Go(func() { assert.NoError(t, s.tryJoin(db, caches, byHand)) })
	}
	joins.Wait()
	s.exec(`select "a ""b"" $body$ 'c'".xacache_invalidate('t')`)
	assert.Equal(t, 1, s.count(`"a ""b"" $body$ 'c'".xacache_ticks`))
}

func TestRoleThatMayNotCreateIsToldWhatToRun(t *testing.T) {
	s := newSite(t)
	address, err := url.Parse(s.dsn)
	require.NoError(t, err)
	role := "limited_" + address.Path[1:]
	s.exec(fmt.Sprintf("create role %s login password 'p'; revoke create on schema public from public", role))
	address.User = url.UserPassword(role, "p")
	db, caches := s.newParts(address.String(), postgres.Config{})
	require.ErrorContains(t, s.tryJoin(db, caches, byHand), "have an administrator run")

	s.exec(cluster.DDL(""))
	s.exec(cluster.DDL("public"))
	s.exec("grant select, insert, update, delete on all tables in schema public to " + role)
	a := s.start(setup{dsn: address.String(), cluster: brisk, cache: sharing(cache.Push)})
	a.set(5, 1)
	s.eventually("the change is deleted", func() bool { return s.count("xacache_changes") == 0 })
}

func TestNewerFormatIsRefused(t *testing.T) {
	s := newSite(t)
	s.exec(cluster.DDL("") + "create or replace view xacache_changes_format as select 2 as version")
	db, caches := s.newParts(s.dsn, postgres.Config{})
	require.ErrorContains(t, s.tryJoin(db, caches, byHand), "upgrade")
}

func TestListenerScopes(t *testing.T) {
	s := newSite(t)
	a, b := s.start(setup{}), s.start(setup{cache: cache.Config[int64, int64]{Tags: tagged}})
	heard := map[cache.Scope]chan string{}
	for _, scope := range []cache.Scope{cache.AllScopes, cache.LocalScope, cache.RemoteScope} {
		events := make(chan string, 10)
		heard[scope] = events
		_, err := b.balances.Listen(cache.Listener[int64, int64]{Scope: scope, Handle: func(_ context.Context, e cache.Event[int64, int64]) {
			events <- fmt.Sprint(e.Kind, " ", e.Key, " ", e.Remote)
		}})
		require.NoError(t, err)
	}
	purged := make(chan []string, 1)
	b.caches.OnInvalidate(func(_ context.Context, tags []string) { purged <- tags })

	b.put(9, 1)
	for _, change := range []func(){
		func() { a.put(1, 1) },
		func() { a.put(1, 2) },
		func() { require.NoError(t, a.balances.RemoveAll(s.ctx, []int64{1})) },
		func() { s.exec("select xacache_invalidate('account:9')") },
	} {
		change()
		b.sync()
	}
	b.put(8, 1)
	a.put(2, 1)
	b.sync()

	for scope, want := range map[cache.Scope][]string{
		cache.AllScopes:   {"Created 9 false", "Created 1 true", "Updated 1 true", "Removed 1 true", "Removed 9 true", "Created 8 false"},
		cache.LocalScope:  {"Created 9 false", "Created 8 false"},
		cache.RemoteScope: {"Created 1 true", "Updated 1 true", "Removed 1 true", "Removed 9 true", "Created 2 true"},
	} {
		for _, event := range want {
			s.eventually(event, func() bool { return len(heard[scope]) > 0 })
			assert.Equal(t, event, <-heard[scope])
		}
	}
	s.eventually("the purge", func() bool { return len(purged) > 0 })
	assert.Equal(t, []string{"account:9"}, <-purged)
}

func TestHitAllocatesNothing(t *testing.T) {
	b := siteAt(t, pgtest.Database(t)).start(setup{})
	b.get(1)
	assert.Zero(t, testing.AllocsPerRun(1000, func() { _, _, _ = b.balances.Get(b.ctx, 1) }))
	assert.EqualValues(t, 1, b.loads.Load())
}
