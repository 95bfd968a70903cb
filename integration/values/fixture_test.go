package values

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"log/slog"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

var target = flag.String("write", "", "a new directory in which TestWrite is to leave its fixture")

func TestMain(m *testing.M) { pgtest.Main(m) }

var quiet = slog.New(slog.DiscardHandler)

// marshaled stores its item by binary methods of its own.
type marshaled[T any] struct{ item T }

func (m marshaled[T]) MarshalBinary() ([]byte, error)     { return json.Marshal(m.item) }
func (m *marshaled[T]) UnmarshalBinary(data []byte) error { return json.Unmarshal(data, &m.item) }

type jsonCodec[V any] struct{}

func (jsonCodec[V]) Encode(value V) ([]byte, error) { return json.Marshal(value) }

func (jsonCodec[V]) Decode(data []byte) (value V, err error) {
	err = json.Unmarshal(data, &value)
	return value, err
}

// nullable marshals its null as nothing, and refuses to unmarshal that.
type nullable struct{ ID string }

func (n nullable) MarshalBinary() ([]byte, error) { return []byte(n.ID), nil }

func (n *nullable) UnmarshalBinary(data []byte) error {
	if n.ID = string(data); n.ID == "" {
		return errors.New("no id")
	}
	return nil
}

type (
	plan struct {
		Name  string
		Extra map[string]any
	}
	job struct {
		Plan   marshaled[plan]
		Parent nullable
		Link   url.URL
		Peer   netip.Addr
		Times  []time.Time
	}
)

var (
	gold = plan{"gold", map[string]any{"seats": 5.0}}
	jobs = []job{
		{
			marshaled[plan]{gold}, nullable{"first"}, url.URL{Scheme: "https", User: url.User("ann"), Host: "example.com"},
			netip.MustParseAddr("192.0.2.1"), []time.Time{time.Unix(1, 0).In(time.FixedZone("CET", 3600))},
		},
		{Plan: marshaled[plan]{plan{Name: "orphan"}}},
	}
)

// service has a cache of each kind of value, for a plan of type P.
type service[P any] struct {
	*testing.T
	byMarshaler *cache.Cache[int, marshaled[P]]
	byCodec     *cache.Cache[int, P]
	jobs        *space.Space
	node        *cluster.Node
	closers     []func() error
}

func (s *service[P]) close() {
	for ; len(s.closers) > 0; s.closers = s.closers[:len(s.closers)-1] {
		require.NoError(s, s.closers[len(s.closers)-1]())
	}
}

func (s *service[P]) createCaches(log *wal.Log, sharing cache.Sharing) *cache.Manager {
	s.Cleanup(s.close)
	caches, err := cache.NewManager(cache.ManagerConfig{Log: log, Logger: quiet, Defaults: cache.Defaults{AutoCommit: true, Durable: log != nil}})
	require.NoError(s, err)
	s.closers = append(s.closers, caches.Close)
	s.byMarshaler, err = cache.Create(caches, "marshaler", cache.Config[int, marshaled[P]]{Sharing: sharing})
	require.NoError(s, err)
	s.byCodec, err = cache.Create(caches, "codec", cache.Config[int, P]{Sharing: sharing, Codec: jsonCodec[P]{}})
	require.NoError(s, err)
	return caches
}

func (s *service[P]) openManager(config txm.Config) {
	config.Logger = quiet
	tm, err := txm.Open(context.Background(), config)
	require.NoError(s, err)
	s.closers = append(s.closers, tm.Close)
}

func openDurable[P any](t *testing.T, dir string) *service[P] {
	log, err := wal.Open(dir, wal.Options{Logger: quiet})
	require.NoError(t, err)
	s := &service[P]{T: t, closers: []func() error{log.Close}}
	caches := s.createCaches(log, cache.NotShared)
	s.jobs, err = space.New(space.Config{Log: log})
	require.NoError(t, err)
	s.closers = append(s.closers, s.jobs.Close)
	require.NoError(t, space.Register[job](s.jobs, "job"))
	s.openManager(txm.Config{Log: log, Resources: []xa.Resource{caches, s.jobs}})
	return s
}

func openReplica[P any](t *testing.T, dsn string) *service[P] {
	db, err := postgres.New(context.Background(), pgtest.Pool(t, dsn, 4), postgres.Config{})
	require.NoError(t, err)
	s := &service[P]{T: t, closers: []func() error{db.Close}}
	caches := s.createCaches(nil, cache.Pull)
	s.node, err = cluster.Join(context.Background(), db, caches, cluster.Config{Logger: quiet, MaxStaleness: time.Minute, DeadAfter: time.Hour})
	require.NoError(t, err)
	s.closers = append(s.closers, s.node.Close)
	s.openManager(txm.Config{Resources: []xa.Resource{db, caches}})
	return s
}

func (s *service[P]) put(key int, value P) {
	require.NoError(s, errors.Join(s.byMarshaler.Put(s.Context(), key, marshaled[P]{value}), s.byCodec.Put(s.Context(), key, value)))
}

// sharedValues returns each cache's one row.
func sharedValues(t *testing.T, pool *pgxpool.Pool) map[string][]byte {
	rows := map[string][]byte{}
	for _, name := range []string{"marshaler", "codec"} {
		var data []byte
		require.NoError(t, pool.QueryRow(t.Context(), "select data from xacache_values where cache = $1", name).Scan(&data))
		rows[name] = data
	}
	return rows
}

func TestWrite(t *testing.T) {
	if *target == "" {
		t.Skip("it makes a fixture, and needs -write")
	}
	require.NoError(t, os.MkdirAll(filepath.Dir(*target), 0o755))
	require.NoError(t, os.Mkdir(*target, 0o755))
	s := openDurable[plan](t, filepath.Join(*target, "log"))
	s.put(1, gold)
	_, err := space.WriteBatch(t.Context(), s.jobs, jobs, space.Forever)
	require.NoError(t, err)

	dsn := pgtest.Database(t)
	openReplica[plan](t, dsn).put(1, gold)
	for name, data := range sharedValues(t, pgtest.Pool(t, dsn, 1)) {
		require.NoError(t, os.WriteFile(filepath.Join(*target, name+".shared"), data, 0o600))
	}
}
